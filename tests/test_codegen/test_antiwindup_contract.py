"""Limits, `preload`, `settle` and invalid input behave alike in every kind of header."""

from functools import cache

import numpy as np
import pytest

import control_s2z as s2z
from tests.helpers.c_harness import CompiledHeader, TunableHeader

T = 1e-3
PI, LAG = "K + 10/s", "K*(s + 40)/(s + 10)"
FLOAT_KINDS = ["float32", "float64", "extended", "two inputs", "tunable", "tunable, two inputs"]
KINDS = [*FLOAT_KINDS, "q15", "q31"]
TOLERANCE = 1e-4
"""Three LSB of q15."""


class Controller:
    """A compiled header for K = 0.5 with the limits ±0.5, driven by an error signal."""

    def __init__(self, formula, kind):
        self.weights = [0.5, -0.5] if "two inputs" in kind else [1]
        f = s2z.parametric([formula, f"-({formula})"][: len(self.weights)], "tustin")
        self.is_tunable = "tunable" in kind
        if self.is_tunable:
            self.header = TunableHeader(f.to_c("f", {"K": (0.1, 1), "T": T}, (-0.5, 0.5)))
        else:
            dtype = kind if kind in ("float64", "q15", "q31") else "float32"
            code = f(K=0.5, T=T).to_c("f", dtype, (-0.5, 0.5), extended=kind == "extended")
            self.header = CompiledHeader(code)

    def reset(self):
        self.header.start([0.5]) if self.is_tunable else self.header.init()
        return self

    def to_inputs(self, error):
        return np.multiply(error, self.weights)

    def run(self, error, count=1):
        return self.header.run_constant(self.to_inputs(error), count).ravel()


@cache
def compile_controller(formula, kind):
    return Controller(formula, kind)


@pytest.fixture(params=KINDS)
def pi(request):
    return compile_controller(PI, request.param).reset()


@pytest.fixture(params=KINDS)
def lag(request):
    return compile_controller(LAG, request.param).reset()


def test_integral_settles_at_limit(pi):
    y = pi.run(0.5, 2000)
    assert (y.max(), y[-1], pi.header.clamped[-1]) == (0.5, 0.5, 1)
    assert pi.run(-0.25)[0] == pytest.approx(0.5 - 0.25 * (0.5 + 10 * T / 2), abs=TOLERANCE)
    assert not pi.header.clamped[-1]


def test_set_limits_moves_integral_and_ignores_reversed_limits(pi):
    pi.header.preload(pi.to_inputs(0), 0.5)
    pi.header.set_limits(-0.25, 0.25)
    pi.header.set_limits(0.125, -0.125)
    assert pi.run(-0.25)[0] == pytest.approx(0.25 - 0.25 * (0.5 + 10 * T / 2), abs=TOLERANCE)


def test_preload_starts_ramp_at_given_output(pi):
    pi.header.preload(pi.to_inputs(0.25), -0.125)
    np.testing.assert_allclose(pi.run(0.25, 50), -0.125 + 2.5 * T * np.arange(50), atol=TOLERANCE)


def test_preload_starts_decay_at_given_output(lag):
    lag.header.preload(lag.to_inputs(0.125), -0.25)
    pole = (1 - 5 * T) / (1 + 5 * T)
    np.testing.assert_allclose(
        lag.run(0.125, 50), 0.25 - 0.5 * pole ** np.arange(50), atol=TOLERANCE
    )


@pytest.mark.parametrize("error", [0.125, 0.75])
def test_settle_matches_long_run(lag, error):
    lag.run(error, 3000)
    expected = lag.run(-0.0625, 50)
    lag.reset().header.settle(lag.to_inputs(error))
    assert lag.run(error)[0] == pytest.approx(min(2 * error, 0.5), abs=TOLERANCE)
    np.testing.assert_allclose(lag.run(-0.0625, 50), expected, atol=TOLERANCE)


@pytest.mark.parametrize("kind", FLOAT_KINDS)
@pytest.mark.parametrize("value", [np.nan, np.inf, -np.inf])
def test_invalid_input_leaves_state_unchanged(kind, value):
    lag = compile_controller(LAG, kind).reset()
    last, state = lag.run(0.125, 10)[-1], lag.header.get_state()
    assert lag.run(value)[0] == last
    lag.header.settle(lag.to_inputs(value))
    lag.header.preload(lag.to_inputs(value), 0)
    lag.header.set_limits(value, value)
    assert lag.header.get_state() == state
