"""`settle`, `preload`, `set_limits`, `saturated`, `init` with limits, and invalid samples."""

import subprocess
from functools import cache

import control as ct
import numpy as np
import pytest

import control_s2z as s2z
from tests.helpers.c_harness import CompiledHeader, find_tool
from tests.helpers.filter_designs import UNSTABLE

s = ct.tf("s")
T = 1e-3
PID = 0.5 + 2 / s + 0.01 * s / (0.005 * s + 1)
DQ = ct.combine_tf([[0.3 + 3 / s, -1 / s], [1 / s, 0.3 + 3 / s]])
COUPLED = ct.combine_tf(
    [[5 / (s + 10), 0.2 + 0 * s], [(s + 300) / (s**2 + 20 * s + 900), 10 / (s + 40)]]
)
# Each format with the size of its rounding errors.
FORMAT_TOLERANCES = {"float32": 1e-6, "pairs": 1e-7, "float64": 1e-13, "q15": 2.0**-15, "q31": 4e-9}


def compile_system(system, number_format="float32", limits=None, flags=(), **options):
    result = s2z.discretize(system, T, "tustin", **options)
    dtype, extended = ("float32", True) if number_format == "pairs" else (number_format, None)
    return CompiledHeader(result.to_c("f", dtype, limits, extended=extended), *flags)


@cache
def compile_limited_pid(number_format):
    return compile_system(PID, number_format, (-0.75, 0.75), delay=0.004)


@pytest.mark.parametrize(
    ("system", "number_format", "limits", "options"),
    [
        *(
            (
                (s + 300) / (s**2 + 20 * s + 900) / (0.1 * s + 1),
                number_format,
                None,
                {"delay": 0.02},
            )
            for number_format in FORMAT_TOLERANCES
        ),
        (1 + 5 * s / (s**2 + 1e4), "float32", (-1, 1), {}),
        ((s + 2) / (0.1 * s + 1), "float32", None, {}),
        (ct.tf(0.5, 1), "q15", None, {"delay": 0.003}),
        (COUPLED, "float32", None, {"delay": [[0.003, 0], [0.01, 0.002]]}),
        (COUPLED, "q31", (-1, 1), {}),
        (0.1 * UNSTABLE, "float64", (-1, 1), {"delay": [0.002, 0], "output_delay": [0, 0.03]}),
    ],
)
def test_settle_sets_steady_state(system, number_format, limits, options):
    firmware = compile_system(system, number_format, limits, **options)
    u = np.array([0.25, -0.125])[: firmware.input_count]
    firmware.run(np.random.default_rng(0).uniform(-1, 1, (57, firmware.input_count)))
    firmware.settle(u)
    y = firmware.run_constant(u, 1000).reshape(1000, -1)
    assert np.abs(y - np.atleast_2d(system.dcgain()) @ u).max() < FORMAT_TOLERANCES[number_format]


@pytest.mark.parametrize("number_format", ["float32", "q15"])
def test_settle_beyond_limits_has_no_windup(number_format):
    lag = compile_system((0.5 * s + 2) / (s + 1e-5), number_format, (-0.75, 0.75))
    lag.settle(0.5)
    assert (lag.run_constant(0.5, 100) == 0.75).all()
    assert lag.run_constant(-0.125, 1)[0] == pytest.approx(0.75 - 0.5 * 0.125, abs=1e-3)


def test_header_defines_only_applicable_functions():
    unlimited, limited = (
        s2z.discretize(PID, T, "tustin").to_c("f", limits=x) for x in (None, (0, 1))
    )
    for name in ("f_set_limits", "f_saturated"):
        assert name in limited.header
        assert name not in unlimited.header
    assert "f_settle" not in unlimited.header + limited.header


@pytest.mark.parametrize("number_format", FORMAT_TOLERANCES)
def test_preload_is_bumpless(number_format):
    pid = compile_limited_pid(number_format).init()
    pid.run(np.linspace(-1, 1, 57))
    pid.preload(0.125, 0.25)
    ramp = 0.25 + 2 * 0.125 * T * np.arange(300)
    assert np.abs(pid.run_constant(0.125, 300) - ramp).max() < FORMAT_TOLERANCES[number_format]
    pid.preload(0, 0.875)
    assert pid.run_constant(0, 50) == pytest.approx(0.75, abs=FORMAT_TOLERANCES[number_format])


@pytest.mark.parametrize(
    ("number_format", "limits", "options"),
    [
        ("float32", None, {"delay": [[0.003, 0], [0.01, 0.002]]}),
        ("float32", (-1, 1), {"delay": [[0.003, 0], [0.003, 0]]}),
        ("q31", (-1, 1), {}),
    ],
)
def test_preload_sets_mimo_outputs(number_format, limits, options):
    firmware = compile_system(DQ, number_format, limits, **options)
    u, y = [0.125, -0.25], [0.5, -0.25]
    firmware.preload(u, y)
    ramps = y + np.outer(T * np.arange(200), np.array([[3, -1], [1, 3]]) @ u)
    assert np.abs(firmware.run_constant(u, 200) - ramps).max() < FORMAT_TOLERANCES[number_format]


@pytest.mark.parametrize(
    ("system", "expected"),
    [
        (1 / (s + 2), lambda t: 0.05 + 0.45 * np.exp(-2 * t)),
        ((s + 5) / (s + 1e-9), lambda t: 0.5 + 0.5 * t),
        ((s + 2) / (s + 1) / (0.01 * s + 1), lambda t: 0.2 + 0.3 * np.exp(-t)),
        (1 + s / (s**2 + 100), lambda t: 0.1 + 0.4 * np.cos(10 * (t - T / 2))),
        (2 + 3 / s + 20 * s / (s**2 + 1e4), lambda t: 0.5 + 0.3 * t),
    ],
)
def test_preload_adjusts_slowest_mode(system, expected):
    """The input is 0.1 and the first output 0.5. A mode with two states starts with zero slope."""
    firmware = compile_system(system)
    firmware.preload(0.1, 0.5)
    y = firmware.run_constant(0.1, 1000)
    assert y[0] == pytest.approx(0.5, abs=1e-7)
    assert np.abs(y - expected(T * np.arange(1000))).max() < 1e-4


def test_preload_gives_double_integrator_zero_slope():
    firmware = compile_system((s + 1) ** 2 / s**2)
    firmware.preload(0, 0.5)
    assert (firmware.run_constant(0, 1000) == 0.5).all()


def test_preload_sets_feedthrough_dominated_output():
    firmware = compile_system(ct.combine_tf([[1 / (s + 30)], [1 + 1e-5 / (s + 20)]]))
    firmware.preload(0.25, [0.5, -0.5])
    assert firmware.run_constant(0.25, 1)[0] == pytest.approx([0.5, -0.5], abs=1e-6)


def test_header_comment_reports_rank_deficient_preload():
    for system, has_too_few_states in [
        (ct.tf(2, 1), True),
        (ct.ss(0, 1, [[1], [1]], 0), True),
        (DQ, False),
    ]:
        header = s2z.discretize(system, T, "tustin").to_c("f").header
        assert ("too few states" in " ".join(header.replace("*", "").split())) == has_too_few_states


@pytest.mark.parametrize(
    ("system", "limits", "u", "expected"),
    [
        (0.5 + 0.5 / (60 * s), (4, 20), 0.2, 4.1),
        (0.5 + 0.5 / (60 * s), (-20, -4), -0.2, -4.1),
        (0.5 + 0.5 / (60 * s + 1e-4), (4, None), 0.2, 4.1),
        ((0.5 + 0.5 / (60 * s)) / (1e-3 * s + 1), (4, 20), 0.2, 4.1),
        (
            ct.combine_tf([[0.5 + 0.01 / s, 0.002 / s], [0 * s, 1 + 0.01 / s]]),
            ([4, -9], [20, -2]),
            [0.2, -0.2],
            [4.1, -2.2],
        ),
        (ct.ss(0, 1, [[0.01], [0.01]], [[0.5], [0.5]]), ([4, 2], 20), 0.2, [4.1, 4.1]),
    ],
)
def test_init_sets_integral_to_nearest_limit(system, limits, u, expected):
    assert compile_system(system, limits=limits).run_constant(u, 20)[-1] == pytest.approx(
        expected, abs=1e-3
    )


@pytest.mark.parametrize("number_format", FORMAT_TOLERANCES)
def test_set_limits_applies_at_run_time(number_format):
    pid = compile_limited_pid(number_format).init()
    y = pid.run_constant(0.5, 5000)
    np.testing.assert_array_equal(pid.clamped, y == 0.75)
    assert 0 < pid.clamped.sum() < 5000
    pid.set_limits(-0.25, 0.25)
    pid.set_limits(0.5, 0.125)
    assert (pid.run_constant(0.5, 10) == 0.25).all()
    # The integral was reduced with the limit, so the output desaturates when the error reverses.
    assert pid.run_constant(-0.0625, 100)[-1] < 0.25
    assert not pid.clamped[-1]
    pid.set_limits(-1, 0.875)
    assert pid.run_constant(0.5, 5000)[-1] == 0.875


def test_set_limits_preserves_unclamped_output():
    """Here the integral is 5.5, outside the limits, because it offsets the second input."""
    firmware = compile_system(ct.combine_tf([[1 + 2 / s, -s / s]]), limits=(None, None))
    firmware.preload([0, 5], [0.5])
    for limit in np.linspace(2, 1, 20):
        firmware.set_limits([-limit], [limit])
        assert firmware.run_constant([0, 5], 1)[0, 0] == 0.5
    firmware.set_limits([np.nan], [0.1])
    firmware.set_limits([-np.inf], [np.inf])
    assert firmware.run_constant([0, 500], 1)[0, 0] == -494.5


def test_set_limits_clamps_delayed_outputs():
    shared = ct.ss(0, 1, [[10], [10]], 0)
    firmware = compile_system(shared, limits=(-1, 1), output_delay=[0, 0.05])
    firmware.run_constant(1, 300)
    firmware.set_limits([0, 0], [0.5, 0.25])
    assert (firmware.run_constant(1, 100) <= [0.5, 0.25]).all()


@pytest.mark.parametrize(
    ("system", "number_format", "flags"),
    [
        (PID, "float32", "-O2"),
        (PID, "float32", "-O3 -ffast-math"),
        (PID, "float64", "-O2 -ffinite-math-only"),
        (DQ, "pairs", "-O1 -ffast-math"),
    ],
)
def test_invalid_input_preserves_state_and_output(system, number_format, flags):
    firmware = compile_system(system, number_format, (0.5, 20), flags.split(), delay=0.002)
    valid = np.full(firmware.input_count, 0.1)
    assert (firmware.run_constant(valid * np.nan, 1) == 0.5).all()
    last_output, state = firmware.run_constant(valid, 30)[-1], firmware.get_state()
    for invalid in (np.nan, -np.nan, np.inf, -np.inf, np.finfo(firmware.dtype).max):
        u = [*valid[1:], invalid]
        np.testing.assert_array_equal(firmware.run_constant(u, 1)[0], last_output)
        firmware.preload(u, valid)
        firmware.preload(valid, u)
        assert firmware.get_state() == state


@cache
def compile_fast_pi(channel_count, flags):
    eye = np.eye(channel_count)
    system = ct.ss(0 * eye, 100 * eye + 3 * (eye[::-1] - eye), eye, 0.5 * eye)
    code = s2z.discretize(system, 1e-4, "tustin").to_c("f", limits=(-1, 1))
    return CompiledHeader(code, *flags.split())


@pytest.mark.parametrize("outlier", [1e7, 4.29e9, -1e20, 1e30])
@pytest.mark.parametrize("flags", ["", "-march=native -ffp-contract=fast"])
@pytest.mark.parametrize("channel_count", [1, 2])
def test_outlier_changes_integral_by_bounded_amount(outlier, flags, channel_count):
    """Back-calculation moves the integral by at most T/Ti = 2% of the limit in one sample."""
    firmware, eye = compile_fast_pi(channel_count, flags).init(), np.eye(channel_count)
    assert firmware.run_constant(outlier * eye[0], 1).flat[0] == np.sign(outlier)
    assert np.abs(firmware.run_constant(0 * eye[0], 1)).max() <= 0.021


def test_set_limits_ignores_infinity_of_wrong_sign():
    firmware = CompiledHeader(
        s2z.discretize(([0.5, 100], [1, 0]), 1e-4, "tustin").to_c("f", limits=(-1, 1))
    )
    for limit in (np.inf, -np.inf):
        firmware.set_limits([limit], [limit])
    assert firmware.run_constant([0.1], 1).item() == pytest.approx(0.0505)


def test_zero_filled_state_needs_no_init(tmp_path):
    s2z.discretize(([0.5, 100], [1, 0]), 1e-4, "tustin").to_c("f", limits=(-1, 1)).write(
        tmp_path / "f.h"
    )
    source = '#include "f.h"\nf_state s;\nint main(void) { return (int)(100 * f_step(&s, 0.5f)); }'
    (tmp_path / "main.c").write_text(source)
    subprocess.run([find_tool("gcc"), "main.c", "-o", "main"], cwd=tmp_path, check=True)
    assert subprocess.run([tmp_path / "main"], check=False).returncode == 25
