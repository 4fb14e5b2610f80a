"""`cont2discrete_batch` has the results, warnings and errors of single calls."""

import tracemalloc
import warnings

import numpy as np
import pytest

import control_s2z as s2z
from control_s2z.signal import cont2discrete, cont2discrete_batch
from tests.helpers.reference import (
    BUTTERWORTH,
    compute_relative_error,
    evaluate_system,
    expand_zpk,
    get_required_options,
)


def make_state_space_batch(count, n=3, seed=0):
    rng = np.random.default_rng(seed)
    A = rng.normal(size=(count, n, n)) - 3 * np.eye(n)
    return A, rng.normal(size=(count, n, 2)), rng.normal(size=(1, n)), np.zeros((1, 2))


def call_with_warnings(convert, *args, **options):
    with warnings.catch_warnings(record=True, action="always") as warning_records:
        return convert(*args, **options), {warning.category for warning in warning_records}


METHODS = [
    *(
        (name, get_required_options(name, 0.01, 3))
        for name, method in s2z.methods().items()
        if method.family in ("invariance", "first_order")
    ),
    *((name, {}) for name in ("skg", "simpson", "adams_bashforth", "matched", "madwed", "g_ewd")),
    ("tustin", {"prewarp_frequency": 0.3}),
    ("impulse", {"scale": False}),
]


@pytest.mark.parametrize(("method", "options"), METHODS)
def test_batch_state_space_matches_single_calls(method, options):
    A, B, C, D = make_state_space_batch(3)
    dts = np.array([[0.01], [0.3], [4.0], [9.0]])
    (*result, periods), categories = call_with_warnings(
        cont2discrete_batch, (A, B, C, D), dts, method, **options
    )
    assert periods.shape == (4, 3)
    expected_warnings = set()
    for i, j in np.ndindex(4, 3):
        single, single_categories = call_with_warnings(
            cont2discrete, (A[j], B[j], C, D), dts[i, 0], method, **options
        )
        expected_warnings |= single_categories
        for part, expected in zip(result, single, strict=False):
            padded = np.pad(expected, [(0, k) for k in np.subtract(part.shape[2:], expected.shape)])
            np.testing.assert_allclose(part[i, j], padded, atol=1e-13 * np.abs(expected).max())
    assert categories == expected_warnings


@pytest.mark.parametrize(("method", "options"), METHODS)
def test_batch_mixed_transfer_functions_match_single_calls(method, options):
    poles = [
        [-1, -2, -3],
        [0, -1, -1],
        [0, 0, -5],
        [0, 0, 0],
        [-1e4, -1, -2],
        [2j, -2j, -1],
        [-4, -5],
    ]
    dens = np.array([np.pad(expand_zpk([], p)[1], (3 - len(p), 0)) for p in poles])
    dts = np.linspace(0.01, 0.2, len(dens))
    (num, den, _), categories = call_with_warnings(
        cont2discrete_batch, ([1, 2], dens), dts, method, **options
    )
    expected_warnings = set()
    for i, dt in enumerate(dts):
        single, single_categories = call_with_warnings(
            cont2discrete, ([1, 2], dens[i]), dt, method, **options
        )
        expected_warnings |= single_categories
        for part, expected in zip((num, den), single, strict=False):
            padded = np.pad(expected.ravel(), (0, part.shape[1] - expected.size))
            assert compute_relative_error(part[i], padded) < 1e-12
    assert categories == expected_warnings


def test_batch_pads_delays_of_different_lengths():
    dts = [0.3, 0.1, 0.25]
    *result, _ = cont2discrete_batch((-1, 1, 1, 0), dts, "zoh", delay=0.3)
    for i, dt in enumerate(dts):
        single = cont2discrete((-1, 1, 1, 0), dt, "zoh", delay=0.3)
        actual = evaluate_system([part[i] for part in result], [2j])
        assert compute_relative_error(actual, evaluate_system(single[:4], [2j])) < 1e-15


def test_batch_accepts_scalar_and_empty_shapes():
    assert cont2discrete_batch(([1], [1, 1]), 0.1)[0].shape == (2,)
    assert cont2discrete_batch(make_state_space_batch(0), 0.1)[0].shape == (0, 3, 3)


def test_batch_warns_once_with_first_index():
    for system in (([1], [1, 1]), (-1, 1, 1, 0)):
        with pytest.warns(
            s2z.StabilityWarning, match=r"index 1 \(and at 1 more\).*radius is 2"
        ) as warning_records:
            cont2discrete_batch(system, [0.1, 3, 4], "euler")
        assert (len(warning_records), warning_records[0].filename) == (1, __file__)
    with pytest.warns(s2z.PrecisionWarning, match="index 1"):
        cont2discrete_batch(BUTTERWORTH, [0.5, 1e-4], "tustin")


@pytest.mark.parametrize(
    ("value", "method", "message"),
    [(np.nan, "zoh", "A must be finite"), (1e5, "zoh", "overflow"), (20, "tustin", "singular")],
)
def test_batch_error_names_index(value, method, message):
    A = np.full((2, 3, 1, 1), -1.0)
    A[1, 2] = value
    with pytest.raises(ValueError, match=rf"index \(1, 2\): .*{message}"):
        cont2discrete_batch((A, 1, 1, 0), 0.1, method)


@pytest.mark.parametrize(
    ("system", "dts", "message"),
    [
        (make_state_space_batch(3), [0.1, 0.1, -1], "index 2.*positive"),
        (make_state_space_batch(3), [0.1, 0.1], "broadcast"),
        (make_state_space_batch(3), True, "dts"),
        (([1], [[1, 1], [0, 0]]), 0.1, "index 1.*zero"),
        (([1], [1], 1), 0.1, "tuple"),
        (([1], np.ones((10**5, 1, 2))), np.ones(10**5), "limit"),
    ],
)
def test_batch_rejects_invalid_input(system, dts, message):
    with pytest.raises((ValueError, TypeError), match=message):
        cont2discrete_batch(system, dts)


@pytest.mark.parametrize("method", ["zoh", "tustin"])
def test_batch_peak_memory_is_bounded(method):
    system, dts = make_state_space_batch(10_000, 4), np.geomspace(1e-3, 3, 10_000)
    tracemalloc.start()
    result = cont2discrete_batch(system, dts, method)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 3 * sum(part.nbytes for part in (*system, *result))
    for i in (1, 4321, 9999):
        single = cont2discrete((system[0][i], system[1][i], *system[2:]), dts[i], method)
        assert compute_relative_error(result[0][i], single[0]) < 1e-13


@pytest.mark.parametrize(
    ("method", "shape"),
    [("zoh", [0, 1 / 2, 1 / 2]), ("foh", [1 / 6, 2 / 3, 1 / 6]), ("impulse", [0, 1, 0])],
)
@pytest.mark.parametrize("count", [2, 3])
def test_batch_double_integrator_matches_closed_form(method, shape, count):
    periods = 0.1 * np.arange(1, count + 1)
    num, den, _ = s2z.signal.cont2discrete_batch(([1], [1, 0, 0]), periods, method)
    assert np.allclose(num, np.outer(periods**2, shape), rtol=1e-13, atol=1e-17)
    assert den.tolist() == [[1, -2, 1]] * count
