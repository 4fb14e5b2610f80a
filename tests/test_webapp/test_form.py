"""The explorer's fields and downloads, without a browser."""

import json

import numpy as np
import pytest

from control_s2z._webapp import form
from control_s2z._webapp.form import PRESETS
from control_s2z._webapp.header_tab import export_header
from control_s2z._webapp.views import (
    format_continuous_system,
    format_python_call,
    format_results_json,
)


def parse_form(methods=("tustin", "zoh"), **fields):
    return form.parse_form(lambda name: {"dt": "0.1", **fields}.get(name, ""), methods)


@pytest.mark.parametrize(
    ("fields", "field", "message"),
    [
        ({"tf": "1/(s", "num": "1", "den": "1 1"}, "tf", "ends where"),
        ({"num": "1", "den": "s-s"}, "den", "zero"),
        ({"tf": "1/s", "dt": "2 m"}, "dt", "unit of time"),
        ({"tf": "1/s", "band": "0 6 Hz"}, "band", "Nyquist frequency, 5 Hz"),
        ({"tf": "1", "plant": "1/s", "latency_periods": "-1"}, "latency_periods", "negative"),
        ({"tf": "1 + s"}, "zoh", "proper"),
        ({"tf": "1", "plant": "s"}, "plant", "proper"),
        ({"tf": "1", "plant": "1/s", "latency": "-1 ms"}, "latency", "negative"),
        ({"tf": "1", "plant": "1/s", "sensor": "s"}, "sensor", "proper"),
        ({"tf": "9", "plant": "exp(-s)/s", "sensor": "1"}, "plant", "unstable"),
        ({"tf": "0.001", "plant": "exp(-100s)/s", "latency": "0"}, "plant", "periods"),
        ({"tf": "exp(-s)", "plant": "1/s"}, "tf", "plant's formula"),
        ({"tf": "1", "plant": "1/s", "sensor": "exp(-s)"}, "sensor", "dead time of the plant"),
        ({"tf": "1/s", "tustin__prewarp_frequency": "99"}, "tustin__prewarp_frequency", "Nyquist"),
    ],
)
def test_parse_form_assigns_error_to_field(fields, field, message):
    errors = parse_form(**fields).errors
    assert [*errors] == [field]
    assert message in errors[field]


def test_format_python_call_preserves_factors():
    form_data = parse_form(["zoh"], tf="1/((s+0.1)^12 (s^2+1))", dt="1 kHz")
    namespace = {}
    exec(format_python_call(form_data.system, form_data.collect_results()[0]), namespace)
    assert namespace["G"] == ([], [-0.1] * 12 + [1j, -1j], 1)
    expected_trace = 12 * np.exp(-1e-4) + 2 * np.cos(1e-3)
    assert np.trace(namespace["Gd"].A) == pytest.approx(expected_trace, 1e-14)


def test_format_python_call_reproduces_loop_design():
    example = PRESETS["process-loop"].texts
    form_data = parse_form(["closed_loop"], **example | {"closed_loop__plant_tolerance": "5%"})
    (result,), namespace = form_data.collect_results(), {}
    code = format_python_call(form_data.system, result)
    exec(code, namespace)
    assert namespace["Gd"].num[0][0] == pytest.approx(result.num)
    assert "plant_tolerance=0.05" in code
    options = json.loads(format_results_json([result]))[0]["options"]
    assert (options["plant"], options["plant_delay"]) == ([[1], [1, 1]], 4)
    assert namespace["H"](2) == pytest.approx(0.5)


@pytest.mark.parametrize(
    ("method", "valid", "option", "text"),
    [
        ("gbt", {"alpha": "0.5"}, "prewarp_frequency", "99"),
        ("moebius", {"u": "2", "v": "1"}, "w", "True"),
        ("multi_alpha", {"alphas": "0.5"}, "hold_alpha", "2"),
        ("wls", {"band": "0 1"}, "order", "1.5"),
        ("wls", {"frequencies": "1 2"}, "weight", "1 -1"),
        ("auto", {"band": "0 1"}, "max_order", "-1"),
    ],
)
def test_parse_form_marks_invalid_option_among_several(method, valid, option, text):
    fields = {f"{method}__{name}": value for name, value in (valid | {option: text}).items()}
    assert [*parse_form([method], tf="1/(s + 1)", **fields).errors] == [f"{method}__{option}"]


@pytest.mark.parametrize(("invalid", "valid"), [("num", "den"), ("den", "num")])
def test_parse_form_marks_polynomial_above_order_limit(invalid, valid):
    assert [*parse_form(**{invalid: "1 " * 102, valid: "1"}).errors] == [invalid]


def test_collect_results_includes_dead_time():
    (result,) = parse_form(["zoh"], tf="exp(-0.5s)/s", dt="4 Hz").collect_results()
    assert result.num.tolist() == [0, 0, 0, 0.25]


def test_collect_results_warns_if_period_resembles_rate():
    (result,) = parse_form(["zoh"], tf="1/(s+9)", dt="48000").collect_results()
    assert "sampling rate of 48000 Hz" in str(result.warnings[0])


@pytest.mark.parametrize(
    "text",
    ["20 Hz to 20 kHz", "20Hz-20kHz", "20 – 20000 Hz", "20..2e4 Hz", "20 Hz to Nyquist/2"],
)
def test_parse_form_reads_band_as_range(text):
    band = parse_form(tf="1/(s+1)", dt="80 kHz", band=text).band
    assert band == pytest.approx((40 * np.pi, 4e4 * np.pi))


def test_parse_form_marks_sensor_if_method_has_options():
    fields = {"tf": "1", "plant": "1/s", "sensor": "s", "closed_loop__plant_tolerance": "5%"}
    assert [*parse_form(["closed_loop"], **fields).errors] == ["sensor"]


def test_parse_form_adds_latency_periods():
    # The loop gain is 0.5/(z(z − 1)), and z² − z + 0.5·k has poles on the unit circle at k = 2.
    ranking = parse_form(["zoh"], tf="5", plant="1/s", latency_periods="1").ranking
    assert ranking["zoh"].gain_margin == pytest.approx(2)


def test_parse_form_ranks_by_magnitude():
    riaa = "(318u*s + 1)/((3180u*s + 1)(75u*s + 1))"
    fields = {"tf": riaa, "dt": "48 kHz", "band": "20 Hz to 20 kHz", "by": "magnitude"}
    Gd = parse_form(["tustin", "zoh", "matched", "auto"], **fields).ranking.recommended.system
    s = 2j * np.pi * 20e3
    ratio = Gd(np.exp(s / 48e3)) * (3180e-6 * s + 1) * (75e-6 * s + 1) / (318e-6 * s + 1)
    assert abs(20 * np.log10(abs(ratio))) < 3


def test_messages_name_no_flag_or_keyword():
    errors = parse_form(tf="1", dt="1/48kHz", plant="1/s", latency="1 Hz").errors
    assert [*errors] == ["dt", "latency"]
    results = parse_form(["tustin"], tf="exp(-0.25s)/(s+1)").collect_results()
    results += parse_form(["zoh"], tf="1/(s+9)", dt="48000").collect_results()
    messages = [*errors.values(), *(form.format_for_page(r.warnings[0]) for r in results)]
    assert not [text for text in messages if "--" in text or "=" in text]


def test_copied_continuous_system_includes_dead_time():
    namespace = {}
    exec(format_continuous_system(([1], [1, 1]), 1 / 3), namespace)
    assert namespace["delay"] == 1 / 3


@pytest.mark.parametrize(
    ("fields", "expected"),
    [
        (("foh", "float32", "f", ""), "c_method"),
        (("", "float32", "no name", ""), "c_name"),
        (("", "float32", "f", "1"), "c_limits"),
        (("", "float32", "f", "1 -1"), "c_limits"),
        (("", "cmsis-float32", "f", "-1 1"), "c_limits"),
        (("", "q15", "f", ""), "c_format"),
    ],
)
def test_export_header_assigns_error_to_field(fields, expected):
    form_data = parse_form(tf="1/s")
    assert export_header(form_data.ranking, form_data.collect_results(), *fields).field == expected
