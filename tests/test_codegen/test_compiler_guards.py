"""Under any compiler setting, a header is accurate or fails to compile."""

from types import SimpleNamespace

import numpy as np
import pytest

import control_s2z as s2z
from tests.helpers.c_harness import (
    compile_runner,
    compile_source,
    compute_signal_error,
    simulate_tustin,
)

RESONATOR = ([0], [0.03j, -0.03j], 0.02)


@pytest.fixture(scope="module")
def resonator_code():
    return s2z.discretize(RESONATOR, 1.0, "tustin").to_c("f")


@pytest.fixture(scope="module")
def float64_header():
    return s2z.discretize(([], [-1], 1), 1.0, "tustin").to_c("f", "float64").header


@pytest.mark.parametrize("option", ["Ofast", "unsafe-math-optimizations"])
def test_step_is_accurate_after_optimize_pragma(resonator_code, option):
    code = SimpleNamespace(header=f'#pragma GCC optimize("{option}")\n{resonator_code.header}')
    u = np.float32(np.sin(0.03 * np.arange(100_000)))
    expected = simulate_tustin(*RESONATOR, 1.0, u)
    assert compute_signal_error(compile_runner(code, "-O2")(u), expected) < 2.5e-6


@pytest.mark.parametrize(("compiler", "language"), [("gcc", "-xc"), ("g++", "-xc++")])
@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["-fsingle-precision-constant"], "without_fsingle_precision_constant"),
        (["-U__DBL_MANT_DIG__", "-D__DBL_MANT_DIG__=24"], "needs a 64-bit double"),
        (["-Ddouble=float"], "needs_a_64_bit_double"),
    ],
)
def test_float64_header_rejects_32_bit_arithmetic(
    float64_header, compiler, language, flags, message, tmp_path
):
    with pytest.raises(AssertionError, match=message):
        compile_source(compiler, float64_header, *flags, "-c", language, output=tmp_path / "f.o")
