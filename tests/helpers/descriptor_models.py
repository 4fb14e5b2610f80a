"""Physical descriptor models with round parameters, and equivalent forms of them."""

from typing import NamedTuple

import mpmath
import numpy as np
import scipy.linalg
from hypothesis import strategies as st


class Descriptor(NamedTuple):
    A: np.ndarray
    B: np.ndarray
    C: np.ndarray
    D: np.ndarray
    E: np.ndarray


def build_circuit(elements, output_node):
    """Return the modified nodal analysis of a circuit with a voltage source at node 1.

    Each element is (kind, node, node, value), where the kind is "R", "L" or "C". Node 0 is ground.
    """
    node_count = max(max(element[1:3]) for element in elements)
    size = node_count + sum(element[0] == "L" for element in elements) + 1
    A, E = np.zeros((size, size)), np.zeros((size, size))
    identity, branch = np.eye(size), node_count
    nodes = np.vstack([np.zeros(size), identity])
    for kind, first, second, value in elements:
        incidence = nodes[first] - nodes[second]
        if kind == "R":
            A -= np.outer(incidence, incidence) / value
        elif kind == "C":
            E += np.outer(incidence, incidence) * value
        else:
            A += np.outer(identity[branch], incidence) - np.outer(incidence, identity[branch])
            E[branch, branch], branch = value, branch + 1
    A[0, -1], A[-1, 0] = 1, -1
    return Descriptor(A, identity[:, [-1]], nodes[[output_node]], np.zeros((1, 1)), E)


def build_series_chain(elements, load):
    """Return (kind, value) elements in series, from the source voltage to that of the load."""
    last = len(elements) + 1
    chain = [(kind, k, k + 1, value) for k, (kind, value) in enumerate(elements, 1)]
    return build_circuit([*chain, ("R", last, 0, load)], last)


def evaluate_descriptor(model, points):
    """Return C(sE − A)⁻¹B + D of a single-input, single-output model, computed with 50 digits."""
    with mpmath.workdps(50):
        A, B, C, D, E = (mpmath.matrix(part.tolist()) for part in model)
        return np.array([complex((C * mpmath.lu_solve(E * s - A, B) + D)[0]) for s in points])


_ELEMENT_VALUES = {
    "R": st.sampled_from([0.1, 1, 4.7, 10, 220, 1000]),
    "L": st.sampled_from([1e-6, 4.7e-5, 1e-3, 2.2e-3]),
    "C": st.sampled_from([1e-8, 1e-6, 4.7e-6, 1e-4]),
}


# Each strategy gives a model, its number of finite poles, and a frequency among them.
@st.composite
def series_chains(draw):
    kinds = draw(st.lists(st.sampled_from("RLC"), min_size=2, max_size=6))
    model = build_series_chain(
        [(kind, draw(_ELEMENT_VALUES[kind])) for kind in kinds], draw(_ELEMENT_VALUES["R"])
    )
    return model, ("L" in kinds) + kinds.count("C"), 1e5


@st.composite
def ladder_circuits(draw):
    count, elements = draw(st.integers(1, 3)), []
    for node in range(1, 2 * count, 2):
        elements += [("R", node, node + 1), ("L", node + 1, node + 2), ("C", node + 2, 0)]
    elements = [
        (*part, draw(_ELEMENT_VALUES[part[0]])) for part in [*elements, ("R", 2 * count + 1, 0)]
    ]
    return build_circuit(elements, 2 * count + 1), 2 * count, 1e4


@st.composite
def lcl_filters(draw):
    """Draw an LCL filter with winding and damping resistances, into a grid impedance and a load."""
    elements = [("L", 1, 2), ("R", 2, 3), ("R", 3, 4), ("C", 4, 0), ("L", 3, 5), ("R", 5, 6)]
    elements += [("R", 6, 7), ("L", 7, 8), ("R", 8, 0)]
    elements = [(*part, draw(_ELEMENT_VALUES[part[0]])) for part in elements]
    return build_circuit(elements, draw(st.sampled_from([3, 6, 8]))), 3, 1e4


@st.composite
def constrained_mass_chains(draw):
    """Draw masses on springs, two of which are joined by a lever. The index is 3."""
    count = draw(st.integers(2, 4))
    masses = [draw(st.sampled_from([0.1, 0.3, 0.7, 2])) for _ in range(count)]
    springs = [draw(st.sampled_from([50, 100, 1000])) for _ in range(count)]
    incidence, identity = np.eye(count) - np.eye(count, k=-1), np.eye(2 * count + 1)
    stiffness = incidence.T @ np.diag(springs) @ incidence
    lever = np.eye(count)[-1] - draw(st.sampled_from([1, 0.7, -3])) * np.eye(count)[-2]
    A = np.eye(2 * count + 1, k=count)
    A[count:-1] = np.column_stack([-stiffness, -0.002 * stiffness, -lever])
    A[-1, :count] = lever
    E = np.diag([1] * count + masses + [0])
    C = identity[[draw(st.integers(0, 2 * count - 1))]]
    return Descriptor(A, identity[:, [count]], C, np.zeros((1, 1)), E), 2 * count - 2, 10


@st.composite
def layered_walls(draw):
    """Draw a wall of layers, in which the surface nodes have no heat capacity."""
    capacities = [0, *draw(st.lists(st.sampled_from([0, 10, 200, 1000]), max_size=4)), 50, 0]
    count = len(capacities)
    conductances = [draw(st.sampled_from([0.3, 2, 10])) for _ in range(count)]
    incidence, identity = np.eye(count) - np.eye(count, k=1), np.eye(count)
    A = -incidence.T @ np.diag(conductances) @ incidence
    C = identity[[draw(st.integers(0, count - 1))]]
    model = Descriptor(A, identity[:, [0]], C, np.zeros((1, 1)), np.diag(capacities) * 1.0)
    return model, np.count_nonzero(capacities), 0.01


@st.composite
def bias_observers(draw):
    """Draw an observer of a position, a speed and a force bias, with an algebraic innovation."""
    rate = draw(st.sampled_from([2, 10, 30]))
    A = np.array(
        [[0, 1, 0, 3 * rate], [0, 0, 1, 3 * rate**2], [0, 0, 0, rate**3], [-1, 0, 0, -1.0]]
    )
    C = np.eye(4)[[draw(st.integers(0, 3))]]
    return Descriptor(A, np.eye(4)[:, [3]], C, np.zeros((1, 1)), np.diag([1.0, 1, 1, 0])), 3, rate


descriptor_models = st.one_of(
    series_chains(),
    ladder_circuits(),
    lcl_filters(),
    constrained_mass_chains(),
    layered_walls(),
    bias_observers(),
)


def add_hidden_variable(model, pole, *, observable):
    """Add a mode that is only observable or only controllable."""
    A, B, C, D, E = model
    B, C = np.vstack([B, [float(not observable)]]), np.hstack([C, [[float(observable)]]])
    scale = np.abs(E).max() or 1.0
    return Descriptor(
        scipy.linalg.block_diag(A, pole * scale), B, C, D, scipy.linalg.block_diag(E, scale)
    )


def transform_model(model, left, right):
    """Combine the equations by `left`, and substitute right·x for the variables."""
    A, B, C, D, E = model
    return Descriptor(left @ A @ right, left @ B, C @ right, D, left @ E @ right)


@st.composite
def rotation_matrices(draw, size):
    """Draw a product of Givens rotations of neighbouring variables."""
    basis = np.eye(size)
    for k in range(size - 1):
        angle = np.radians(draw(st.sampled_from([0, 25, 35, 45, 60])))
        cosine, sine = np.cos(angle), np.sin(angle)
        basis[k : k + 2] = np.array([[cosine, -sine], [sine, cosine]]) @ basis[k : k + 2]
    return basis


def scaling_matrices(size):
    factors = st.sampled_from([1, 1e-9, 1e-3, 60, 1e3, 1e6])
    return st.lists(factors, min_size=size, max_size=size).map(np.diag)
