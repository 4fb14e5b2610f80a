"""`from_descriptor`."""

import itertools
import tracemalloc
from pathlib import Path

import control as ct
import numpy as np
import pytest
import scipy.io
import scipy.linalg
import scipy.sparse
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.stats import ortho_group

import control_s2z as s2z
from control_s2z._io import descriptor
from tests.helpers.descriptor_models import (
    Descriptor,
    add_hidden_variable,
    build_series_chain,
    descriptor_models,
    evaluate_descriptor,
    rotation_matrices,
    scaling_matrices,
    transform_model,
)
from tests.helpers.physical_models import deterministic_settings

MNA1 = Path(__file__).parents[3] / "shared" / "cases" / "files" / "mna1.mat"


def test_from_descriptor_invertible_e_preserves_states():
    E, A = np.diag([2.0, 1e-12]), np.array([[-1.0, 3], [1, -2]])
    G = s2z.from_descriptor(scipy.sparse.csc_array(A), [[1], [0]], [[0, 1]], None, E)
    assert np.array([[-0.5, 1.5], [1e12, -2e12]]) == pytest.approx(G.A, rel=1e-15)
    assert (G.B.tolist(), G.C.tolist(), G.dt) == ([[0.5], [0]], [[0, 1]], 0)


def test_from_descriptor_badly_scaled_diagonal_e_preserves_states():
    G = s2z.from_descriptor([[-1, 1], [1, -2]], [[0], [1]], [[1, 0]], 0, np.diag([1e3, 1e-15]))
    np.testing.assert_allclose(G.A, [[-1e-3, 1e-3], [1e15, -2e15]], rtol=1e-15)


def make_random_descriptor(rng, finite_order, chain_lengths, improper=False):
    """Return a Weierstrass form with these nilpotent chains, in a random basis."""
    N = scipy.linalg.block_diag(*(np.eye(length, k=1) for length in chain_lengths))
    F = rng.normal(size=(finite_order, finite_order)) - 3 * np.eye(finite_order)
    B, C = rng.normal(size=(finite_order + len(N), 2)), rng.normal(size=(2, finite_order + len(N)))
    if not improper:
        B[finite_order:][N.any(axis=0)] = 0
    E = scipy.linalg.block_diag(np.eye(finite_order), N)
    A = scipy.linalg.block_diag(F, np.eye(len(N)))
    U, V = (ortho_group.rvs(len(A), random_state=rng) for _ in "UV")
    exact = ct.ss(F, B[:finite_order], C[:, :finite_order], -C[:, finite_order:] @ B[finite_order:])
    return (U @ A @ V, U @ B, C @ V, np.zeros((2, 2)), U @ E @ V), exact


@pytest.mark.parametrize("chain_lengths", [[1], [1, 1, 1], [2], [2, 1], [3], [3, 2, 1]])
@pytest.mark.parametrize("seed", range(5))
def test_from_descriptor_removes_algebraic_part(chain_lengths, seed):
    model, exact = make_random_descriptor(np.random.default_rng(seed), 4, chain_lengths)
    G = s2z.from_descriptor(*model)
    assert G.nstates == 4
    for s in (0, 1j, 30j):
        assert G(s) == pytest.approx(exact(s), rel=1e-9)


@pytest.mark.parametrize("chain_lengths", [[2], [3, 1]])
def test_from_descriptor_rejects_improper_model(chain_lengths):
    model, _ = make_random_descriptor(np.random.default_rng(1), 3, chain_lengths, improper=True)
    with pytest.raises(ValueError, match="improper"):
        s2z.from_descriptor(*model)


def test_from_descriptor_badly_scaled_circuit():
    """Nodal analysis of a source, 1 kΩ, 1 pF, 1 mH and 50 Ω: v1, v2, iL and the input current."""
    R, Cap, L, load = 1e3, 1e-12, 1e-3, 50
    E = np.diag([0, Cap, L, 0])
    A = [[-1 / R, 1 / R, 0, 1], [1 / R, -1 / R, -1, 0], [0, 1, -load, 0], [-1, 0, 0, 0]]
    G = s2z.from_descriptor(A, [[0], [0], [0], [1]], [[0, 0, load, 0]], 0, E)
    assert G.nstates == 2
    for s in (0, 1e6j, 1e10j):
        assert G(s) == pytest.approx(load / ((1 + s * R * Cap) * (s * L + load) + R), rel=1e-10)


def test_from_descriptor_index_three_mechanical_system():
    """Masses of 1 and 2 kg are tied together, with a spring of 5 N/m and a damper of 1 N·s/m."""
    E = np.diag([1.0, 1, 1, 2, 0])
    A = [[0, 0, 1, 0, 0], [0, 0, 0, 1, 0], [-5, 0, -1, 0, 1], [0, 0, 0, 0, -1], [1, -1, 0, 0, 0]]
    G = s2z.from_descriptor(A, [[0], [0], [0], [1], [0]], [[1, 0, 0, 0, 0]], 0, E)
    assert G.nstates == 2
    assert G(2j) == pytest.approx(1 / (3 * (2j) ** 2 + 2j + 5), rel=1e-13)


def test_from_descriptor_algebraic_model_is_static_gain():
    G = s2z.from_descriptor([[-2]], [[1]], [[3]], [[1]], [[0]])
    assert (G.nstates, G.D.item()) == (0, 2.5)


@pytest.mark.parametrize(
    ("A", "E", "message"),
    [
        ([[1, 0], [0, 0]], [[1, 0], [0, 0]], "singular"),
        ([[1, 2], [2, 4]], [[1, 1], [2, 2]], "singular"),
        ([[1, 0], [0, 1]], [[1]], "E must have the shape of A"),
        ([[1, 0], [0, 1]], [[1, 0], [0, np.nan]], "finite"),
    ],
)
def test_from_descriptor_rejects_invalid_input(A, E, message):
    with pytest.raises(ValueError, match=message):
        s2z.from_descriptor(A, [[1], [1]], [[1, 1]], 0, E)


@pytest.mark.parametrize(("L", "R", "C"), [(1e-3, 1e6, 1e-3), (1e-9, 1e3, 1e-6), (1e-6, 1e6, 1e-6)])
def test_from_descriptor_rejects_small_series_inductance(L, R, C):
    A = [[0, 0, -1], [0, -1 / R, 1], [1, -1, 0]]
    with pytest.raises(ValueError, match=f"{L:.3g}·s"):
        s2z.from_descriptor(A, [[1], [0], [0]], [[1, 0, 0]], 0, np.diag([0, C, L]))


def build_constrained_pencil(M, K, g):
    """M·q'' + 1e-5·K·q' + K·q + gᵀ·λ = f and g·q = 0, with the states q, q' and λ."""
    n, Z = len(M), np.zeros
    A = np.block([[Z((n, n)), np.eye(n), Z((n, 1))], [-K, -1e-5 * K, -g.T], [g, Z((1, n + 1))]])
    return A, scipy.linalg.block_diag(np.eye(n), M, 0)


@pytest.mark.parametrize(("m", "k"), [(1e3, 1e9), (1, 1e5), (1, 1e6), (100, 2e6), (1e-9, 1)])
def test_from_descriptor_lever_in_any_units(m, k):
    M, K = m * np.array([[4, 1], [1, 4]]) / 6, k * np.array([[2, -1], [-1, 2]])
    A, E = build_constrained_pencil(M, K, np.array([[1, -0.7]]))
    shape, identity = np.array([0.7, 1]), np.eye(5)
    G, s = s2z.from_descriptor(A, identity[:, [2]], identity[[1]], 0, E), 1j * np.sqrt(k / m)
    assert G.nstates == 2
    expected = 0.7 / (shape @ (M * s * s + K * (1 + 1e-5 * s)) @ shape)
    assert G(s) == pytest.approx(expected, rel=1e-11, abs=0)


def test_from_descriptor_channel_zero_by_symmetry():
    K = 1e9 * scipy.linalg.toeplitz([2, -1, 0])
    A, E = build_constrained_pencil(1e3 * np.eye(3), K, np.array([[1, 0, -1]]))
    G = s2z.from_descriptor(A, -np.eye(7)[:, [6]], np.eye(7)[:3], 0, E)
    assert G.dcgain().ravel() == pytest.approx([0.5, 0, -0.5], abs=1e-14)


def test_from_descriptor_keeps_small_capacitor_with_large_one():
    """A source behind 50 Ω drives 10 mF in series with 0.1 pF and 1 kΩ in parallel."""
    large, small = 2.0**-7, 2.0**-43
    E = scipy.linalg.block_diag(0, [[large, -large], [-large, large + small]], 0)
    A = [[-0.02, 0.02, 0, 1], [0.02, -0.02, 0, 0], [0, 0, -1e-3, 0], [-1, 0, 0, 0]]
    G, s = s2z.from_descriptor(A, [[0], [0], [0], [1]], [[0, 0, 1, 0]], 0, E), 1e11j
    assert G.nstates == 2
    assert G(s) == pytest.approx(1 / (1 + (50 + 1 / (s * large)) * (1e-3 + s * small)), rel=1e-4)


CHAIN = build_series_chain([("L", 1e-6), ("R", 4.7), ("R", 220), ("L", 1e-3)], 10)


def test_from_descriptor_series_inductors_have_one_pole():
    G = s2z.from_descriptor(*CHAIN)
    assert G.poles() == pytest.approx([-234.7 / 1.001e-3], rel=1e-12)
    assert G.dcgain() == pytest.approx(10 / 234.7, rel=1e-12)


def test_from_descriptor_inductor_chains_have_one_pole():
    for L1, R1, R2, L2 in itertools.product(
        [1e-6, 1e-3], [0.1, 4.7, 33], [1, 220, 4700], [2.2e-6, 1e-3]
    ):
        model = build_series_chain([("L", L1), ("R", R1), ("R", R2), ("L", L2)], 10)
        G = s2z.from_descriptor(*model)
        assert G.poles() == pytest.approx([-(R1 + R2 + 10) / (L1 + L2)], rel=1e-10)
        assert G.dcgain() == pytest.approx(10 / (R1 + R2 + 10), rel=1e-10)


@pytest.mark.skipif(not MNA1.exists(), reason="the external benchmark files are not available")
def test_from_descriptor_mna1_matches_lu_factorization():
    variables = scipy.io.loadmat(MNA1, spmatrix=False)
    A, E, B = (variables[name].toarray() for name in "AEB")
    B = B[:, [4]].astype(float)
    G = s2z.from_descriptor(A, B, B.T, 0, E)
    assert G.poles().real.max() < 0
    for s in 1j * np.logspace(0, 14, 8):
        expected = (B.T @ np.linalg.solve(s * E - A, B)).item()
        assert G(s) == pytest.approx(expected, rel=1e-7, abs=0)


@pytest.mark.parametrize("algebraic", [slice(1), slice(None, None, 2)])
def test_from_descriptor_peak_memory_is_below_15_dense_matrices(algebraic):
    n, rng = 300, np.random.default_rng(0)
    capacities = np.ones(n)
    capacities[algebraic] = 0
    U = ortho_group.rvs(n, random_state=rng)
    A = U @ (np.eye(n, k=1) + np.eye(n, k=-1) - 2 * np.eye(n)) @ U.T
    A, E = scipy.sparse.csc_array(A), scipy.sparse.csc_array(U * capacities @ U.T)
    s2z.from_descriptor(*CHAIN)  # Imports are not part of the measurement.
    tracemalloc.start()
    try:
        G = s2z.from_descriptor(A, U[:, [1]], U.T[[5]], 0, E)
        peak_bytes = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert G.nstates == capacities.sum()
    assert peak_bytes < 15 * 8 * n * n


def test_from_descriptor_rejects_inaccurate_reduction(monkeypatch):
    reduce_descriptor = descriptor.reduce_descriptor

    def add_spurious_pole(*arguments):
        (A, B, C, D), powers = result = reduce_descriptor(*arguments)
        A, B, C = scipy.linalg.block_diag(A, 1e24), np.vstack([B, 1]), np.hstack([0.6 * C, [[1]]])
        return type(result[0])(A, B, C, D), powers

    monkeypatch.setattr(descriptor, "reduce_descriptor", add_spurious_pole)
    with pytest.raises(ValueError, match=r"too ill-conditioned.*differs by 0\.4"):
        s2z.from_descriptor(*CHAIN)


def test_from_descriptor_preserves_exact_integrator():
    incidence = np.diff(np.eye(4), axis=0)
    A = -incidence.T @ np.diag([0.3, 10, 0.7]) @ incidence
    G = s2z.from_descriptor(A, np.eye(4, 1), np.eye(4)[[3]], 0, np.diag([0, 0, 50, 0]))
    assert G.A.tolist() == [[0]]
    assert (G.C @ G.B).item() == pytest.approx(1 / 50, rel=1e-13)


def assert_same_system(model, order, rate, equivalent, time_unit=1.0, gain=1.0):
    points = 1j * rate * np.array([0.011, 1.1, 31])
    expected = gain * evaluate_descriptor(model, points)
    G = s2z.from_descriptor(*equivalent)
    assert G.nstates == order
    assert np.abs(G(points * time_unit) - expected).max() <= 1e-7 * np.abs(expected).max()


@settings(deterministic_settings, max_examples=40)
@given(descriptor_models, st.data())
def test_from_descriptor_is_invariant_to_units_and_hidden_variables(case, data):
    model, order, rate = case
    equivalent = model
    for factor in data.draw(st.lists(st.sampled_from([0, -0.1, -2]), max_size=2)):
        observable, order = data.draw(st.booleans()), order + 1
        equivalent = add_hidden_variable(equivalent, factor * rate, observable=observable)
    left, right = (data.draw(scaling_matrices(len(equivalent.A))) for _ in range(2))
    A, B, C, D, E = transform_model(equivalent, left, right)
    time_unit, input_unit, output_unit = data.draw(scaling_matrices(3)).diagonal()
    equivalent = A, B * input_unit, C * output_unit, D, E / time_unit
    assert_same_system(model, order, rate, equivalent, time_unit, input_unit * output_unit)


@settings(deterministic_settings, max_examples=40)
@given(descriptor_models, st.data())
def test_from_descriptor_is_invariant_to_basis(case, data):
    model, order, rate = case
    left, right = (data.draw(rotation_matrices(len(model.A))) for _ in range(2))
    assert_same_system(model, order, rate, transform_model(model, left, right.T))


def test_from_descriptor_rotated_floating_capacitor():
    """The rotation by 45° leaves rounding residue in place of a zero row of E."""
    model = build_series_chain([("R", 4.7), ("C", 1e-6)], 10)
    cosine, sine = np.cos(np.pi / 4), np.sin(np.pi / 4)
    Q = scipy.linalg.block_diag(1, [[cosine, -sine], [sine, cosine]], 1)
    G = s2z.from_descriptor(*transform_model(model, Q, Q.T))
    assert G.poles() == pytest.approx([-1 / 14.7e-6], rel=1e-12)
    assert G.D.item() == pytest.approx(10 / 14.7, rel=1e-12)


def test_from_descriptor_keeps_entries_small_by_units():
    conductances = np.array([[10, -10, 0], [-10, 12, -2], [0, -2, 4]])
    model = Descriptor(-conductances, np.eye(3, 1), np.eye(1, 3), 0, np.diag([0, 50, 0]))
    left, right = np.diag([1e-9, 1, 60]), np.diag([1e6, 1e-9, 1e6])
    G = s2z.from_descriptor(*transform_model(model, left, right))
    assert G.poles() == pytest.approx([-1 / 50], rel=1e-12)
    assert G.dcgain() == pytest.approx(1.1, rel=1e-12)
