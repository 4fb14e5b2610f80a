"""The forms and conventions that users bring from scipy, python-control and MATLAB."""

from functools import partial

import control as ct
import numpy as np
import pytest
import scipy.signal
import scipy.sparse

import control_s2z as s2z
from control_s2z.signal import cont2discrete, cont2discrete_batch

A, B = np.array([[0.0, 1], [0, 0]]), np.array([[0.0], [1]])
C = np.array([[1.0, 0]])
LAG = [1.0], [1.0, 1.0]


def compute_double_integrator_zoh(T):
    return [[1, T], [0, 1]], [[T * T / 2], [T]]


def assert_arrays_close(actual_arrays, expected_arrays):
    assert len(actual_arrays) == len(expected_arrays)
    for actual, expected in zip(actual_arrays, expected_arrays, strict=True):
        assert np.shape(actual) == np.shape(expected)
        np.testing.assert_allclose(actual, expected, rtol=1e-12, atol=1e-15)


@pytest.mark.parametrize("order", [1, 4, 5, 41])
@pytest.mark.parametrize("kind", ["lowpass", "highpass"])
def test_analog_sections_are_accepted(order, kind):
    sections = scipy.signal.butter(order, 628, kind, analog=True, output="sos")
    T, omega = 1e-4, np.array([400.0, 628, 900])
    warped = 2 / T * np.tan(omega * T / 2) / 628
    expected = (1 + warped ** (2 * order if kind == "lowpass" else -2 * order)) ** -0.5
    batch_sections, dt = cont2discrete(sections, T, "bilinear")
    for result in (s2z.sos(sections, T, "tustin"), batch_sections):
        actual = scipy.signal.sosfreqz(result, omega * T)[1]
        np.testing.assert_allclose(abs(actual), expected, rtol=1e-10)
    assert dt == T
    assert s2z.compare(sections, T, ["tustin"]).best.order == order


def test_two_rows_are_sections_only_as_array():
    rows = [[0, 0, 1, 0, 1, 1], [0, 0, 2, 0, 1, 2]]
    assert len(s2z.discretize(np.array(rows), 0.1).zpk()[1]) == 2
    assert len(s2z.discretize(rows, 0.1).zpk()[1]) == 3


@pytest.mark.parametrize(
    ("system", "message"),
    [
        (np.ones((3, 5)), r"shape \(n, 6\)"),
        (np.array([[1, 0, 0, 0, 0, 0]]), "denominator of a section is zero"),
        (np.ones((600, 6)), "past the limit"),
        ([[0, 0, 1, 0, 1, 1]], "sections must be one numpy array"),
        ((scipy.sparse.eye(10**6), scipy.sparse.eye(10**6, 1)), "past the limit"),
        ((A, B, C, np.ones((2, 2))), "do not fit"),
        ((np.ones((2, 3)), B), "do not fit"),
    ],
)
def test_c2d_rejects_invalid_system(system, message):
    with pytest.raises((TypeError, ValueError), match=message):
        s2z.c2d(system, 0.1)


@pytest.mark.parametrize("form", [np.array, np.ndarray.tolist, scipy.sparse.csr_matrix])
def test_ab_pair_is_accepted(form):
    pair = form(A), form(B)
    assert_arrays_close(cont2discrete(pair, 0.1), (*compute_double_integrator_zoh(0.1), 0.1))
    assert_arrays_close(s2z.c2d(pair, 0.1).C, np.eye(2))
    periods = [0.1, 0.2]
    expected = *zip(*map(compute_double_integrator_zoh, periods), strict=True), periods
    assert_arrays_close(cont2discrete_batch(pair, periods, form="ab"), expected)


def test_batch_accepts_stacked_ab_pairs():
    rng = np.random.default_rng(0)
    for inputs, method, dts in [(1, "zoh", 0.1), (2, "euler", 0.1), (3, "zoh", np.full(5, 0.1))]:
        As, Bs = -np.eye(3) + rng.normal(size=(5, 3, 3)) / 9, rng.normal(size=(5, 3, inputs))
        Ad, Bd, _ = cont2discrete_batch((As, Bs), dts, method, form="ab")
        system = As[4], Bs[4], np.eye(3), np.zeros((3, inputs))
        assert_arrays_close((Ad[4], Bd[4]), scipy.signal.cont2discrete(system, 0.1, method)[:2])


def test_batch_form_tf_accepts_square_stack():
    num, den, _ = cont2discrete_batch(
        ([[0, 1], [0, 2]], [[1, 0], [1, 0]]), 0.5, "tustin", form="tf"
    )
    assert_arrays_close((num, den), ([[0.25, 0.25], [0.5, 0.5]], [[1, -1], [1, -1]]))
    num, den, _ = cont2discrete_batch(
        ([[1, 0], [2, 0]], [[1], [1]]), 0.5, "backward_diff", form="tf"
    )
    assert_arrays_close((num, den), ([[2, -2], [4, -4]], [[1, 0], [1, 0]]))


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize(
    "method", [name for name, method in s2z.methods().items() if not method.required]
)
def test_ab_pair_requires_state_preserving_method(method):
    pair = -5 * np.eye(2), 5 * np.eye(2)
    calls = cont2discrete, partial(cont2discrete_batch, form="ab")
    _, _, Cd, Dd, _ = cont2discrete(pair, 0.1, method, output="ss")
    for call in calls:
        if Dd.any() or not np.array_equal(Cd, np.eye(*Cd.shape)):
            with pytest.raises(ValueError, match=r'does not keep the states.*output="ss"'):
                call(pair, 0.1, method)
        else:
            Ad, Bd, _ = call(pair, 0.1, method)
            assert_arrays_close(np.linalg.solve(np.eye(len(Ad)) - Ad, Bd)[:2], np.eye(2))


@pytest.mark.parametrize(
    "system",
    [
        np.array([[4, 1, 2], [1, 3, 5]]),
        np.array([[1, 2], [1, 3]]),
        np.array([[1], [1, 3]], dtype=object),
    ],
)
@pytest.mark.parametrize("dt", [0.1, True])
def test_cont2discrete_accepts_arrays_and_unspecified_period(system, dt):
    actual, expected = cont2discrete(system, dt), scipy.signal.cont2discrete(system, dt)
    assert_arrays_close(actual[:2], expected[:2])
    assert actual[2] is dt


def test_unspecified_period_is_preserved():
    Ad, Bd, dt = cont2discrete((A, B), True)
    assert_arrays_close((Ad, Bd), compute_double_integrator_zoh(1.0))
    assert dt is True
    assert cont2discrete(scipy.signal.lti(*LAG), True).dt is True
    assert s2z.c2d(LAG, True).dt is True


@pytest.mark.parametrize("method", ["zoh", "foh", "bilinear", "euler", "impulse"])
@pytest.mark.parametrize(
    ("matrices", "inputs", "outputs"),
    [
        ((B, None, None), 1, 0),
        ((B, [], []), 1, 0),
        ((B, None, 0), 1, 0),
        ((B, C, None), 1, 1),
        ((B, C, []), 1, 1),
        ((np.zeros((2, 0)), C, np.zeros((1, 0))), 0, 1),
        ((None, C, None), 0, 1),
        ((None, None, None), 0, 0),
    ],
)
def test_missing_matrices_are_accepted(method, matrices, inputs, outputs):
    Ad, Bd, Cd, Dd, _ = scipy.signal.cont2discrete((A, B, C, np.zeros((1, 1))), 0.1, method)
    expected = Ad, Bd[:, :inputs], Cd[:outputs], Dd[:outputs, :inputs]
    assert_arrays_close(cont2discrete((A, *matrices), 0.1, method)[:4], expected)
    stacks = cont2discrete_batch((A, *matrices), [0.1] * 3, method)
    assert_arrays_close([stack[2] for stack in stacks[:4]], expected)


def test_system_without_outputs_converts_only_to_state_space():
    Ad, *_ = cont2discrete((A, B, None, None), 0.1, delay=0.1)
    assert_arrays_close(Ad, [[1, 0.1, 0.005], [0, 1, 0.1], [0, 0, 0]])
    for call in (
        lambda: cont2discrete((A, B, None, None), 0.1, output="tf"),
        lambda: cont2discrete((A, None, C, None), 0.1, "matched"),
        lambda: s2z.compare((A, B, None, None), 0.1),
    ):
        with pytest.raises(ValueError, match="an input and an output"):
            call()


@pytest.mark.parametrize("D", [0.5, [[0.5]], [1, 2, 3], [[1], [2]]])
def test_d_matrix_is_broadcast(D):
    system = -np.eye(2), np.ones((2, 3)), np.eye(2), D
    expected = scipy.signal.cont2discrete(system, 0.1, "bilinear")
    assert_arrays_close(cont2discrete(system, 0.1, "bilinear"), expected)
    assert_arrays_close(cont2discrete_batch(system, [0.1, 0.1], "bilinear")[3][1], expected[3])


def test_alpha_is_ignored_only_as_in_scipy():
    assert_arrays_close(cont2discrete(LAG, 0.1, "zoh", 0.3), scipy.signal.cont2discrete(LAG, 0.1))
    for call in (lambda: s2z.c2d(LAG, 0.1, "zoh", 0.3), lambda: cont2discrete(LAG, 1, "bdf", 0.3)):
        with pytest.raises(TypeError, match="alpha"):
            call()


@pytest.mark.parametrize("seed", range(12))
def test_zpk_roots_are_in_scipy_order(seed):
    rng = np.random.default_rng(seed)
    pair = complex(*rng.uniform(0.3, 3, 2) * [-1, 1])
    system = -rng.uniform(0.2, 5, 3), [pair, -rng.uniform(0.2, 5), pair.conjugate()], 2.0
    actual, expected = (call(system, 0.3) for call in (cont2discrete, scipy.signal.cont2discrete))
    for actual_part, expected_part in zip(actual, expected, strict=True):
        np.testing.assert_allclose(actual_part, expected_part, rtol=1e-8)


@pytest.mark.parametrize("method", ["zoh", "matched", "euler", "wls"])
def test_matlab_default_options_are_accepted(method):
    options = {"prewarp_frequency": 0, "thiran_order": 0}
    options |= {"order": "auto"} if method == "wls" else {}
    assert_arrays_close(s2z.sos(LAG, 0.1, method, **options), s2z.sos(LAG, 0.1, method))


@pytest.mark.parametrize(
    ("name", "hint"), [("prewarp", "prewarp_frequency"), ("bilin", "tustin"), ("damped", "TR-BDF2")]
)
def test_foreign_method_name_error_has_hint(name, hint):
    with pytest.raises(ValueError, match=hint):
        s2z.c2d(LAG, 0.1, name)


def test_misspelled_option_is_rejected_even_if_none():
    for call in (
        lambda: s2z.c2d(LAG, 0.1, "tustin", prewarp=None),
        lambda: s2z.compare(LAG, 0.1, [("tustin", {"prewarp": None})]),
    ):
        with pytest.raises(TypeError, match="prewarp"):
            call()


@pytest.mark.parametrize(
    ("system", "hint"),
    [
        (([1], [[1, 1]]), "the denominator must be a flat list"),
        ((1, np.array([[1, 3, 2]])), "the denominator must be a flat list"),
        (([[0, 1]], [[1, 1]]), "the denominator must be a flat list"),
        ((A, B, C), r"\(A, B, C, None\)"),
        ([[0, 0, 1, 1, 1, 1]] * 3, "sections must be one numpy array"),
        ([[0, 0, 1, 1, 1, 1]] * 4, "sections must be one numpy array"),
    ],
)
def test_malformed_system_error_has_hint(system, hint):
    with pytest.raises(ValueError, match=hint):
        cont2discrete(system, 0.1)


@pytest.mark.parametrize("T", [np.timedelta64(10**7, "ns"), np.array(10**7, "timedelta64[ns]")])
def test_timedelta_period_is_rejected(T):
    with pytest.raises(TypeError, match="must be a real number"):
        s2z.c2d(LAG, T)


def test_c2d_without_input_suggests_signal_module():
    with pytest.raises(ValueError, match=r"without an input.*control_s2z\.signal"):
        s2z.c2d((A, None, C, None), 0.1)


def test_batch_ambiguous_stack_requires_form():
    stack = np.stack([A, A, A])
    for pair in (
        (stack, [[1, 0.5], [-1, 2]]),
        (-np.ones((3, 1, 1)), np.ones((3, 1, 1))),
        (stack, B),
    ):
        with pytest.raises(ValueError, match=r'form="ab".*form="tf"'):
            cont2discrete_batch(pair, 0.5)


@pytest.mark.filterwarnings("error")
def test_batch_form_tf_accepts_square_grid():
    num, den, _ = cont2discrete_batch(
        (np.ones((3, 2, 2)) * [0, 1], np.ones((3, 2, 2))), 2, "tustin", form="tf"
    )
    assert_arrays_close((num[2, 1], den[2, 1]), ([0.5, 0.5], [1, 0]))


def test_batch_treats_sparse_matrices_as_state_space():
    square = np.array([[1.0, 1], [2, 1]])
    Ad, Bd, _ = cont2discrete_batch((scipy.sparse.csr_array(A), square), [0.5, 2.0])
    assert_arrays_close(
        (Ad[1], Bd[1]), (compute_double_integrator_zoh(2)[0], [[2, 2], [0, 2]] @ square)
    )


def test_d2d_ab_pair_requires_state_preserving_method():
    with pytest.raises(ValueError, match=r"does not keep the states.*\(A, B, C, D, dt\)"):
        s2z.d2d((*compute_double_integrator_zoh(0.1), 0.1), 0.2, "tustin")


@pytest.mark.parametrize(
    ("system", "hint"),
    [
        (ct.frd([1, 0.5], [1, 2]), "fit a transfer function"),
        (
            ct.nlsys(lambda t, x, u, params: u - x**3, states=1, inputs=1),
            r"control\.linearize",
        ),
    ],
)
def test_c2d_names_next_step_for_unsupported_system(system, hint):
    with pytest.raises(TypeError, match=hint):
        s2z.c2d(system, 0.1)
