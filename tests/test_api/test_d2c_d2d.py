"""d2c and d2d."""

import control as ct
import numpy as np
import pytest
import scipy.signal

import control_s2z as s2z
from tests.helpers.marks import ignore_ringing_warnings
from tests.helpers.reference import FIFTH_ORDER, compute_relative_error, get_required_options

INVERTIBLE_METHODS = ["zoh", "foh"] + [
    name for name, method in s2z.methods().items() if method.family in ("matched", "first_order")
]
SYSTEMS = {
    "fifth order": FIFTH_ORDER,
    "double integrator": ([2], [1, 0, 0]),
    "integrator and lag": ([1, 3], [1, 2, 5, 0]),
    "repeated": ([1], [1, 3, 3, 1]),
    "high-pass": ([1, 0, 0], [1, 1, 4]),
    "unstable": ([1, -2], [1, -1, 3]),
    "gain": ([3], [1]),
}
S = 1j * np.array([0.3, 2.0, 11.0])
pytestmark = pytest.mark.filterwarnings("ignore::control_s2z.StabilityWarning")


@pytest.mark.parametrize("system", SYSTEMS)
@pytest.mark.parametrize("method", INVERTIBLE_METHODS)
@ignore_ringing_warnings
def test_d2c_inverts_c2d(method, system):
    G, options = ct.tf(*SYSTEMS[system]), get_required_options(method, 0.1, 0)
    recovered = s2z.d2c(s2z.c2d(G, 0.1, method, **options), method, **options)
    assert recovered.dt == 0
    assert compute_relative_error(recovered.num[0][0], G.num[0][0]) < 1e-9
    assert compute_relative_error(recovered.den[0][0], G.den[0][0]) < 1e-9
    recovered = s2z.d2c(s2z.c2d(ct.ss(G), 0.1, method, **options), method, **options)
    assert isinstance(recovered, ct.StateSpace)
    assert compute_relative_error(recovered(S), G(S)) < 1e-8


@pytest.mark.parametrize(
    ("method", "options"),
    [("zoh", {}), ("foh", {}), ("euler", {}), ("tustin", {"prewarp_frequency": 12})],
)
def test_d2c_restores_basis_and_names(method, options):
    plant = ct.ss(
        [[0, 1, 0], [0, -2, 3e4], [0, -1e-4, -1]],
        [[0, 1], [1, 0], [0, 2]],
        [[1, 0, 0], [0, 1, 1]],
        [[1, 0], [2, 3]],
        states=["a", "b", "c"],
        inputs=["p", "q"],
        name="plant",
    )
    recovered = s2z.d2c(plant.sample(0.1, method, **options), method, **options)
    for name in "ABCD":
        assert compute_relative_error(getattr(recovered, name), getattr(plant, name)) < 1e-10
    assert recovered.name == "plant"
    assert (recovered.input_labels, recovered.state_labels) == (["p", "q"], ["a", "b", "c"])


@pytest.mark.parametrize("method", ["zoh", "tustin", "matched_modified"])
def test_d2c_accepts_mimo_tf_and_scipy_objects(method):
    G = ct.tf([[[1], [1, 2]], [[0], [4]]], [[[1, 1, 0], [1, 3]], [[1], [1]]], outputs=["a", "b"])
    recovered = s2z.d2c(s2z.c2d(G, 0.1, method), method)
    assert compute_relative_error(recovered(S), G(S)) < 1e-11
    assert recovered.output_labels == ["a", "b"]
    for system in (scipy.signal.lti([], [-1, -2], 3), scipy.signal.lti([3], [1, 3, 2])):
        recovered = s2z.d2c(s2z.c2d(system, 0.1, method), method)
        assert type(recovered) is type(system)
        actual, expected = recovered.freqresp(S.imag)[1], system.freqresp(S.imag)[1]
        assert compute_relative_error(actual, expected) < 1e-11


def test_d2c_restores_improper_pid():
    for method in ("tustin", "backward_diff", "matched_nyquist"):
        recovered = s2z.d2c(s2z.c2d(ct.tf([1, 2, 3], [1, 0]), 0.1, method), method)
        assert recovered.num[0][0] == pytest.approx([1, 2, 3])
        assert recovered.den[0][0].tolist() == [1, 0]


@pytest.mark.parametrize("form", [ct.tf, ct.ss])
def test_d2c_negative_pole_matches_matlab_example(form):
    with pytest.warns(s2z.ApproximationWarning, match="z = -2 became a complex pair"):
        recovered = s2z.d2c(form(ct.tf([1, 0.5], [1, -3, -10], 0.1)))
    expected = ct.tf(
        2.6663 * np.array([1, 14.28, 780.9]), np.polymul([1, -16.09], [1, -13.86, 1035])
    )
    assert compute_relative_error(recovered(S), expected(S)) < 5e-4


@pytest.mark.parametrize("form", [ct.tf, ct.ss])
@pytest.mark.parametrize("method", ["zoh", "foh"])
@pytest.mark.parametrize("poles", [[-0.5], [-0.3, -0.3, 0.9], [-1, -0.2, 1]])
def test_d2c_negative_poles_round_trip(poles, method, form):
    Gd = ct.tf([1, 0.1], np.poly(poles), 0.1)
    with pytest.warns(s2z.ApproximationWarning):
        recovered = s2z.d2c(form(Gd), method)
    z = np.exp(0.1 * S)
    assert compute_relative_error(ct.ss(recovered).sample(0.1, method)(z), Gd(z)) < 1e-9


@pytest.mark.parametrize("form", [ct.tf, ct.ss])
@pytest.mark.parametrize("method", ["zoh", "foh", "tustin", "matched_modified"])
def test_d2d_matches_c2d_at_new_period(method, form):
    G = form(ct.tf([1, 3], [1, 2, 5, 0]), inputs="e", name="K")
    result, z = s2z.d2d(s2z.c2d(G, 0.1, method), 0.25, method), np.exp(0.25 * S)
    assert compute_relative_error(result(z), s2z.c2d(G, 0.25, method)(z)) < 1e-10
    assert type(result) is type(G)
    assert (result.dt, result.input_labels, result.name) == (0.25, ["e"], "K$sampled")


def test_d2c_warns_if_system_is_outside_method_range():
    with pytest.warns(s2z.ApproximationWarning, match="no such system"):
        s2z.d2c(ct.tf(1, [1, -0.5], 0.1), "matched_nyquist")


def test_d2c_warns_of_ill_conditioned_coefficients():
    with pytest.warns(s2z.PrecisionWarning, match="state space"):
        s2z.d2c(ct.tf(1e-15, np.poly([0.999] * 5), 0.1), "euler")


@pytest.mark.parametrize(
    ("system", "method", "message"),
    [
        (ct.tf(1, [1, -0.5, 0], 0.1), "zoh", "pole at z = 0"),
        (ct.ss([[0.5, 1], [0, 0]], [[0], [1]], [[1, 0]], 0, 0.1), "foh", "pole at z = 0"),
        (ct.ss([[1, -1], [1, -1]], [[0], [1]], [[1, 0]], 0, 0.1), "zoh", "pole at z = 0"),
        (ct.tf(1, [1, 0], 0.1), "matched", "pole at z = 0"),
        (ct.tf([1, 1], [1, -0.5], 0.1), "matched", "negative real zero.*matched_modified"),
        (ct.ss(-1, 1, 1, 0, 0.1), "tustin", "improper"),
        (ct.tf([1, 0, 0], [1, -0.5], 0.1), "zoh", "non-causal"),
        (ct.tf(1, [1, -0.5], 0.1), "skg", "cannot be inverted"),
        (ct.tf(1, [1, -0.5], True), "zoh", "numeric sampling period"),
        (ct.tf(1, [1, -0.5]), "zoh", "must be discrete"),
        (([1], [1, 1]), "zoh", "sysd must be"),
    ],
)
def test_d2c_rejects_invalid_input(system, method, message):
    with pytest.raises((ValueError, TypeError), match=message):
        s2z.d2c(system, method)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("rate", [100, 600])
def test_d2c_restores_fast_mode_of_triangular_matrix(rate):
    slow, fast = np.exp([-0.5, -rate])
    sampled = ct.ss([[slow, (slow - fast) / (rate - 0.5)], [0, fast]], [[0], [1]], [[1, 0]], 0, 1)
    assert np.allclose(s2z.d2c(sampled).A, [[-0.5, 1], [0, -rate]], rtol=1e-12, atol=0)


@pytest.mark.parametrize(("method", "alpha"), [("backward_diff", 1), ("tustin", 0.5)])
@pytest.mark.parametrize("num", [[0.1, 2, 1], [0.01, 0.1, 2, 1]])
def test_d2d_accepts_state_space_with_ideal_derivatives(method, alpha, num):
    A, B, C, D = ct.ssdata(s2z.c2d(ct.tf(num, [1, 0]), 0.01, method, output="ss"))
    Q = np.linalg.qr(np.random.default_rng(0).normal(size=A.shape))[0]
    dense, z = ct.ss(Q @ A @ Q.T, Q @ B, C @ Q.T, D, 0.01), np.exp(0.02 * S)
    s = (z - 1) / (0.02 * (1 + alpha * (z - 1)))
    assert np.allclose(s2z.d2d(dense, 0.02, method)(z), np.polyval(num, s) / s, rtol=1e-8, atol=0)
    with pytest.raises(ValueError, match="improper"):
        s2z.d2c(dense, method)


def test_d2c_matched_triangular_keeps_a_resonance_near_nyquist():
    discrete = s2z.c2d(ct.tf(1, [1, 0.2, 8.42]), 1, "matched_triangular")
    assert s2z.d2c(discrete, "matched_triangular").den[0][0] == pytest.approx([1, 0.2, 8.42])
    with pytest.raises(ValueError, match="negative real pole"):
        s2z.d2c(ct.tf(1, [1, 0.5], 1), "matched_triangular")
