"""Multiprecision arithmetic: isolation from the caller's gmpy2 context, and stiff roots."""

import math
import pickle
from concurrent.futures import ThreadPoolExecutor

import control as ct
import gmpy2
import numpy as np
import pytest
from scipy import signal

import control_s2z as s2z
from control_s2z._utils import multiprecision as mp

FILTER = ct.tf(*signal.cheby2(3, 30, 1, analog=True))


def compute_all_forms(method):
    result = pickle.loads(pickle.dumps(s2z.discretize(FILTER, 0.3, method)))
    parts = [result.tf().num[0][0], result.ss().C, *result.zpk(), result.sos()]
    if method in ("zoh", "tustin", "matched"):
        parts += [s2z.d2c(result.tf(), method).num[0][0], s2z.d2c(result.ss(), method).C]
    return np.concatenate([np.ravel(part) for part in parts])


@pytest.mark.parametrize("method", ["zoh", "tustin", "matched", "g_ewd", "magnitude_fit", "auto"])
def test_discretize_ignores_caller_gmpy2_context(method):
    expected = compute_all_forms(method)
    with gmpy2.context(precision=3, round=gmpy2.RoundUp) as context:
        np.testing.assert_array_equal(compute_all_forms(method), expected)
        assert gmpy2.get_context().precision == 3
        assert not context.inexact


def test_precision_is_thread_local():
    methods = ["zoh", "matched", "g_ewd", "tustin"] * 3
    with ThreadPoolExecutor(4) as pool:
        for method, result in zip(methods, pool.map(compute_all_forms, methods), strict=True):
            np.testing.assert_array_equal(result, compute_all_forms(method))


@pytest.mark.parametrize("delay", [0, 0.25, 0.999])
@pytest.mark.parametrize("rate", [1e9, 1e14, 1e40])
@pytest.mark.parametrize("shape", [[-1], [-1, -1], [-1 + 1j, -1 - 1j, -3]])
def test_zoh_treats_stiff_mode_as_static_gain(shape, rate, delay):
    stiff_poles = np.multiply(shape, rate)
    system = [], [-1, *stiff_poles], np.prod(-stiff_poles).real
    _, response = signal.sosfreqz(s2z.sos(system, 1.0, "zoh", delay=delay), [0.7])
    z, partial_decay = np.exp(0.7j), math.exp(delay - 1)
    expected = ((1 - partial_decay) + (partial_decay - 1 / math.e) / z) / (z - 1 / math.e)
    assert response[0] == pytest.approx(expected, rel=10 / rate + 1e-13)


def test_c2d_raises_on_overflow():
    with pytest.raises(ValueError, match="overflow"):
        s2z.c2d(ct.tf(1, [1, -1e12]), 1.0, "matched")


def test_from_integers_inverts_to_integers():
    with mp.precision(80):
        values = [mp.ZERO, -mp.ONE / 3, mp.exp(mp.to_number(-3000.0)), mp.exp(mp.to_number(1 + 2j))]
    assert [mp.from_integers(mp.to_integers(value)) for value in values] == values
