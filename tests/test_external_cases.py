"""Published results, reported bugs and benchmark plants, if CASES_DIRECTORY exists."""

import json
import warnings
from pathlib import Path

import control as ct
import numpy as np
import pytest
import scipy.linalg
import scipy.signal

import control_s2z as s2z
from control_s2z.signal import cont2discrete
from tests.helpers.reference import compute_relative_error, evaluate_system

CASES_DIRECTORY = Path(__file__).parents[2] / "shared" / "cases"
pytestmark = pytest.mark.skipif(not CASES_DIRECTORY.is_dir(), reason="no external cases found")


def parametrize_cases(name):
    def decode_complex(item):
        return complex(item["re"], item["im"]) if item.keys() == {"re", "im"} else item

    cases = []
    if CASES_DIRECTORY.is_dir():
        cases = json.loads((CASES_DIRECTORY / name).read_bytes(), object_hook=decode_complex)
    return pytest.mark.parametrize("case", cases, ids=lambda case: case["id"])


def assert_matches_published(result, published, digits):
    published = np.asarray(published)
    if "decimals" in digits:
        tolerance = 10.0 ** -digits["decimals"]
    else:
        tolerance = np.abs(published) * 10.0 ** (1 - digits["significant"])
    assert np.shape(result) == published.shape
    assert (np.abs(result - published) <= tolerance + 4e-15 * np.abs(published).max()).all()


@pytest.mark.filterwarnings("ignore::control_s2z.ApproximationWarning")
@parametrize_cases("published.json")
def test_conversion_matches_published_result(case):
    inputs, T, method, expected = case["system"], case["T"], case["method"], case["expected"]
    if case["operation"] == "thiran":
        result = s2z.thiran(inputs["delay"], T)
    elif case["operation"] == "d2c":
        result = s2z.d2c(ct.tf(inputs["num"], inputs["den"], T), method)
    elif case["operation"] == "d2d":
        result = s2z.d2d(ct.tf(inputs["num"], inputs["den"], inputs["dt"]), T, method)
    else:
        system = (ct.ss if "A" in inputs else ct.tf)(*inputs.values())
        result = s2z.c2d(system, T, method, **case["options"])
    for key, published in expected.items():
        if key in "ABCD":
            actual = getattr(result, key)
        elif key == "G":
            actual = s2z.initial_state_map(system, T, method)
        elif key == "num":
            actual = np.pad(result.num[0][0], (len(published) - len(result.num[0][0]), 0))
        elif key == "den":
            actual, published = result.den[0][0], published + [0] * expected.get("delay_samples", 0)
        elif key == "gain":
            actual = result.num[0][0][0]
        elif key.endswith("factors"):
            actual = getattr(result, key[:3])[0][0]
            actual, published = actual / actual[0], _multiply_factors(published)
        elif key in ("zeros", "poles"):
            actual = np.sort(getattr(result, key)())
            published = np.sort([complex(*root) for root in published])
        else:
            assert key == "delay_samples"  # which is checked with "den"
            continue
        assert_matches_published(actual, published, case["digits_printed"])


def _multiply_factors(factors):
    return np.polymul(factors[0], _multiply_factors(factors[1:])) if factors else np.ones(1)


def convert_case(inputs):
    method, T, options = inputs["method"], inputs["T"], dict(inputs["options"])
    system = (
        (inputs["z"], inputs["p"], inputs["k"]) if "z" in inputs else (inputs["num"], inputs["den"])
    )
    if method.startswith("d2"):
        discrete = ct.tf(*system, T)
        result = s2z.d2d(discrete, options["new_T"]) if options else s2z.d2c(discrete, method[4:])
        return result.num[0][0], result.den[0][0]
    if options.pop("passed_as", None):
        result = cont2discrete(scipy.signal.lti(*system), T, method)
        return result.num, result.den
    num, den, _ = cont2discrete(system, T, method, output="tf", **options)
    return num[0], den


def assert_same_polynomials(result, expected):
    num, den = np.trim_zeros(result[0], "f"), result[1]
    assert compute_relative_error(num, np.trim_zeros(expected["num"], "f")) < 1e-12
    expected_den = expected["den"] + [0] * expected.get("extra_delay_samples", 0)
    assert compute_relative_error(den, expected_den) < 1e-12


@parametrize_cases("reported.json")
def test_conversion_solves_reported_case(case):
    inputs, solution = case["input"], case["right_answer"]
    if isinstance(solution, list):
        result = s2z.c2d(ct.tf(inputs["num"], inputs["den"]), inputs["T"], inputs["method"])
        for i, j in np.ndindex(result.shape):
            assert_same_polynomials((result.num[i][j], result.den[i][j]), solution[i][j])
    elif "Qd" in solution:
        system = tuple(inputs[name] for name in "ABCD")
        actual = s2z.noise_covariance(system, inputs["options"]["Qc"], inputs["T"])
        assert compute_relative_error(actual, solution["Qd"]) < 1e-15
    elif "analog_dB" in solution:
        system = inputs["z"], inputs["p"], inputs["k"]
        band = 2 * np.pi * 10, 2 * np.pi * 12500
        result = cont2discrete(system, inputs["T"], "magnitude_fit", band=band)
        z = np.exp(2j * np.pi * inputs["T"] * np.array(solution["Hz"]))
        actual = evaluate_system(result[:3], z)
        assert 20 * np.log10(np.abs(actual)) == pytest.approx(solution["analog_dB"], abs=0.1)
    elif "name" in solution:
        system = ct.tf(inputs["num"], inputs["den"], **inputs["options"])
        result = s2z.c2d(system, inputs["T"], inputs["method"])
        assert [result.input_labels, result.output_labels, result.name] == list(solution.values())
    elif "expect" in solution:
        with pytest.raises(ValueError, match="Nyquist"):
            convert_case(inputs)
    else:
        with warnings.catch_warnings(record=True, action="always") as warning_records:
            assert_same_polynomials(convert_case(inputs), solution)
        # Tustin's rule gives an improper system a pole at z = −1.
        is_improper = len(inputs.get("num", [])) > len(inputs.get("den", []))
        has_ringing = is_improper and inputs["method"] == "tustin"
        expected = [s2z.StabilityWarning] if has_ringing else []
        if "caution" in solution:
            expected.append(s2z.PrecisionWarning)
        assert [warning.category for warning in warning_records] == expected


PLANTS = sorted(CASES_DIRECTORY.glob("plants/*.npz"))


@pytest.mark.parametrize("method", ["zoh", "tustin", "al_alaoui_schneider", "matched"])
@pytest.mark.parametrize("path", PLANTS, ids=lambda path: path.stem)
def test_cont2discrete_matches_response_of_benchmark_plant(path, method):
    A, B, C, D = (np.load(path)[name] for name in "ABCD")
    rates = np.abs(np.linalg.eigvals(A))
    T = 1 / rates.max()
    w = np.geomspace(rates.min(), 2 / T, 5)
    z = np.exp(1j * w * T)
    if method == "zoh":
        expected = evaluate_system(scipy.signal.cont2discrete((A, B, C, D), T)[:4], z)
    elif method == "matched":
        # Each root r turns a factor s − r into (z − e^{rT})·r/(e^{rT} − 1).
        B, C, D = B[:, :1], C[:1], D[:1, :1]
        pencil = np.block([[A, B], [C, D]]), np.diag([1.0] * len(A) + [0.0])
        zeros = scipy.linalg.eigvals(*pencil)
        zeros = zeros[np.abs(zeros) < 1e3 * rates.max()]
        if path.stem == "heat":
            # A rod heated at cell 67 and measured at 133 has the modes of its two ends as zeros.
            first, last = sorted([np.flatnonzero(B)[0], np.flatnonzero(C)[0]])
            zeros = np.append(
                np.linalg.eigvals(A[:first, :first]), np.linalg.eigvals(A[last + 1 :, last + 1 :])
            )

        def compute_distortion(roots):
            x, roots = 1j * w[:, None] * T, roots * T + 1e-200
            return (
                np.exp(roots) * np.expm1(x - roots) / (x - roots) * roots / np.expm1(roots)
            ).prod(1)

        expected = (
            evaluate_system((A, B, C, D), 1j * w).ravel()
            * compute_distortion(zeros)
            / compute_distortion(np.linalg.eigvals(A))
        )
    else:
        s = 1 / evaluate_system(cont2discrete(([1], [1, 0]), T, method)[:2], z)
        expected = evaluate_system((A, B, C, D), s)
    actual = evaluate_system(cont2discrete((A, B, C, D), T, method)[:4], z)
    assert compute_relative_error(actual, expected) < 1e-7


@pytest.mark.slow
@parametrize_cases("loops.json")
def test_compare_matches_recorded_loop_errors(case):
    K, P = (ct.tf(case[part]["num"], case[part]["den"]) for part in ("controller", "plant"))
    ranking = s2z.compare(K, case["T"], ["tustin", "closed_loop"], plant=P, latency=case["latency"])
    assert ranking["tustin"].loop_error == pytest.approx(case["tustin"] or np.inf, rel=1e-4)
    assert ranking["closed_loop"].loop_error < 1.02 * case["reached"]
