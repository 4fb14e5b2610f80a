"""The classical methods, against the papers and closed forms."""

import numpy as np
import pytest
import scipy.signal

import control_s2z as s2z
from control_s2z._methods import registry
from control_s2z._systems import StateSpaceMatrices
from control_s2z.signal import cont2discrete
from tests.helpers.marks import ignore_ringing_warnings
from tests.helpers.reference import (
    FIFTH_ORDER,
    compute_relative_error,
    evaluate_system,
)

INTEGRATOR = ([1], [1, 0])
ALWAYS_STABLE, NEVER_STABLE = -np.inf, 0

# Vatansever and Hatun, Table 8, as 1/s = T·sigma/(divisor·rho), with its misprints corrected.
TABLE_8 = {
    "schneider": ([1, -1, 0], 12, [5, 8, -1], 3, -6),
    "skg": ([1, -1, 0, 0], 24, [9, 19, -5, 1], 4, -3),
    "hamming_1": ([2, -1, -1, 0], 24, [17, 51, 3, 1], 4, -1.5),
    "hamming_2": ([3, 0, -2, -1], 24, [25, 91, 43, 9], 4, -1.5),
    "hamming_3": ([3, -1, -1, -1], 24, [26, 78, 30, 10], 4, -3),
    "graham_lindquist_1": ([5, -4, -1], 1, [2, 4, 0], 3, -4),
    "graham_lindquist_2": ([17, -9, -9, 1], 1, [6, 18, 0, 0], 4, -4 / 3),
    "graham_lindquist_3": ([37, -8, -36, 8, -1], 1, [12, 48, 0, 0, 0], 5, NEVER_STABLE),
    "simpson": ([1, 0, -1], 3, [1, 4, 1], 4, NEVER_STABLE),
    "simpson_38": ([1, 0, 0, -1], 8 / 3, [1, 3, 3, 1], 4, NEVER_STABLE),
    "boole": ([1, 0, 0, 0, -1], 22.5, [7, 32, 12, 32, 7], 6, NEVER_STABLE),
    "tick": ([1, 0, -1], 2.7902, [1, 3.5804, 1], 2, NEVER_STABLE),
    "gurova_georgiev": ([1, 0, -1], 2.9382, [1, 3.8765, 1], 2, NEVER_STABLE),
    "papamarkos_chamzas": ([1, 0, -1], 1, [0.476337, 1.076644, 0.476337], 0, NEVER_STABLE),
    "al_alaoui_alpha": ([1, 0, -1], 1.4301224, [1, 1.38245, 0.47779], 1, ALWAYS_STABLE),
    "al_alaoui_tick": ([1, 0, -1], 0.852, [1, 0.611, 0.0932], 1, ALWAYS_STABLE),
    "al_alaoui_simpson": ([1, 0, -1], 0.8039, [1, 0.5358, 0.0718], 1, ALWAYS_STABLE),
    "al_alaoui_schneider": ([1, -1, 0], 1.39818, [1, 0.46607, -0.06788], 1, ALWAYS_STABLE),
    "al_alaoui_skg": ([1, -1, 0, 0], 1.1272, [1, 0.168, -0.0607, 0.0199], 1, ALWAYS_STABLE),
    "al_alaoui_two_segment": ([1, 0, -1], 15, [7, 16, 7], 2, NEVER_STABLE),
    "al_alaoui_three_segment": ([1, 0, 0, -1], 80 / 3, [13, 27, 27, 13], 2, NEVER_STABLE),
    "al_alaoui_four_segment": ([1, 0, -1], 472.5, [217, 512.8463, 217], 0, NEVER_STABLE),
    "al_alaoui_two_segment_stabilized": ([1, 0, -1], 8.8438, [7, 8.2543, 2.4333], 1, ALWAYS_STABLE),
    "al_alaoui_four_segment_stabilized": (
        [1, 0, -1],
        472.5,
        [393.0387, 434, 119.8075],
        0,
        ALWAYS_STABLE,
    ),
}


@pytest.mark.filterwarnings("ignore::control_s2z.StabilityWarning")
@pytest.mark.parametrize("name", TABLE_8)
def test_multistep_rule_matches_table_8(name):
    rho, divisor, sigma, order, limit = TABLE_8[name]
    num, den, _ = cont2discrete(INTEGRATOR, 1, name)
    assert compute_relative_error(num, np.divide(sigma, divisor * rho[0])) < 5e-4
    assert compute_relative_error(den, np.divide(rho, rho[0])) < 1e-15
    traits = s2z.methods()[name].traits(**({"order": 4} if name == "skg" else {}))
    assert traits.order == order
    assert traits.growth == len(rho) - 1
    assert traits.stability_limit == pytest.approx(limit)
    assert traits.stability == {ALWAYS_STABLE: "always", NEVER_STABLE: "never"}.get(
        limit, "conditional"
    )
    unit_root_count = np.isclose(np.abs(np.roots(rho)), 1).sum()
    assert traits.repeats_dc_gain == (unit_root_count > 1)


@pytest.mark.parametrize(
    ("name", "slope"),
    [("ngo", 1.0472), ("ngo_stabilized", 1.0472), ("papamarkos_chamzas", 0.98555), ("tustin", 1)],
)
def test_method_reports_slope(name, slope):
    assert s2z.methods()[name].slope == pytest.approx(slope, abs=5e-5)


@pytest.mark.parametrize(
    ("name", "max_order"), [("adams_moulton", 20), ("adams_bashforth", 20), ("bdf", 6)]
)
def test_generated_rules_have_requested_order(name, max_order):
    orders = [s2z.methods()[name].traits(order=k).order for k in range(1, max_order + 1)]
    assert orders == list(range(1, max_order + 1))


def test_bdf_is_a_stable_only_up_to_order_2():
    actual = [s2z.methods()["bdf"].traits(order=k).stability for k in range(1, 7)]
    assert actual == ["always"] * 2 + ["conditional"] * 4


def test_adams_moulton_order_5_coefficients():
    num = cont2discrete(INTEGRATOR, 720, "adams_moulton", order=5)[0]
    np.testing.assert_allclose(num[0], [251, 646, -264, 106, -19])


@pytest.mark.parametrize("a", [0, 1e-9, 0.1, 1])
@pytest.mark.filterwarnings("ignore:.*undamped mode, at z = -1")
def test_sigma_reflection_preserves_magnitude(a):
    z = np.exp(1j * np.linspace(0.1, 3, 7))
    expected = (a * (z**2 + 4 * z + 1) / 3 + (1 - a) * (z + 1) ** 2 / 2) / (z**2 - 1)
    original = cont2discrete(INTEGRATOR, 1, "al_alaoui_simpson_trapezoidal", a=a)
    reflected = cont2discrete(INTEGRATOR, 1, "al_alaoui_alpha", a=a)
    np.testing.assert_allclose(evaluate_system(original[:2], z), expected, rtol=1e-11)
    np.testing.assert_allclose(abs(evaluate_system(reflected[:2], z)), abs(expected), rtol=1e-11)
    assert s2z.methods()["al_alaoui_alpha"].traits(a=a).stability == "always"


@pytest.mark.parametrize(
    ("name", "options", "alpha"),
    [
        ("forward_diff", {}, 0),
        ("backward_diff", {}, 1),
        ("Bilinear", {}, 0.5),
        ("alpha", {"alpha": 0.3}, 0.3),
        ("Al-Alaoui", {}, 7 / 8),
        ("al alaoui nmp", {}, 1 / 8),
        ("le_bihan", {}, 0.8965),
        ("le_bihan_nmp", {"chi": 0.5}, 0.25),
        ("dostal", {"r": 0.25}, 0.8),
        ("compensated_trapezoidal", {"n": 10}, 0.6),
        ("parabolic_up", {}, 2 / 3),
        ("parabolic_down", {}, 1 / 3),
        ("radisavljevic", {"epsilon": 0.002}, 0.7),
        ("moebius", {"u": 100, "v": 0.25, "w": -0.75}, 0.75),
    ],
)
def test_first_order_map_matches_scipy_gbt_matrices(name, options, alpha):
    system = scipy.signal.tf2ss([1, 2, 3], [1, 4, 5])
    expected = scipy.signal.cont2discrete(system, 0.01, "gbt", alpha)
    for part, expected_part in zip(
        cont2discrete(system, 0.01, name, **options), expected, strict=True
    ):
        np.testing.assert_allclose(part, expected_part, rtol=1e-11)


def test_tustin_is_exact_at_prewarp_frequency():
    result = cont2discrete(FIFTH_ORDER, 0.1, "tustin", prewarp_frequency=20)
    actual = evaluate_system(result[:2], [np.exp(2j)])
    assert compute_relative_error(actual, evaluate_system(FIFTH_ORDER, [20j])) < 1e-12


@pytest.mark.parametrize(
    ("name", "added_zeros"),
    [
        ("matched", []),
        ("matched_nyquist", [-1, -1]),
        ("matched_modified", [-1]),
        ("matched_impulse", [0, 0]),
    ],
)
def test_matched_maps_roots_and_preserves_asymptote(name, added_zeros):
    zeros, poles, gain, T = cont2discrete(([-2], [0, -1, -4], 3), 0.1, name)
    np.testing.assert_allclose(np.sort(zeros), [*added_zeros, np.exp(-0.2)])
    np.testing.assert_allclose(np.sort(poles), np.exp([-0.4, -0.1, 0]))
    asymptote = gain * np.prod(1 - zeros) / np.prod(1 - poles[poles != 1]) / T
    assert asymptote == pytest.approx(3 * 2 / 4, rel=1e-13)


def test_matched_triangular_equals_foh_of_each_factor():
    def evaluate_foh(factor):
        return evaluate_system(scipy.signal.cont2discrete(([1], factor), 0.2, "foh")[:2], z)

    z = np.exp(1j * np.array([0.1, 1, 2]))
    den = np.poly1d([1, 0.1]) ** 3 * [1, 2, 5]
    result = cont2discrete(([1, 3], den.coeffs), 0.2, "matched_triangular", output="zpk")
    expected = evaluate_foh([1, 0.1]) ** 3 * evaluate_foh([1, 2, 5]) / evaluate_foh([1, 3])
    np.testing.assert_allclose(evaluate_system(result[:3], z), expected, rtol=1e-9)


def test_unscaled_impulse_equals_z_transform():
    for system in (([1], [1, 2]), (-2, 1, 1, 0)):
        result = cont2discrete(system, 0.1, "impulse", scale=False)
        actual = evaluate_system(result[:-1], [2.0])
        assert compute_relative_error(actual, 2 / (2 - np.exp(-0.2))) < 1e-14


@pytest.mark.filterwarnings("ignore::control_s2z.StabilityWarning")
@pytest.mark.parametrize("name", [name for name, method in s2z.methods().items() if method.order])
@ignore_ringing_warnings
def test_error_converges_at_declared_order(name):
    system, w = ([-3], [-1 + 1j, -1 - 1j], 2), 1.3
    if name == "gurova_georgiev":
        w = 8  # Its slope, 0.99998, dominates the error at low frequencies.
    if name == "matched_modified":
        system = ([], *system[1:])
    errors = [
        compute_relative_error(
            evaluate_system(cont2discrete(system, T, name)[:3], [np.exp(1j * w * T)]),
            evaluate_system(system, [1j * w]),
        )
        for T in (0.04, 0.02)
    ]
    assert np.log2(errors[0] / errors[1]) > s2z.methods()[name].order - 0.15


def test_zoh_accepts_output_delay_with_empty_input_delays():
    system = StateSpaceMatrices(-np.eye(1), np.eye(1), np.eye(1), np.zeros((1, 1)))
    _, B, C, _ = registry.bind_method("zoh", 1.0, {})[1].convert_matrices(system, (), [0.25])
    assert (C @ B).item() == pytest.approx(1 - np.exp(-0.75))
