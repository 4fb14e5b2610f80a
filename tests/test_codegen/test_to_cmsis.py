"""Tables for CMSIS-DSP, run by Arm's implementation."""

import control as ct
import numpy as np
import pytest
import scipy.signal

import control_s2z as s2z
from control_s2z._codegen.biquads import simulate_fixed_biquads, simulate_float32_biquads
from tests.helpers.c_harness import (
    compute_signal_error,
    make_step_and_sine,
    run_cmsis,
    simulate_tustin,
)
from tests.helpers.filter_designs import DESIGNS

ANALOG_ZPK = {"analog": True, "output": "zpk"}
CHEBYSHEV = scipy.signal.cheby1(6, 1, 0.15, **ANALOG_ZPK)
BUTTERWORTH = scipy.signal.butter(4, 0.6, **ANALOG_ZPK)
FILTERS = {
    "low-pass": BUTTERWORTH,
    "odd order": scipy.signal.butter(7, 0.5, **ANALOG_ZPK),
    "high-pass": scipy.signal.butter(3, 0.5, "high", **ANALOG_ZPK),
    "band-stop": scipy.signal.butter(2, [0.4, 0.7], "stop", **ANALOG_ZPK),
    "elliptic": scipy.signal.ellip(5, 1, 50, 0.6, **ANALOG_ZPK),
    "inverting lead": ([-0.1], [-0.5], -1e4),
    "gain": ([], [], 3.0),
}


def export_cmsis(system, dtype, **options):
    return s2z.discretize(system, 1.0, "tustin", **options).to_cmsis("f", dtype)


def measure_error(system, code, corner):
    inputs = 0.6 * make_step_and_sine(corner, 5000)
    return max(
        compute_signal_error(run_cmsis(code, u), simulate_tustin(*system, 1.0, u)) for u in inputs
    )


@pytest.mark.parametrize(
    ("system", "corner", "dtype", "tolerance"),
    [
        (CHEBYSHEV, 0.15, "q31", 1e-6),
        (BUTTERWORTH, 0.6, "q15", 2e-3),
        (CHEBYSHEV, 0.15, "float32", 1e-4),
        (DESIGNS["PID"](0.1), 0.1, "float32", 1e-3),
    ],
)
def test_to_cmsis_is_accurate_and_reports_error(system, corner, dtype, tolerance):
    code = export_cmsis(system, dtype)
    actual = measure_error(system, code, corner)
    assert actual < tolerance
    assert code.error / 10 < actual < 2 * code.error


@pytest.mark.parametrize("dtype", ["q15", "q31"])
@pytest.mark.parametrize("name", FILTERS)
def test_worst_case_input_uses_full_range_without_overflow(name, dtype):
    code = export_cmsis(FILTERS[name], dtype)
    rows = code.coefficients.reshape(code.stages, -1).astype(float)
    rows = rows[:, [0, -4, -3, -2, -1]] * 2.0 ** (code.post_shift - int(dtype[1:]))
    sos = np.column_stack([rows[:, :3], np.ones(code.stages), -rows[:, 3:]])
    for end in range(1, code.stages + 1):
        response = scipy.signal.sosfilt(sos[:end].copy(), np.eye(1, 1000)[0])
        assert 0.8 < np.abs(response).sum() < 1
        for u in np.sign(response[::-1]) * [[1], [-1]]:
            exact = simulate_tustin(*FILTERS[name], 1.0, u)
            assert compute_signal_error(run_cmsis(code, u), exact) < 3 * code.error


@pytest.mark.parametrize("dtype", ["q15", "q31", "float32"])
def test_biquad_simulation_matches_cmsis(dtype):
    code, u = export_cmsis(FILTERS["elliptic"], dtype), make_step_and_sine(0.5, 500)[1]
    rows = code.coefficients.reshape(code.stages, -1)[:, [0, -4, -3, -2, -1]] * [1, 1, 1, -1, -1]
    if dtype == "float32":
        # A compiler may fuse Arm's multiplications and additions.
        assert compute_signal_error(simulate_float32_biquads(rows, u), run_cmsis(code, u)) < 1e-5
        return
    bits = int(dtype[1:])
    actual = simulate_fixed_biquads(rows, 2 ** (bits - code.post_shift), bits, np.rint(u * 2**bits))
    np.testing.assert_array_equal(actual * code.output_scale / 2**bits, run_cmsis(code, u))


@pytest.mark.parametrize("dtype", ["q15", "q31", "float32"])
@pytest.mark.parametrize("name", ["odd order", "gain"])
def test_to_cmsis_realizes_delay(name, dtype):
    code, u = export_cmsis(FILTERS[name], dtype, delay=6), make_step_and_sine(0.3, 500)[1]
    exact = simulate_tustin(*FILTERS[name], 1.0, np.pad(u, (6, 0))[:-6])
    assert compute_signal_error(run_cmsis(code, u), exact) < 2 * code.error


@pytest.mark.parametrize(
    ("corner", "dtype", "hint"),
    [
        (50 / 48e3, "q15", "q31 can"),
        (1e-4, "float32", "to_c in float32 can"),
        (1e-5, "q31", "to_c"),
    ],
)
def test_precision_warning_suggests_sufficient_dtype(corner, dtype, hint):
    with pytest.warns(s2z.PrecisionWarning, match=hint):
        assert export_cmsis(DESIGNS["Low-pass, order 2"](2 * np.pi * corner), dtype).error > 0.01


@pytest.mark.parametrize(
    ("den", "message"), [([1, 0], "an integrator"), ([1, 0, 1], "undamped"), ([1, -1], "unstable")]
)
def test_to_cmsis_rejects_unbounded_output_in_fixed_point(den, message):
    with pytest.raises(ValueError, match=message):
        s2z.discretize(ct.tf(1, den), 0.1, "zoh").to_cmsis("f", "q31")


def test_to_cmsis_rejects_long_delay_and_mimo():
    with pytest.raises(ValueError, match="ring buffer"):
        export_cmsis(BUTTERWORTH, "q15", delay=300)
    with pytest.raises(ValueError, match="one input and one output"):
        export_cmsis(ct.ss(-1, [[1, 1]], 1, 0), "q31")


@pytest.mark.parametrize("dtype", ["q15", "q31", "float32"])
def test_header_contains_coefficients(dtype):
    code = export_cmsis(BUTTERWORTH, dtype)
    literals = code.header.split("= {")[1].split("}")[0].replace("f", "").split(",")[:-1]
    table = np.array([*map(float, literals)]).astype(code.coefficients.dtype)
    np.testing.assert_array_equal(table, code.coefficients)


def test_to_cmsis_omits_settle_for_integrator():
    assert "f_settle" not in export_cmsis(DESIGNS["PID"](0.1), "float32").header
