"""Known failures, regressions against a baseline, and runs with insufficient coverage."""

import json
from pathlib import Path

import numpy as np
import pytest
import scipy.signal

from conformance import Suite, Unsupported, UsageError
from tests.helpers.discretizers import (
    discretize_bilinear,
    discretize_with_gain_error,
    discretize_zoh,
)
from tests.helpers.mutants import make_scaled_target

# Both were recorded from `discretize_with_gain_error` with all checks. They represent users' files:
# never record them again.
BASELINE_PATHS = {n: Path(__file__).parents[1] / f"baseline-v{n}-biquad.json" for n in (1, 2)}


def make_suite(target, checks="dc_gain", **arguments):
    return Suite(target, "tustin", forms="tf", checks=checks, **arguments)


@pytest.mark.parametrize("version", BASELINE_PATHS)
def test_run_accepts_unchanged_target_and_detects_drift(version):
    checks = ["response", "odd_numbers", "order", "series", "refusal"]
    report = make_suite(discretize_with_gain_error, checks, profile="quick").run(
        BASELINE_PATHS[version]
    )
    statuses = {result.check: result.status for result in report.results}
    assert report.ok
    assert (statuses["response"], statuses["order"], statuses["drift"]) == ("known", "pass", "pass")
    assert statuses["odd_numbers"] == ("advice" if version == 1 else "known")
    drift_report = make_suite(make_scaled_target(lambda dt: 1 + 1e-9), "order").run(
        BASELINE_PATHS[version]
    )
    assert [failure.check for failure in drift_report.failures] == ["drift"]


@pytest.mark.parametrize("version", BASELINE_PATHS)
def test_allow_equivalent_accepts_common_scale_and_factor(version):
    def rescale_coefficients(system, dt, method):
        num, den, _ = discretize_with_gain_error(system, dt, method)
        return np.append(-3 * num, 0), np.append(-3 * den, 0), dt

    assert not make_suite(rescale_coefficients).run(BASELINE_PATHS[version]).ok
    assert make_suite(rescale_coefficients, allow_equivalent=True).run(BASELINE_PATHS[version]).ok


@pytest.mark.parametrize("version", BASELINE_PATHS)
@pytest.mark.parametrize("output_slice", [slice(1), slice(1, None)])
def test_drift_check_detects_deleted_outputs(version, output_slice, tmp_path):
    data = json.loads(BASELINE_PATHS[version].read_text())
    data["outputs"] = data["outputs"][output_slice]
    (path := tmp_path / "baseline.json").write_text(json.dumps(data))
    (failure,) = make_suite(discretize_with_gain_error).run(path).failures
    assert "stored outputs" in failure.message


@pytest.mark.parametrize(
    ("factor", "message"),
    [
        (lambda dt: 1.001 if 2 < dt < 3 else 1, "2 times the recorded one"),
        (lambda dt: 1 + 1e-9 * (dt == 0.03), "does not list this case"),
        (lambda dt: np.nan if 2 < dt < 3 else 1, "different kind"),
        (lambda dt: 1 / 1.001 if 2 < dt < 3 else 1, "now passes"),
    ],
)
def test_run_detects_changed_known_failure(factor, message):
    (failure,) = (
        make_suite(make_scaled_target(factor), "coefficients").run(BASELINE_PATHS[2]).failures
    )
    assert message in failure.message


@pytest.mark.parametrize("arguments", [{"seed": 5}, {"profile": "quick"}])
def test_run_accepts_known_failures_with_other_seed_or_profile(arguments):
    assert (
        make_suite(discretize_with_gain_error, "coefficients", **arguments)
        .run(BASELINE_PATHS[2])
        .ok
    )


def test_noisy_failure_allows_rounding_but_not_sign_error(tmp_path):
    def perturb_last_bits(system, dt, method):
        """Simulate the rounding errors of another machine."""
        return (*scipy.signal.cont2discrete(system, dt * (1 + 2e-15), "bilinear")[:2], dt)

    def negate_numerator(system, dt, method):
        num, den, _ = scipy.signal.cont2discrete(system, dt, method)
        return -num if dt > 10 else num, den, dt

    def make_scipy_suite(target):
        return Suite(target, "bilinear", forms="tf", checks="time_unit")

    assert (
        make_scipy_suite(scipy.signal.cont2discrete).record(path := tmp_path / "baseline.json").ok
    )
    assert make_scipy_suite(perturb_last_bits).run(path).ok
    assert "time_unit" in [
        failure.check for failure in make_scipy_suite(negate_numerator).run(path).failures
    ]


def raise_unsupported(system, dt, method):
    raise Unsupported("unsupported case")


@pytest.mark.parametrize(
    "target",
    [
        raise_unsupported,
        lambda system, dt, method: 1 / 0,
        lambda system, dt, method: ([np.nan], [1.0], dt),
        lambda system, dt, method: ([0.0], [1.0], dt),
    ],
)
def test_record_rejects_target_without_usable_result(target, tmp_path):
    (failure,) = make_suite(target).record(tmp_path / "baseline.json").failures
    assert "no usable result" in failure.message
    assert not [*tmp_path.iterdir()]


def test_run_rejects_baseline_of_other_precision():
    with pytest.raises(UsageError, match="--precision float64"):
        make_suite(discretize_with_gain_error, precision="float32").run(BASELINE_PATHS[2])


def test_response_check_fails_without_decided_case():
    def discretize_integrator(system, dt, method):
        if any(system[1][1:]) or dt != 2:
            raise Unsupported("only integrators at dt=2")
        return discretize_with_gain_error(system, dt, method)

    report = make_suite(discretize_integrator, ["response", "published"], profile="quick").run()
    assert [(r.check, r.status) for r in report.results] == [
        ("response", "fail"),
        ("published", "pass"),
    ]
    assert (
        not make_suite(discretize_with_gain_error, "response", accuracy=0.01, profile="quick")
        .run()
        .ok
    )
    assert not make_suite(raise_unsupported, (), profile="quick").run().ok


def make_target_for_orders(orders):
    def discretize(system, dt, method):
        if len(system[1]) - 1 not in orders:
            raise Unsupported("unsupported size")
        return (*discretize_bilinear(*system, 1 / dt), dt)

    return discretize


def test_run_fails_when_declined_count_increases(tmp_path):
    def make_max_order_suite(order):
        return make_suite(make_target_for_orders(range(order + 1)), "large_order")

    path = tmp_path / "baseline.json"
    assert make_max_order_suite(12).record(path).ok
    assert make_suite(make_target_for_orders(range(13)), "high_order").run(path).ok  # unrecorded
    assert make_max_order_suite(12).run(path).ok
    assert make_max_order_suite(15).run(path).ok
    (failure,) = make_max_order_suite(9).run(path).failures
    assert failure.cause == "the target supports fewer cases than recorded"


def test_record_accepts_fixed_order_target(tmp_path):
    fourth_order_suite = make_suite(make_target_for_orders([4]), "gain")
    assert fourth_order_suite.record(path := tmp_path / "baseline.json").ok
    assert [result.status for result in fourth_order_suite.run(path).results] == ["pass", "pass"]


def test_no_mutation_check_covers_fixed_size_target():
    def mutate_input(A, B, dt):
        if B.shape != (2, 1):
            raise Unsupported("unsupported size")
        A *= dt
        return discretize_zoh(A, B * dt, 1)

    suite = Suite(mutate_input, "zoh", signature="A, B, dt", checks="no_mutation", profile="quick")
    assert "A became" in suite.run().failures[0].message
