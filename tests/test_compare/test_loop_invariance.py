"""A loop's metrics do not depend on the state basis, on hidden states or on units."""

import itertools
import math
from typing import NamedTuple

import control as ct
import numpy as np
import pytest
import scipy.linalg
import scipy.optimize
import scipy.signal
from hypothesis import given, settings
from hypothesis import strategies as st

import control_s2z as s2z
from control_s2z._methods.closed_loop import search
from tests.helpers import loops
from tests.helpers.loops import s
from tests.helpers.physical_models import (
    add_hidden_state,
    build_mass_chain,
    deterministic_settings,
    equivalent_realizations,
    physical_models,
    rotate_states,
    scale_time,
    thermal_networks,
)

approx = pytest.approx
LEAD = 4 * (s + 1) / (s + 8)
DOUBLE_INTEGRATOR = ct.ss([[0, 1], [0, 0]], [[0], [1]], [[1, 0]], 0)


class Loop(NamedTuple):
    controller: ct.StateSpace
    plant: ct.StateSpace
    T: float
    sensor: ct.StateSpace | None = None
    plant_delay: float = 0.0

    @property
    def options(self):
        return {"plant": self.plant, "sensor": self.sensor, "plant_delay": self.plant_delay}

    def compare(self, method="tustin"):
        return s2z.compare(self.controller, self.T, method, **self.options)


def compute_reference_margins(loop):
    """Return the phase margin and the sensitivity peak of the Tustin loop, from scipy alone.

    Each input is opened in turn. The dead time must be a whole number of periods.
    """
    measured = loop.plant if loop.sensor is None else loop.sensor * loop.plant
    K = scipy.signal.cont2discrete(ct.ssdata(loop.controller), loop.T, "bilinear")[:4]
    P = scipy.signal.cont2discrete(ct.ssdata(measured), loop.T)[:4]

    def evaluate_sensitivity(angles):
        z = np.exp(1j * np.atleast_1d(angles))[:, None, None]
        k, p = (C @ np.linalg.solve(z * np.eye(len(A)) - A, B) + D for A, B, C, D in (K, P))
        gain = k @ p / z ** round(loop.plant_delay / loop.T)
        return np.linalg.inv(np.eye(loop.plant.ninputs) + gain).diagonal(0, 1, 2)

    def evaluate_excess_gain(angle, index):
        return abs(1 / evaluate_sensitivity(angle)[0, index] - 1) - 1

    angles = np.geomspace(1e-3, math.pi, 8000)
    sensitivity, margins = evaluate_sensitivity(angles), []
    for k, index in np.argwhere(np.diff(np.abs(1 / sensitivity - 1) > 1, axis=0)):
        angle = scipy.optimize.brentq(evaluate_excess_gain, *angles[k : k + 2], args=(index,))
        margins.append(np.angle(1 - 1 / evaluate_sensitivity(angle)[0, index], deg=True))
    return min(margins, key=abs, default=math.inf), np.abs(sensitivity).max()


def assert_same_metrics(actual, expected):
    """Compare two rankings, within the stated accuracy of each metric."""
    for first, second in (actual.analog, expected.analog), (actual[0], expected[0]):
        for name in "gain_margin", "phase_margin", "sensitivity_peak":
            assert getattr(first, name) == approx(getattr(second, name), rel=1e-5)
        assert first.overshoot == approx(second.overshoot, rel=1e-3, abs=0.02)
        assert first.plant_tolerance == approx(second.plant_tolerance, abs=5e-5)
    assert actual[0].loop_error == approx(expected[0].loop_error, rel=1e-4)


def scale_units(system, inputs, outputs):
    """Multiply each input and output signal by its factor."""
    return np.diag(outputs) * system * np.diag(1 / np.array(inputs))


def build_pi_controller(gains, rate):
    identity = np.eye(len(gains))
    return ct.ss(0 * identity, identity, rate * gains, gains)


@st.composite
def siso_components(draw):
    """Draw a controller, a plant, and a frequency near their crossover."""
    plant = draw(physical_models | st.just(DOUBLE_INTEGRATOR))
    poles = plant.poles()
    if np.abs(poles).min() > 1e-5:
        rate = np.abs(poles.real).min() / 5
        return ct.ss(rate / plant.dcgain() / s), plant, rate
    # The sensor is at the actuator, and the crossover is far below the resonances.
    plant = ct.ss(plant.A, plant.B, np.eye(1, plant.nstates), 0)
    controller = 0.1 * (s + 0.2) / (s + 2) / abs(plant(0.1j) * 0.01)
    if draw(st.booleans()):
        controller *= 1 + 0.01 / s
    return ct.ss(controller), plant, 0.5


@st.composite
def mimo_components(draw):
    """Draw a square, tall, wide, triangular or uncoupled loop, and a frequency near crossover."""
    structure = draw(st.sampled_from(["thermal", "tall", "wide", "triangular", "uncoupled"]))
    if structure == "thermal":
        A = draw(thermal_networks()).A
        end_selector = np.eye(len(A))[[0, -1]]
        plant = ct.ss(A, end_selector.T / 50, end_selector, 0)
        rate = np.abs(np.linalg.eigvals(A)).min()
        return build_pi_controller(np.diag(1 / np.diag(plant.dcgain())), rate), plant, rate
    if structure in ("triangular", "uncoupled"):
        A = [[-1, 0.5 * (structure == "triangular"), 0], [0, 0, 1], [0, 0, -2]]
        plant = ct.ss(A, np.eye(3)[:, [0, 2]], np.eye(2, 3), 0)
        return ct.append(ct.ss(2 + 1 / s), ct.ss(LEAD)), plant, 2
    masses = [0.3, draw(st.sampled_from([0.1, 0.7]))]
    drive = build_mass_chain(masses, [draw(st.sampled_from([100, 1000]))], [1])
    if structure == "tall":
        return ct.ss(0, [[1, 0]], 0.02, [[0.2, 0.4]]), ct.ss(drive.A, drive.B, np.eye(2, 4), 0), 2
    plant = ct.ss(drive.A, np.eye(4)[:, [1, 3]] / masses, drive.C, 0)
    return np.array([[0.4], [0.2]]) * ct.ss(LEAD * (1 + 0.01 / s)), plant, 2


@st.composite
def equivalent_loops(draw, parts):
    """Draw a loop in its physical states, the same loop in another form, and its unit of time."""
    controller, plant, rate = draw(parts)
    T, sensor = 0.02 / rate, None
    if draw(st.booleans()):
        sensor = ct.append(*[ct.ss(-20 * rate, 20 * rate, 1, 0)] * plant.noutputs)
    loop = Loop(controller, plant, T, sensor, draw(st.sampled_from([0, 0, 2])) * T)
    time_unit = draw(st.sampled_from([1, 1e-3, 60]))
    inputs, outputs, measurements = (
        [draw(st.sampled_from([1, 1e-6, 1e-3, 60, 1e4])) for _ in range(count)]
        for count in (plant.ninputs, plant.noutputs, plant.noutputs)
    )

    def transform(system, *units):
        system = draw(equivalent_realizations(system))
        return scale_units(scale_time(system, time_unit), *units)

    equivalent = Loop(
        transform(controller, outputs if sensor is None else measurements, inputs),
        transform(plant, inputs, outputs),
        T / time_unit,
        None if sensor is None else transform(sensor, outputs, measurements),
        loop.plant_delay / time_unit,
    )
    return loop, equivalent, time_unit


def check_compare(case):
    loop, equivalent, _ = case
    ranking = equivalent.compare()
    assert_same_metrics(ranking, loop.compare())
    phase_margin, peak = compute_reference_margins(loop)
    assert ranking[0].phase_margin == approx(phase_margin, rel=1e-5)
    assert ranking[0].sensitivity_peak == approx(peak, rel=1e-3)


loop_pairs = equivalent_loops(siso_components() | mimo_components())


@settings(deterministic_settings, max_examples=10)
@given(loop_pairs)
def test_compare_is_invariant(case):
    check_compare(case)


@pytest.mark.slow
@settings(deterministic_settings, max_examples=100)
@given(loop_pairs)
def test_compare_is_invariant_in_many_loops(case):
    check_compare(case)


@settings(deterministic_settings, max_examples=4)
@given(loop_pairs)
def test_longest_period_is_invariant(case):
    loop, equivalent, time_unit = case
    expected, actual = (s2z.longest_period(x.controller, **x.options) for x in (loop, equivalent))
    assert actual * time_unit == approx(expected, rel=0.01)


@pytest.mark.slow
@settings(deterministic_settings, max_examples=20)
@given(loop_pairs)
def test_closed_loop_is_invariant(case):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(search, "_RANDOM_START_COUNT", 0)
        expected, actual = (loop.compare("closed_loop")[0] for loop in case[:2])
    assert actual.order == expected.order
    assert actual.loop_error == approx(expected.loop_error, rel=1e-2)


@settings(deterministic_settings, max_examples=5)
@given(st.data())
def test_compare_matches_reference_for_observer_with_bias_state(data):
    """The controller estimates position, velocity and a constant load, and cancels the load."""
    A, B, C = np.eye(3, k=1), np.eye(3)[:, [1]], np.eye(1, 3)
    observer_gain, feedback = np.array([[12], [48], [64]]), np.array([[1, 2, 1]])
    controller = ct.ss(A - B @ feedback - observer_gain @ C, observer_gain, feedback, 0)
    equivalent = Loop(
        data.draw(equivalent_realizations(controller)),
        data.draw(equivalent_realizations(ct.ss(A, B, C, 0))),
        0.05,
    )
    row = equivalent.compare()[0]
    expected = compute_reference_margins(Loop(controller, DOUBLE_INTEGRATOR, 0.05))
    assert (row.phase_margin, row.sensitivity_peak) == approx(expected, rel=1e-5)
    digital = ct.ss(*scipy.signal.cont2discrete(ct.ssdata(controller), 0.05, "bilinear"))
    error = loops.simulate_loop_error(controller, DOUBLE_INTEGRATOR, digital, 25, substep_count=2)
    assert row.loop_error == approx(error, rel=1e-4)


def test_two_mass_drive_margins_and_longest_period():
    plant = build_mass_chain([0.3, 0.7], [100], [0.2])
    row = s2z.compare(LEAD, 0.05, "tustin", plant=plant)[0]
    assert (row.phase_margin, 20 * math.log10(row.gain_margin)) == approx((31.7, 17.5), abs=0.05)
    assert s2z.longest_period(LEAD, plant, plant_delay=0.1) == approx(0.150, rel=0.01)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("masses", "spring", "damper"),
    list(itertools.product([[0.3, 0.7], [0.5, 0.5], [1, 2]], [50, 100, 1000], [0.2, 0.5, 1])),
)
def test_two_mass_drive_phase_margin_matches_reference(masses, spring, damper):
    loop = Loop(ct.ss(LEAD), build_mass_chain(masses, [spring], [damper]), 0.05)
    assert loop.compare()[0].phase_margin == approx(compute_reference_margins(loop)[0], rel=1e-6)


@pytest.mark.parametrize("angles", [(25, 35), (45, 90), (90, 90)])
@pytest.mark.parametrize(
    "plant",
    [
        add_hidden_state(DOUBLE_INTEGRATOR, 0, observable=True),
        ct.ss(np.eye(3, k=1), [[0], [0], [1]], [[0, 1, 0]], 0),
    ],
    ids=["sensor bias", "triple integrator"],
)
def test_compare_removes_hidden_integrator_of_rotated_plant(plant, angles):
    rotated = rotate_states(plant, [(0, 1, angles[0]), (1, 2, angles[1])])
    loop = Loop(ct.ss(LEAD), DOUBLE_INTEGRATOR, 0.05)
    ranking = loop._replace(plant=rotated).compare()
    assert ranking[0].phase_margin == approx(31.7, abs=0.05)
    assert_same_metrics(ranking, loop.compare())


@pytest.mark.parametrize("unit", [1e-3, 1000])
def test_state_feedback_metrics_are_invariant_to_output_unit(unit):
    first, second = (
        Loop(
            ct.ss([], [], [], [[100 / g, 14]]),
            ct.ss(DOUBLE_INTEGRATOR.A, DOUBLE_INTEGRATOR.B, np.diag([g, 1]), 0),
            0.01,
        )
        for g in (1, unit)
    )
    ranking = second.compare()
    assert_same_metrics(ranking, first.compare())
    assert ranking[0].sensitivity_peak == approx(compute_reference_margins(first)[1], rel=1e-5)
    error = loops.simulate_loop_error(
        first.controller, first.plant, ct.ss(first.controller, dt=0.01), 4
    )
    assert ranking[0].loop_error == approx(error, rel=1e-6)
    periods = [s2z.longest_period(loop.controller, loop.plant) for loop in (first, second)]
    assert periods[1] == approx(periods[0], rel=1e-9)


def test_closed_loop_preserves_integrator_driven_by_one_input():
    drive = build_mass_chain([0.3, 0.1], [100], [1])
    plant = ct.ss(drive.A, drive.B, np.eye(2, 4), 0)
    controller = ct.ss(0, [[1, 0]], 0.02, [[0.2, 0.4]])
    hidden = add_hidden_state(controller, 0, observable=False)
    result = s2z.c2d(rotate_states(hidden, [(0, 1, 25)]), 0.01, "closed_loop", plant=plant)
    assert result.poles() == approx([1])
    assert (result.C @ result.B)[0] == approx([0.02 * 0.01, 0], abs=1e-12)


def test_loop_error_of_uncoupled_loops_is_root_mean_square():
    pairs = loops.LEAD, loops.PID
    controller, plant = (ct.append(*map(ct.ss, parts)) for parts in zip(*pairs, strict=True))
    errors = [s2z.compare(K, 0.05, "tustin", plant=P)[0].loop_error for K, P in pairs]
    row = Loop(controller, plant, 0.05).compare()[0]
    assert row.loop_error**2 == approx(np.mean(np.square(errors)))


@pytest.mark.parametrize("function", ["inv", "solve"])
def test_singular_matrix_raises_ill_conditioned_error(function, monkeypatch):
    def raise_singular(*_):
        raise np.linalg.LinAlgError("Singular matrix")

    monkeypatch.setattr(np.linalg, function, raise_singular)
    K, P = loops.COUPLED
    with pytest.raises(ValueError, match="ill-conditioned"):
        s2z.compare(K, 0.1, "zoh", plant=P)
    with pytest.raises(ValueError, match="ill-conditioned"):
        s2z.longest_period(K, P, "zoh")
    with pytest.raises(ValueError, match="ill-conditioned"):
        s2z.c2d(K, 0.1, "closed_loop", plant=P)
