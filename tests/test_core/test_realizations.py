"""The result does not depend on the realization, its scaling or the unit of time."""

import control as ct
import numpy as np
import pytest
import scipy.signal

import control_s2z as s2z
from control_s2z.signal import cont2discrete, cont2discrete_batch
from tests.helpers.marks import ignore_ringing_warnings
from tests.helpers.reference import evaluate_system, expand_zpk

DESIGNS = [
    scipy.signal.butter,
    scipy.signal.bessel,
    lambda n, *args, **options: scipy.signal.cheby1(n, 1, *args, **options),
    lambda n, *args, **options: scipy.signal.cheby2(n, 40, *args, **options),
    lambda n, *args, **options: scipy.signal.ellip(min(n, 6), 1, 40, *args, **options),
]


def build_companion_form(zpk):
    """Return the form of tf2ss, which itself would drop small leading coefficients."""
    num, den = expand_zpk(*zpk)
    n, num = len(den) - 1, np.pad(num, (len(den) - len(num), 0))
    A = np.vstack([-den[1:], np.eye(n - 1, n)])
    return A, np.eye(n, 1), (num[1:] - num[0] * den[1:])[None], num[None, :1]


def make_random_filter(seed, max_order=12):
    """Return zeros, poles and gain, a period, and frequencies with a gain above −40 dB."""
    rng = np.random.default_rng(seed)
    cutoff, order = 10 ** rng.uniform(-4, 6), rng.integers(2, max_order + 1)
    kind = rng.choice(["lowpass", "highpass", "bandpass", "bandstop"])
    edges, order = ([cutoff / 2, cutoff], order // 2) if "band" in kind else (cutoff, order)
    zpk = DESIGNS[seed % len(DESIGNS)](order, edges, kind, analog=True, output="zpk")
    rate = np.abs(np.concatenate(zpk[:2])).max()
    w = np.geomspace(cutoff / 30, 2 * rate, 25)
    return zpk, 10 ** rng.uniform(-2, 0) / rate, w[abs(evaluate_system(zpk, 1j * w)) > 0.011]


def evaluate_balanced(parts, points):
    """Evaluate a system. State space is balanced first, to limit the test's rounding error."""
    if len(parts) == 4:
        A, B, C, D = parts
        scale = scipy.linalg.lapack.dgebal(A - np.diag(A.diagonal()), 1, 0)[3]
        parts = A * scale / scale[:, None], B / scale[:, None], C * scale, D
    return np.squeeze(evaluate_system(parts, points))


def get_matrices(system):
    return system.A, system.B, system.C, system.D


def assert_close(actual, expected, tolerance):
    assert np.abs(actual / expected - 1).max() < tolerance


def scale_states_randomly(system, rng):
    A, B, C, D = system
    scale = 10 ** rng.uniform(-9, 9, len(A))
    return A * scale[:, None] / scale, B * scale[:, None], C / scale, D


def rotate_states_randomly(system, rng):
    A, B, C, D = system
    Q = np.linalg.qr(rng.normal(size=A.shape))[0]
    return Q @ A @ Q.T, Q @ B, C @ Q.T, D


@pytest.mark.parametrize("seed", range(20))
@ignore_ringing_warnings
def test_companion_filter_matches_zpk_conversion(seed):
    zpk, T, w = make_random_filter(seed)
    system, z = build_companion_form(zpk), np.exp(1j * w * T)
    for method in ("tustin", "backward_diff", "bdf", "zoh", "foh"):
        expected = evaluate_balanced(cont2discrete(zpk, T, method)[:3], z)
        if method == "tustin":
            assert_close(expected, evaluate_balanced(zpk, 2j / T * np.tan(w * T / 2)), 1e-9)
        stack = cont2discrete_batch(system, [T / 2, T], method)
        assert_close(evaluate_balanced([part[1] for part in stack[:4]], z), expected, 1e-7)
        for output in ("ss", "zpk"):
            actual = cont2discrete(system, T, method, output=output)
            assert_close(evaluate_balanced(actual[:-1], z), expected, 1e-7)


@pytest.mark.parametrize("seed", range(20))
def test_companion_filter_round_trips(seed):
    zpk, T, w = make_random_filter(seed)
    system, z = build_companion_form(zpk), np.exp(0.7j * w * T)
    for method in ("tustin", "zoh", "foh", "matched_nyquist", "matched_modified"):
        sampled = cont2discrete(system, T, method)
        actual = evaluate_balanced(s2z.d2c(sampled, method), 1j * w)
        assert_close(actual, evaluate_balanced(zpk, 1j * w), 1e-6)
        expected = evaluate_balanced(cont2discrete(zpk, 0.7 * T, method)[:3], z)
        assert_close(evaluate_balanced(s2z.d2d(sampled, 0.7 * T, method)[:4], z), expected, 1e-6)


def test_d2c_restores_original_basis():
    system = build_companion_form(scipy.signal.butter(10, 2e3 * np.pi, analog=True, output="zpk"))
    T = 1 / 48e3
    recovered = s2z.d2c(cont2discrete(system, T, "tustin"), "tustin")
    assert recovered[0][0] == pytest.approx(system[0][0], rel=1e-10)
    assert recovered[0].diagonal(-1) == pytest.approx(1, rel=1e-10)
    assert abs(evaluate_balanced(recovered, [2e3j * np.pi])) == pytest.approx(0.5**0.5, rel=1e-10)


@pytest.mark.parametrize("method", ["tustin", "bdf", "foh", "causal_foh"])
def test_matrices_and_initial_state_map_follow_state_scaling(method):
    A, B, C, D = build_companion_form(([-2], [-1, -3 + 4j, -3 - 4j], 5.0))
    scale = 2.0 ** np.array([40, -30, 0])
    scaled = A * scale[:, None] / scale, B * scale[:, None], C / scale, D
    unscaled, actual = (cont2discrete(system, 0.1, method) for system in ((A, B, C, D), scaled))
    units = np.tile(scale, 2) if method == "bdf" else np.append(scale, 1)[: len(unscaled[0])]
    assert actual[0] / units[:, None] * units == pytest.approx(unscaled[0], abs=1e-14)
    assert actual[1] / units[:, None] == pytest.approx(unscaled[1], abs=1e-14)
    state_map = s2z.initial_state_map(scaled, 0.1, method) / units[:, None] * np.append(scale, 1)
    assert state_map == pytest.approx(s2z.initial_state_map((A, B, C, D), 0.1, method), abs=1e-14)


def test_tustin_preserves_dc_zeros_of_slow_highpass():
    system = build_companion_form(
        scipy.signal.butter(12, 0.01, "highpass", analog=True, output="zpk")
    )
    assert abs(evaluate_balanced(cont2discrete(system, 10, "tustin")[:4], [1.0])) < 1e-12


@pytest.mark.parametrize("method", ["tustin", "backward_diff"])
def test_companion_integrators_map_exactly_to_one(method):
    system, periods = build_companion_form(([], [5.677e-4, 0, 0], 1.9e-9)), [0.7, 1.3, 2.9, 18.2]
    single_results = [cont2discrete(system, T, method)[0] for T in periods]
    for A in [*single_results, *cont2discrete_batch(system, periods, method)[0]]:
        assert (np.linalg.eigvals(A) == 1).sum() == 2


def test_zoh_is_accurate_for_large_stiff_companion_form():
    zpk, T = ([], np.full(36, -128.0), 128.0**36), 1.0
    z = np.exp(1j * np.array([0.01, 0.5]))
    expected = evaluate_balanced(cont2discrete(zpk, T)[:3], z)
    assert_close(
        evaluate_balanced(cont2discrete(build_companion_form(zpk), T)[:4], z), expected, 1e-11
    )


def test_ill_conditioned_companion_form_warns():
    system = build_companion_form(scipy.signal.butter(34, 100, analog=True, output="zpk"))
    with pytest.warns(s2z.PrecisionWarning, match="ill-conditioned"):
        cont2discrete(system, 0.2)


def test_d2c_restores_badly_scaled_chain():
    A = np.eye(60, k=1) + np.eye(60, k=-1) - 2 * np.eye(60)
    scale = 10 ** np.random.default_rng(0).uniform(-12, 12, 60)
    recovered = s2z.d2c(cont2discrete((A * scale[:, None] / scale, scale[:, None]), 0.2))
    assert recovered[0] / scale[:, None] * scale == pytest.approx(A, abs=1e-12)


LAG, LEAD = ct.ss(ct.tf(2, [1, 3, 2])), ct.ss(ct.tf([4, 4], [1, 8]))
UNSTABLE, PI = ct.ss(ct.tf(1, [1, -1])), ct.ss(ct.tf([1, 2], [1, 0]))
MODELS = {
    "motor's speed": (
        ct.ss([[0, 1, 0], [0, -10, 1], [0, -0.02, -2]], [[0], [0], [2]], [[0, 1, 0]], 0),
        ([2], [1, 12, 20.02]),
    ),
    "appended": (ct.append(UNSTABLE, LAG)[1, 1], ([2], [1, 3, 2])),
    "series that cancels": (LAG * LEAD, ([8], [1, 10, 16])),
    "series with an unstable hidden mode": (
        ct.ss(ct.tf([1, -1], [1, 5, 6])) * UNSTABLE,
        ([1], [1, 5, 6]),
    ),
    "feedback": (ct.feedback(LAG * PI), ([2], [1, 1, 2])),
    "parallel duplicates": (LAG + LAG, ([4], [1, 3, 2])),
    "band-pass": (ct.ss(ct.tf([3.3, 0], [1, 4, 3])) * LEAD, ([13.2, 0], [1, 11, 24])),
    "integrator": (LAG * PI, ([2], [1, 1, 0])),
    "four lags": (ct.ss(ct.tf(24, [1, 10, 35, 50, 24])), ([24], [1, 10, 35, 50, 24])),
}
ROOT_METHODS = ["matched", "matched_nyquist", "prewarp_each", "madwed", "t_ewd", "alpha_matched"]
FIT_METHODS = ["least_squares", "magnitude_fit", "wls", "auto"]


def generate_realizations(system, rng):
    yield system
    yield scale_states_randomly(system, rng)
    yield scale_states_randomly(rotate_states_randomly(system, rng), rng)
    yield s2z.d2c(cont2discrete(system, 0.01))
    yield s2z.d2c(cont2discrete(rotate_states_randomly(system, rng), 0.01, "tustin"), "tustin")


@pytest.mark.slow
@pytest.mark.parametrize("name", MODELS)
def test_realizations_convert_like_minimal_transfer_function(name):
    (system, minimal), rng = MODELS[name], np.random.default_rng(len(name))
    z = np.exp(1j * np.array([1e-3, 0.05, 0.5, 1.0]))
    for k, (A, B, C, D) in enumerate(generate_realizations(get_matrices(system), rng)):
        unit = 10.0 ** rng.integers(-4, 7)
        for method in [*ROOT_METHODS, *FIT_METHODS[k : k + 1]]:
            expected = cont2discrete(minimal, 0.05, method, output="zpk")
            actual = cont2discrete((A * unit, B * unit, C, D), 0.05 / unit, method, output="zpk")
            assert len(actual[1]) == len(expected[1])
            tolerance = 1e-3 if method in FIT_METHODS else 1e-8
            assert_close(
                evaluate_balanced(actual[:3], z), evaluate_balanced(expected[:3], z), tolerance
            )


@pytest.mark.parametrize("method", ["least_squares", "t_ewd", "madwed", "matched", "auto"])
def test_stable_channel_remains_stable_with_unstable_channel(method):
    result = s2z.c2d(ct.append(UNSTABLE, ct.ss(-1, 1, 1, 0)), 0.05, method)
    step = ct.step_response(result, 30).outputs
    assert step[1, 1, -1] == pytest.approx(1, abs=0.01)
    assert not step[0, 1].any()


@pytest.mark.parametrize("method", ["zoh", "tustin"])
def test_tf_output_omits_unstable_hidden_mode(method):
    result = s2z.c2d(ct.append(UNSTABLE, LAG), 0.05, method, output="tf")
    assert np.abs(result[1, 1].poles()).max() < 1


def test_matched_removes_hidden_modes_of_large_dense_system():
    A, B = np.diag(np.r_[-20:0, 1:21.0]), np.repeat(np.eye(2), 20, axis=0)
    system = rotate_states_randomly((A, B, B.T[:1], np.zeros((1, 2))), np.random.default_rng(0))
    result = s2z.c2d(system, 0.01, "matched")
    assert np.sort(result.poles()) == pytest.approx(np.exp(0.01 * A.diagonal()[:20]))


@pytest.mark.parametrize(
    "zpk",
    [
        ([-1e-9], [-1, -2], 1.0),
        ([-1e7], [-1, -2], 1e-7),
        ([-1e6, -1e6], [-1, -2, -3], 1e-12),
        ([-1], [-1e-12], 1.0),
        ([3j, -3j], [0, 0, -1e-6], 1.0),
        ([], [1e-3j, -1e-3j, -1e5], 1.0),
        ([-1, -1, -1], [-1e3, -1e3, -1e3], 1e9),
        ([1j, -1j], [-1e5, -1e5], 1e10),
        ([1 + 1e-6], [1, -2], 1.0),
    ],
)
def test_matched_preserves_extreme_roots(zpk):
    actual, expected = (
        cont2discrete(system, 0.01, "matched", output="zpk")
        for system in (build_companion_form(zpk), zpk)
    )
    assert [len(part) for part in actual[:2]] == [len(part) for part in zpk[:2]]
    z = np.exp(1j * np.geomspace(1e-12, 3, 9))
    assert_close(evaluate_balanced(actual[:3], z), evaluate_balanced(expected[:3], z), 1e-4)


@pytest.mark.parametrize("method", ["zoh", "foh", "tustin"])
def test_d2c_distinguishes_distant_zero_from_noise(method):
    zpk = [-2000], [-1, -2, -3, -4, -5], 0.06
    recovered = s2z.d2c(cont2discrete(build_companion_form(zpk), 0.01, method), method)
    zeros = cont2discrete(recovered, 0.005, "matched", output="zpk")[0]
    assert np.log(zeros) == pytest.approx([-10], rel=1e-3)


@pytest.mark.parametrize("form", ["ss", "zpk", "tf"])
@pytest.mark.parametrize(
    ("order", "T", "method"), [(8, 0.3, "matched_nyquist"), (4, 0.01, "matched_modified")]
)
def test_d2c_removes_zeros_added_by_matched(order, T, method, form):
    zpk = scipy.signal.butter(order, 1, analog=True, output="zpk")
    recovered = s2z.d2c(cont2discrete(zpk, T, method, output=form), method)
    s = 1j * np.array([0.1, 1, 10, 1e3])
    assert_close(evaluate_balanced(recovered, s), evaluate_balanced(zpk, s), 1e-6)
