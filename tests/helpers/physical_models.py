"""Physical models with round parameters, and transformations that keep their behaviour.

Each model is a single-input, single-output `control.StateSpace` in its physical states.
"""

import control as ct
import numpy as np
import scipy.linalg
from hypothesis import settings
from hypothesis import strategies as st

deterministic_settings = settings(derandomize=True, database=None, deadline=None, max_examples=25)
"""The settings of a quick, repeatable property test."""


def _build_laplacian(links):
    """Return the matrix of a chain in which links[k] joins the nodes k and k + 1."""
    incidence = np.diff(np.eye(len(links) + 1), axis=0)
    return incidence.T @ np.diag(links) @ incidence


def build_mass_chain(masses, springs, dampers, output_index=0):
    """Return a free chain from the force on mass 0 to a position. The states are x0, v0, x1, ..."""
    inverse_mass, count = np.diag(1 / np.array(masses, float)), len(masses)
    A = np.zeros((2 * count, 2 * count))
    A[::2, 1::2] = np.eye(count)
    A[1::2, ::2] = -inverse_mass @ _build_laplacian(springs)
    A[1::2, 1::2] = -inverse_mass @ _build_laplacian(dampers)
    identity = np.eye(2 * count)
    return ct.ss(A, identity[:, [1]] / masses[0], identity[[2 * output_index]], 0)


def build_rlc_ladder(resistances, inductances, capacitances, load):
    """Return series RL and shunt C stages, from the source voltage to the voltage of the load."""
    state_count = 2 * len(resistances)
    storage = np.ravel([inductances, capacitances], order="F")
    losses = np.ravel([resistances, np.zeros(len(resistances))], order="F")
    losses[-1] = 1 / load
    A = np.eye(state_count, k=-1) - np.eye(state_count, k=1) - np.diag(losses)
    identity = np.eye(state_count)
    return ct.ss(A / storage[:, None], identity[:, [0]] / storage[0], identity[[-1]], 0)


def build_thermal_network(capacities, conductances, ambient_conductance, output_index=-1):
    """Return a chain of bodies, from the heat flow into the first to a temperature."""
    conductance, identity = _build_laplacian(conductances), np.eye(len(capacities))
    conductance[-1, -1] += ambient_conductance
    A = -conductance / np.array(capacities)[:, None]
    return ct.ss(A, identity[:, [0]] / capacities[0], identity[[output_index]], 0)


def add_hidden_state(system, pole, *, observable):
    """Add a mode that is only observable, such as a sensor bias, or else only controllable."""
    B = np.vstack([system.B, np.full((1, system.ninputs), float(not observable))])
    C = np.hstack([system.C, np.full((system.noutputs, 1), float(observable))])
    return ct.ss(scipy.linalg.block_diag(system.A, pole), B, C, system.D)


def rotate_states(system, rotations):
    """Apply a Givens rotation for each (first state, second state, angle in degrees)."""
    basis = np.eye(system.nstates)
    for i, j, degrees in rotations:
        cosine, sine = np.cos(np.radians(degrees)), np.sin(np.radians(degrees))
        basis[[i, j]] = np.array([[cosine, -sine], [sine, cosine]]) @ basis[[i, j]]
    return ct.ss(basis @ system.A @ basis.T, basis @ system.B, system.C @ basis.T, system.D)


def scale_states(system, factors):
    """Multiply each state by its factor, as a change of its unit does."""
    column = np.array(factors, float)[:, None]
    return ct.ss(system.A * column / column.T, system.B * column, system.C / column.T, system.D)


def scale_time(system, unit):
    """Return the system with time measured in `unit` seconds. A period T becomes T/unit."""
    return ct.ss(system.A * unit, system.B * unit, system.C, system.D)


def _draw_values(draw, choices, count):
    return [draw(st.sampled_from(choices)) for _ in range(count)]


@st.composite
def mass_chains(draw):
    count = draw(st.integers(2, 3))
    return build_mass_chain(
        _draw_values(draw, [0.1, 0.3, 0.5, 0.7, 1, 2], count),
        _draw_values(draw, [50, 100, 200, 1000], count - 1),
        _draw_values(draw, [0.1, 0.2, 0.5, 1], count - 1),
        draw(st.integers(0, count - 1)),
    )


@st.composite
def rlc_ladders(draw):
    count = draw(st.integers(1, 3))
    return build_rlc_ladder(
        _draw_values(draw, [0.1, 1, 4.7], count),
        _draw_values(draw, [1e-4, 1e-3, 2.2e-3], count),
        _draw_values(draw, [1e-6, 4.7e-6, 1e-4], count),
        draw(st.sampled_from([10, 50, 220])),
    )


@st.composite
def thermal_networks(draw):
    count = draw(st.integers(2, 4))
    return build_thermal_network(
        _draw_values(draw, [10, 50, 200, 1000], count),
        _draw_values(draw, [0.5, 2, 10], count - 1),
        draw(st.sampled_from([0.1, 0.5, 1])),
        draw(st.integers(0, count - 1)),
    )


physical_models = st.one_of(mass_chains(), rlc_ladders(), thermal_networks())


@st.composite
def equivalent_realizations(draw, system):
    """Draw the same transfer function with hidden states, in another basis and other units."""
    max_frequency = np.abs(system.poles()).max() or 1.0
    for _ in range(draw(st.integers(0, 2))):
        pole = max_frequency * draw(st.sampled_from([0, -0.1, -2]))
        system = add_hidden_state(system, pole, observable=draw(st.booleans()))
    angles = _draw_values(draw, [0, 25, 35, 45, 60], system.nstates - 1)
    system = rotate_states(system, [(k, k + 1, angle) for k, angle in enumerate(angles)])
    return scale_states(system, _draw_values(draw, [1, 1e-3, 60, 1e3], system.nstates))
