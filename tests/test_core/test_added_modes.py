"""StabilityWarning for any mode that a method adds, regardless of the system's own modes."""

import numpy as np
import pytest
from scipy import signal

import control_s2z as s2z
from control_s2z._methods import registry
from control_s2z._methods.base import Scheme
from control_s2z._methods.holds import Hold
from control_s2z._systems import Factored
from control_s2z._utils import multiprecision as mp
from control_s2z._utils.exceptions import capture_warnings
from control_s2z.signal import cont2discrete, cont2discrete_batch
from tests.helpers.reference import expand_zpk, make_random_roots

UNSTABLE = [1], np.poly([1, -300])
IMPROPER = [75e-6, 1], [1]


@pytest.mark.parametrize("output", ["tf", "zpk", "ss"])
@pytest.mark.parametrize("form", [lambda *parts: parts, signal.tf2zpk, signal.tf2ss])
def test_stability_warning_counts_added_growing_modes(form, output):
    with pytest.warns(s2z.StabilityWarning, match="has 2 where the system has 1"):
        cont2discrete(form(*UNSTABLE), 0.01, "euler", output=output)
    cont2discrete(form(*UNSTABLE), 0.001, "euler", output=output)


@pytest.mark.parametrize("output", ["tf", "zpk", "ss"])
@pytest.mark.parametrize("method", ["tustin", "matched_nyquist"])
def test_improper_system_warns_of_undamped_mode(method, output):
    with pytest.warns(s2z.StabilityWarning, match="z = -1.*'backward_diff'") as warning_records:
        cont2discrete(IMPROPER, 1 / 48000, method, output=output)
    assert len(warning_records) == 1


@pytest.mark.parametrize("method", ["zoh", "euler", "matched"])
def test_improper_error_recommends_methods_without_ringing(method):
    with pytest.raises(ValueError, match="improper") as error_info:
        cont2discrete(IMPROPER, 1 / 48000, method)
    recommended_methods = str(error_info.value).split('"')[1::2]
    assert recommended_methods
    for name in recommended_methods:
        assert np.abs(cont2discrete(IMPROPER, 1 / 48000, name, output="zpk")[1]).max() < 0.2


def test_batch_stability_warning_names_index():
    for system in (UNSTABLE, signal.tf2ss(*UNSTABLE)):
        with pytest.warns(s2z.StabilityWarning, match=r"index 1 \(and at 1 more\)"):
            cont2discrete_batch(system, [0.001, 0.01, 0.002, 0.02], "euler")
    with pytest.warns(s2z.StabilityWarning, match=r"index 0 \(and at 1 more\).*z = -1"):
        cont2discrete_batch(IMPROPER, [1e-5, 2e-5], "tustin")


@pytest.mark.parametrize("seed", range(40))
def test_euler_warns_iff_pole_leaves_stability_region(seed):
    rng = np.random.default_rng(seed)
    frequency_scale = 10 ** rng.uniform(-4, 6)
    poles = np.array([*make_random_roots(rng, rng.integers(1, 5)), 0.5]) * frequency_scale
    T = 10 ** rng.uniform(-1.7, 0) / frequency_scale
    adds_unstable_mode = (np.abs(1 + poles * T)[poles.real < 0] > 1).any()
    polynomials = expand_zpk([], poles)
    for system in (polynomials, ([], poles, 1), signal.tf2ss(*polynomials)):
        for convert in (
            [cont2discrete] if len(system) == 3 else [cont2discrete, cont2discrete_batch]
        ):
            with capture_warnings() as warning_records:
                convert(system, T if convert is cont2discrete else [T / 1e3, T], "euler")
            assert (s2z.StabilityWarning in map(type, warning_records)) == adds_unstable_mode


def test_custom_method_is_checked_for_added_modes():
    class Doubling(Scheme):
        def convert_channel(self, system, delay):
            return Factored([], [[mp.ONE, -2 * mp.ONE]], mp.ONE)

    method = registry.add_method(registry.Method("doubling", "trial", Doubling, "", ""))
    try:
        assert method.stability == "conditional"
        with pytest.warns(s2z.StabilityWarning, match="made a stable system unstable"):
            s2z.c2d(([1], [1, 1]), 0.1, "doubling")
    finally:
        registry.remove_method(method)


def test_singular_matrix_error_names_cause(monkeypatch):
    monkeypatch.setattr(
        Hold, "convert_matrices", lambda *arguments: np.linalg.inv(np.zeros((2, 2)))
    )
    with pytest.raises(ValueError, match="singular or too ill-conditioned for this method"):
        s2z.c2d((-1, 1, 1, 0), 0.1)


@pytest.mark.parametrize("basis", ["physical", "rotated"])
def test_euler_computes_poles_of_large_system_only_if_norm_is_inconclusive(basis, monkeypatch):
    """The rod's poles lie in (−4, 0), so Euler's method is stable up to T = 0.5."""
    n = 501
    A = np.eye(n, k=1) - 2 * np.eye(n) + np.eye(n, k=-1)
    if basis == "rotated":
        reflection = np.eye(n) - 2 / n
        A = reflection @ A @ reflection
    system = A, np.eye(n, 1), np.eye(1, n), np.zeros((1, 1))
    with pytest.warns(s2z.StabilityWarning, match="made a stable system unstable"):
        cont2discrete(system, 0.501, "euler")
    monkeypatch.delattr("control_s2z._core.checks.compute_eigenvalues")
    np.testing.assert_allclose(cont2discrete(system, 0.3, "euler")[0], np.eye(n) + 0.3 * A)


def test_euler_warns_of_undamped_mode_in_large_system_of_norm_one():
    n = 501
    system = -np.eye(n), np.eye(n, 1), np.eye(1, n), np.zeros((1, 1))
    with pytest.warns(s2z.StabilityWarning, match="undamped mode, at z = -1"):
        cont2discrete(system, 2.0, "euler")
