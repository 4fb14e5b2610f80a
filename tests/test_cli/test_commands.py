"""The s2z command, with its input formats, output formats and errors."""

import csv
import json
import re
import socket

import numpy as np
import pytest
import scipy.signal

import control_s2z as s2z
from tests.helpers.cli import run_cli, run_cli_json
from tests.helpers.reference import compute_relative_error

LAG = "--num 1 --den '1 1' --dt 0.1"


@pytest.mark.parametrize(
    "text",
    [
        "1 -2.5 0.001",
        "1,-2.5,0.001",
        "1, -2.5, 1E-3",
        "[1 -2.5 1e-3];",
        "den = [1; -2.5; .001];  % plant",
        "(1, −2.5, 1e−3)",
        "np.array([ 1.   , -2.5  ,  0.001])",
        "[np.float64(1.0), np.float64(-2.5), np.float64(0.001)]",
        "\ufeff1\t–2.5\u00a01/1000\r\n",
        "1.0e+02 *\n\n 0.01 -0.025 0.00001",
    ],
)
def test_c2d_parses_coefficient_list_formats(text):
    # Euler's rule at T = 1 puts s = z − 1.
    result = run_cli_json("c2d --num 1 --dt 1 --method euler", "--den", text)
    assert result["den"] == pytest.approx([1, -4.5, 3.501])


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("c2d --num 1 --den '1 27,5 3' --dt 1", "decimal comma"),
        ("c2d --num 1,5 --den '1 1' --dt 1", "decimal comma"),
        ("c2d --num 1 --den '1 1' --dt 0,01", "decimal comma"),
        ("c2d --num 1 --den '1 1,000' --dt 1", "thousands"),
        ("c2d --num 1 --den 's^2+' --dt 1", "--den: near 's^2+'"),
        ("c2d --num 1 --den '1 -2*pi' --dt 1", "list or a sum"),
        ("c2d --num 1 --den 's-s' --dt 1", "denominator is zero"),
        ("c2d --tf '1/s(s+1)' --dt 1", "ambiguous"),
        ("c2d --tf 1/s --num 1 --dt 1", "not both"),
        ("c2d --tf 1/s --dt 1 --fs 1", "not both"),
        ("c2d --tf 1/s --dt 8kHz", "--fs"),
        ("c2d --tf 1/s --dt 2m", "not a unit of time"),
        ("c2d --tf 1/s --dt 1/2ms", "divisor"),
        ("c2d --tf 1/s --fs 2ms", "--dt"),
        ("c2d --tf 1/s --fs 1mhz", "not one of"),
        ("c2d --tf 1/s --fs 44,1k", "decimal comma"),
        ("c2d --tf 1/s --fs 0", "positive"),
        ("compare --tf 1/s --fs 48k --band '10 20 kHz'", "each frequency its unit"),
        ("c2d --num 1 --den '1 2; 3 4' --dt 1", "matrix"),
        ("c2d --num 1 --den '1 nan' --dt 1", "not a real number"),
        ("c2d --num 1 --den '1 1e999' --dt 1", "range of float64"),
        ("c2d --num 1 --den '0 0' --dt 1", "denominator is zero"),
        ("c2d --num 1 --den 1 3 2 --dt 1", "in quotes"),
        ("c2d --tf 1/s --dt 1 ms", '--dt "2 ms"'),
        ("c2d --num 1 --den '1 1' --dt -1", "positive"),
        ("c2d --num 1 --den '1 1'", "missing --dt"),
        (f"c2d {LAG} -m tustn", "did you mean 'tustin'"),
        (f"c2d {LAG} -m gbt", "needs the option 'alpha'"),
        (f"c2d {LAG} -m tustin -o a=1", "takes prewarp_frequency"),
        (f"compare {LAG} --band '0 99'", "Nyquist"),
        (f"compare {LAG} --plot table.txt", "must end in"),
        (f"compare {LAG} --plot absent/plot.png", "does not exist"),
        ("compare --example nobody", "choose from"),
        ("methods nothing_like_it", "unknown method"),
    ],
)
def test_invalid_arguments_print_one_error_line(line, message):
    result = run_cli(line, exit_code=2)
    assert result.stdout == ""
    (text,) = result.stderr.splitlines()
    assert message in text


@pytest.mark.parametrize(
    "system",
    [
        "--tf '2(s+3)/((s+1)(s+2))'",
        "--num '2(s+3)' --den '(s+1)(s+2)'",
        "--num '2 6' --den 's^2 + 3s + 2'",
        "--num '2*s+6' --den 'conv([1 1], [1 2])'",
    ],
)
def test_c2d_and_compare_parse_formulas(system):
    num, den = scipy.signal.bilinear([2, 6], [1, 3, 2], 10)
    result = run_cli_json(f"c2d {system} --fs 10 -m tustin")
    assert compute_relative_error([result["num"], result["den"]], [num, den]) < 1e-14
    best = run_cli_json(f"compare {system} --fs 10 -m tustin")["rows"][0]["system"]
    assert compute_relative_error([best["num"], best["den"]], [num, den]) < 1e-14


def test_c2d_preserves_roots_of_factored_formula():
    poles = run_cli_json("c2d --tf '1/(s+0.1)^12' --dt 1")["poles"]
    assert poles == [[pytest.approx(np.exp(-0.1), rel=2e-16, abs=0), 0]] * 12


@pytest.mark.parametrize(
    ("flag", "seconds"),
    [
        ("--dt 2ms", 0.002),
        ("--dt '50 us'", 5e-5),
        ("--dt '0.7 µs'", 7e-7),
        ("--dt 'Ts = 1e2 ms;'", 0.1),
        ("--dt '1/4 s'", 0.25),
        ("--dt 1.5min", 90),
        ("--fs 48k", 1 / 48000),
        ("--fs '8 kHz'", 1 / 8000),
        ("--fs 44.1KHz", 1 / 44100),
        ("--fs 2MHz", 5e-7),
        ("--fs 250", 0.004),
    ],
)
def test_c2d_parses_period_and_rate_units(flag, seconds):
    assert run_cli_json(f"c2d --tf 1/s {flag}")["dt"] == seconds


def test_options_accept_time_and_frequency_units():
    result = run_cli_json(f"c2d {LAG} -m tustin -o prewarp_frequency=2Hz --delay 300ms")
    assert result["options"] == {"prewarp_frequency": 4 * np.pi, "delay": 0.3}
    for band in ("1 2 Hz", "1Hz, 0.002 kHz", f"{2 * np.pi} rad/s 2 Hz"):
        assert run_cli_json(f"compare {LAG} -m zoh --band", band)["band"] == [2 * np.pi, 4 * np.pi]


def test_c2d_prints_transfer_function_roots_and_difference_equation():
    text = run_cli("c2d --num 1 --den '1 0' --dt 1 --method al_alaoui").stdout
    assert "0.875 z + 0.125\n" in text
    assert "Poles (1):\n  1\n" in text
    assert f"Zeros (1):\n  {-1 / 7}\n" in text
    assert "y[k] = y[k-1] + 0.875 u[k] + 0.125 u[k-1]" in text


@pytest.mark.parametrize("method", ["'gbt(alpha=0.3)'", "gbt:alpha=0.3", "GBT -o alpha=0.3"])
def test_c2d_parses_method_option_syntaxes(method):
    num, den, _ = scipy.signal.cont2discrete(([1], [1, 1]), 0.1, "gbt", 0.3)
    result = run_cli_json(f"c2d {LAG} -m {method}")
    assert compute_relative_error([result["num"], result["den"]], [num[0], den]) < 1e-14


def test_c2d_reports_delay_and_solved_parameters():
    assert run_cli_json(f"c2d {LAG} --delay 0.3")["den"][2:] == [0, 0, 0]
    assert "alpha = 0.53401" in run_cli("c2d --example sekara-1 -m alpha_warped").stdout
    assert run_cli_json("c2d --example sekara-1 -m auto")["solved"]["method"] == "minimax"


def test_c2d_adds_sections_if_polynomials_are_inaccurate():
    result = run_cli("c2d --example vatansever-2 -m tustin --json")
    assert "second-order sections" in result.stderr
    _, gains = scipy.signal.sosfreqz(json.loads(result.stdout)["sos"], [0, 2 * np.arctan(0.005)])
    assert np.abs(gains) == pytest.approx([1, 0.5**0.5])


def test_compare_prints_text_json_and_csv():
    line = "compare --example sekara-1 -m 'euler, tustin, alpha_matched'"
    text = run_cli(line).stdout
    assert "Best: alpha_matched" in text
    assert re.findall(r"^(\S.*):$", text.partition("Best:")[2], re.M) == [
        "Coefficients, highest power first"
    ]
    rows = run_cli_json(f"{line} --sos")["rows"]
    assert [row["method"] for row in rows] == ["alpha_matched", "tustin", "euler"]
    assert rows[1]["sos"][0] == pytest.approx(np.array([25, 50, 25, 137, -166, 97]) / 137)
    lines = csv.DictReader(run_cli(f"{line} --csv").stdout.splitlines())
    assert [float(line["error"]) for line in lines] == [row["error"] for row in rows]


@pytest.mark.parametrize(("suffix", "signature"), [("png", b"\x89PNG"), ("pdf", b"%PDF")])
def test_compare_saves_plot(tmp_path, suffix, signature):
    path = tmp_path / f"plot.{suffix}"
    run_cli(f"compare {LAG} -m zoh --kind bode --plot", str(path))
    assert path.read_bytes().startswith(signature)


def test_compare_top_limits_plotted_methods(tmp_path):
    names = ["zoh", "foh", "matched", "euler", "tustin", "bdf", "al_alaoui", "backward_diff"]
    line = f"compare {LAG} -m {','.join(names)} --top 7 --json --kind step --plot"
    rows = json.loads(run_cli(line, str(tmp_path / "plot.svg")).stdout)["rows"]
    image = (tmp_path / "plot.svg").read_text("utf-8")
    assert {name for name in names if f"<!-- {name} -->" in image} == {r["label"] for r in rows}
    assert len(rows) == 7


def test_methods_lists_every_method():
    names = [line.split()[0] for line in run_cli("methods").stdout.splitlines()[1:]]
    assert names == [*s2z.methods()]
    assert run_cli_json("methods bilinear")[0]["order"] == 2


def test_compare_accepts_every_example():
    names = [line.split()[0] for line in run_cli("examples").stdout.splitlines()[1:]]
    assert len(names) == 6
    assert all(run_cli_json(f"compare --example {name} -m foh")["best"] == "foh" for name in names)


@pytest.mark.parametrize(
    ("line", "exit_code", "expected"),
    [
        ("c2d --tf 1/s --dt 1 -m tustn", 2, "`s2z methods` lists them all"),
        ("compare --tf 1/s --dt 1 -m tustn", 2, "`s2z methods` lists them all"),
        ("c2d --tf 1/(s+100) --dt 1000", 0, "--fs 1000"),
    ],
)
def test_hints_use_command_line_syntax(line, exit_code, expected):
    assert expected in run_cli(line, exit_code=exit_code).stderr


def test_app_reports_busy_port():
    pytest.importorskip("shiny")
    with socket.create_server(("127.0.0.1", 0)) as listener:
        port = listener.getsockname()[1]
        result = run_cli(f"app --no-browser --port {port}", exit_code=2)
    assert f"--port: cannot listen on 127.0.0.1:{port}" in result.stderr
