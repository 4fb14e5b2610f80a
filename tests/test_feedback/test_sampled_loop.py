"""The sampled loop with a fixed digital controller: its loop error and gradient."""

import control as ct
import numpy as np
import pytest

import control_s2z as s2z
from conformance._reference.loop import LoopPlant as ReferencePlant
from conformance._reference.loop import ReferenceLoop
from conformance._reference.polynomials import Rational, to_poly
from control_s2z._feedback.analog import AnalogLoop
from control_s2z._feedback.loop_error import DigitalLoop, SampledLoop
from control_s2z._feedback.plant import Plant
from control_s2z._interop import parse_system
from control_s2z._systems import StateSpaceMatrices
from tests.helpers.loops import (
    COUPLED,
    FEEDTHROUGH,
    INVERSE_RESPONSE,
    KATZ,
    LEAD,
    PID,
    RATTAN,
    UNSTABLE,
    s,
)


def close_loop(loop, Kd, latency=0.0, load_weight=0.5, plant_delay=0):
    K, P = map(parse_system, loop)
    sampled = SampledLoop(
        AnalogLoop(K, Plant.from_systems(P, None, plant_delay)), Kd.dt, latency, load_weight
    )
    return sampled.close_loop(parse_system(ct.ss(Kd)))


def to_rational(G):
    return Rational.from_polynomials(
        to_poly(G.num[0][0].astype(float)), to_poly(G.den[0][0].astype(float))
    )


def test_loop_error_matches_published_value():
    """Rattan's example, with the controller that the DirectSD toolbox prints."""
    num = 4.0371 * np.polymul(np.poly([0, 0.9608, 0.9083]), [1, -0.0708, 0.07494])
    den = np.poly([-0.04358, 0.009759, -0.4438, 0.7342, 0.9559])
    loop = close_loop(RATTAN, ct.tf(num, den, 0.04), latency=0.01, load_weight=0)
    integral = loop.loop_error**2 * loop.sampled.analog.energies[0]
    assert integral == pytest.approx(7.0676e-7, rel=1e-5)


@pytest.mark.parametrize(
    ("loop", "T", "periods"),
    [
        (KATZ, 0.03, 0),
        (PID, 0.1, 2.3),
        (UNSTABLE, 0.05, 1),
        (LEAD, 1e-3, 0.5),
    ],
)
def test_loop_error_matches_reference_residues(loop, T, periods):
    Kd = loop[0].sample(T, "tustin")
    reference = ReferenceLoop(*(to_rational(G).normalize_time(T) for G in loop), periods)
    assert close_loop(loop, Kd, periods * T).loop_error == pytest.approx(
        float(reference.compute_error(to_rational(Kd))), rel=1e-5
    )


def test_loop_error_matches_reference_with_sensor_and_dead_time():
    (K, P), H, T = INVERSE_RESPONSE, 1 / (0.3 * s + 1), 0.5
    row = s2z.compare(K, T, "tustin", plant=P, sensor=H, plant_delay=0.2)[0]
    plant = ReferencePlant(
        to_rational(P).normalize_time(T), 0.2 / T, to_rational(H).normalize_time(T)
    )
    error = plant.build_loop(to_rational(K).normalize_time(T), 0).compute_error(
        to_rational(row.system)
    )
    assert row.loop_error == pytest.approx(float(error), rel=1e-3)


@pytest.mark.parametrize("discount", [0.0, 0.1])
@pytest.mark.parametrize(
    ("loop", "latency", "plant_delay"),
    [
        (COUPLED, 0.13, 0),
        (FEEDTHROUGH, 0, 0),
        (FEEDTHROUGH, 0.03, 0),
        (FEEDTHROUGH, 0.03, 0.25),
        (COUPLED, 0.03, [0.12, 0]),
    ],
)
def test_compute_gradient_matches_central_difference(loop, latency, plant_delay, discount):
    """The perturbation excludes the integrators' columns, so it preserves the final values."""
    nominal = close_loop(
        loop, ct.ss(loop[0]).sample(0.1, "tustin"), latency, plant_delay=plant_delay
    )
    n = len(nominal.controller.A)
    system_matrix = np.block([[*nominal.controller[:2]], [*nominal.controller[2:]]])
    direction = np.random.default_rng(0).normal(size=system_matrix.shape)
    direction[:, np.flatnonzero(np.abs(system_matrix.diagonal()[:n]) < 1e-12)] = 0

    def build_perturbed_loop(step):
        state_rows, output_rows = np.vsplit(system_matrix + step * direction, [n])
        controller = StateSpaceMatrices(*np.hsplit(state_rows, [n]), *np.hsplit(output_rows, [n]))
        return DigitalLoop(nominal.sampled, controller, discount)

    slope = (build_perturbed_loop(1e-6).cost - build_perturbed_loop(-1e-6).cost) / 2e-6
    gradient = build_perturbed_loop(0).compute_gradient()
    assert (gradient * direction).sum() == pytest.approx(slope, rel=1e-6)
