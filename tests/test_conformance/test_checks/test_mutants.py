"""The checks detect every mutant and accept correct discretizers."""

import subprocess
import sys

import pytest

import control_s2z as s2z
from conformance import Case, Claims, Suite, UsageError
from conformance._checks.inverse import INVERSE_CHECKS
from conformance._checks.noise import NOISE_CHECKS
from conformance._checks.registry import CHECKS
from conformance._reference.registry import find_spec
from control_s2z.signal import cont2discrete
from tests.helpers.mutants import MUTANTS, perturb_period, round_to_float32
from tests.helpers.reference import BUTTERWORTH, compute_substitution


@pytest.mark.slow
@pytest.mark.parametrize("name", MUTANTS)
def test_run_detects_mutant(name):
    function, method, check, arguments = MUTANTS[name]
    (failure,) = Suite(function, method, checks=check, **arguments).run().failures
    assert failure.check == check
    # The mutant must fail without raising, on a case that the correct discretizer passes.
    assert "the target raised" not in failure.message
    Suite(cont2discrete, method).replay(check, failure.case)


def test_mutants_cover_every_check():
    # test_operations.py has the incorrect targets for these.
    others = {check.name for check in (*INVERSE_CHECKS, *NOISE_CHECKS)} | {"complex_matrices"}
    assert {fault.check for fault in MUTANTS.values()} == set(CHECKS) - others
    assert len({fault.function for fault in MUTANTS.values()}) >= 20


@pytest.mark.parametrize("method", s2z.methods().values(), ids=lambda method: method.name)
def test_find_spec_covers_every_registered_name(method):
    assert all(map(find_spec, (method.name, *method.aliases)))


# .ci/run checks every method, on these cases and more.
@pytest.mark.slow
@Suite(cont2discrete, "al_alaoui", profile="quick").parametrize()
def test_cont2discrete_passes_check(check):
    check()


@pytest.mark.slow
def test_run_accepts_correctly_rounded_result():
    def round_exact_result(system, dt, method):
        return (*compute_substitution(*system, dt, [2, -2], [1, 1]), dt)

    report = Suite(round_exact_result, "tustin", forms="tf", skip="refusal").run()
    assert report.ok
    assert {result.status for result in report.results} == {"pass"}


@pytest.mark.slow
@pytest.mark.parametrize("form", ["tf", "zpk", "ss"])
@pytest.mark.parametrize("method", ["foh", "matched", "bdf", "madwed", "alpha_matched", "g_ewd"])
def test_response_check_detects_period_error_of_1_ppm(method, form):
    report = Suite(perturb_period, method, forms=form, checks="response").run()
    assert [failure.check for failure in report.failures] == ["response"]


def test_replay_returns_false_for_ill_conditioned_case():
    # These six poles lie within 1e-4 of z = 1, where rounding the coefficients moves them by 1e-3.
    clustered_case = Case(tuple(part.tolist() for part in BUTTERWORTH), 1e-4)
    suite = Suite(cont2discrete, "tustin")
    assert suite.replay("stability", clustered_case) is False
    assert suite.replay("stability", Case(clustered_case.system, 0.5)) is True


def test_coefficients_check_accepts_cancellation_near_origin():
    def cancel_origin_pole(system, dt, method):
        num, den, _ = cont2discrete(system, dt, method)
        return num[0][:-1], den[:-1], dt

    # The fast pole maps to e^−50, and impulse invariance has a zero at z = 0.
    assert Suite(cancel_origin_pole, "impulse").replay(
        "coefficients", Case(([1], [1, 101, 100]), 0.5)
    )


def test_run_fails_without_applicable_check():
    report = Suite(cont2discrete, "tustin", checks="step_invariance").run()
    assert [failure.message for failure in report.failures] == ["nothing was checked"]


@pytest.mark.slow
def test_snippet_reproduces_shrunk_failure():
    target = "tests.helpers.mutants:perturb_tustin_alpha"
    (failure,) = Suite(target, "tustin", checks="response", forms="tf").run().failures
    assert len(failure.case.system[1]) <= 3
    with pytest.raises(AssertionError, match="frequency response"):
        exec(failure.snippet, {})


@pytest.mark.slow
def test_run_is_deterministic_in_default_profile():
    suite = Suite(round_to_float32, "zoh", forms="tf", checks="poles")
    assert (report := suite.run()).failures
    assert suite.run() == report


@pytest.mark.parametrize(
    ("claims", "expected_failures"),
    [
        (Claims(order=1, stable=True, dc_gain=True), set()),
        (Claims(rho=[8, -8], sigma=[7, 1]), set()),
        (Claims(order=2), {"convergence"}),
        (Claims(rho=[1, -1], sigma=["1/2", "1/2"]), {"convergence", "imaginary_axis"}),
    ],
)
def test_claims_determine_failing_checks(claims, expected_failures):
    def discretize_custom(system, dt, method):
        return cont2discrete(system, dt, "al_alaoui")

    checks = ["convergence", "imaginary_axis", "dc_gain"]
    report = Suite(discretize_custom, "custom", claims=claims, checks=checks).run()
    assert {failure.check for failure in report.failures} == expected_failures


def test_delay_check_without_reference_compares_with_undelayed_result():
    def make_suite(delay_factor):
        def discretize(system, dt, method, delay=0):
            return cont2discrete(system, dt, "tustin", delay=delay * delay_factor)

        return Suite(discretize, "custom", claims=Claims(order=2))

    case = Case(([1.0], [1.0, 1.0]), 0.5, {"delay": 1.0})
    assert make_suite(1).replay("delay", case)
    with pytest.raises(AssertionError, match="without delay"):
        make_suite(2).replay("delay", case)


def test_suite_rejects_unknown_method_without_claims():
    with pytest.raises(UsageError, match="did you mean 'tustin'"):
        Suite(cont2discrete, "tustn")


@pytest.mark.slow
def test_run_does_not_import_control_s2z():
    script = (
        "import sys, conformance.cli, conformance.strategies, scipy.signal as signal\n"
        "conformance.Suite(signal.cont2discrete, 'zoh', forms='ss', checks='poles').run()\n"
        "sys.exit('control_s2z' in sys.modules)"
    )
    assert subprocess.run([sys.executable, "-c", script]).returncode == 0


@pytest.mark.filterwarnings("ignore::control_s2z.ApproximationWarning")
def test_optimality_check_detects_relative_error_at_low_gain():
    def fit_absolute_error(system, dt, method, **options):
        is_steep = dt == 2**-8 and not options
        return cont2discrete(system, dt, "least_squares" if is_steep else method, **options)

    suite = Suite(fit_absolute_error, "auto", checks="optimality", profile="quick")
    (failure,) = suite.run().failures
    assert "where Tustin's is under 1%" in failure.message
