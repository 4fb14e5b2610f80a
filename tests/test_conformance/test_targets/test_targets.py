"""Functions, adapters and programs as targets, and their failure modes."""

import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from conformance import Suite, UsageError
from control_s2z.signal import cont2discrete


def build_program_command(fault, *methods):
    return [sys.executable, str(Path(__file__).with_name("program.py")), fault, *methods]


@pytest.mark.slow
def test_run_accepts_program_target():
    report = Suite(build_program_command("none", "euler"), skip="refusal", profile="quick").run()
    assert report.ok
    assert {result.method for result in report.results} == {"euler"}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("fault", "message"),
    [
        ("crash", "simulated crash"),
        ("hang", "timed out after 1 s"),
        ("stdout", "malformed reply"),
        ("nan", "not finite"),
        ("shape", "malformed result"),
    ],
)
def test_run_reports_program_failure(fault, message):
    timeout = 1 if fault == "hang" else 30
    report = Suite(build_program_command(fault), "euler", checks="response", timeout=timeout).run()
    assert message in report.failures[0].message


def test_run_fails_on_listed_method_without_spec():
    report = Suite(build_program_command("none", "euler", "brand_new"), checks="dc_gain").run()
    assert [(f.method, f.check) for f in report.failures] == [("brand_new", "specification")]


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (lambda *_: 1 / 0, "ZeroDivisionError"),
        (lambda *_: sys.exit(3), "tried to exit"),
        (lambda *_: None, "malformed"),
        (lambda *call: (*cont2discrete(*call)[:-1], 7.0), "dt is 7.0"),
    ],
)
def test_run_reports_function_failure(function, message):
    assert message in Suite(function, "zoh", checks="poles").run().failures[0].message


@pytest.mark.parametrize(
    ("body", "check", "cause"),
    [
        ("return None", "poles", "the result is not in the form of the system"),
        ("return A, B, 7.0", "poles", "the result's period"),
        ("A *= 2; return A, B", "no_mutation", "the target modifies arrays"),
    ],
)
def test_worker_preserves_failure_reason(body, check, cause, tmp_path):
    (path := tmp_path / "module.py").write_text(f"def discretize(A, B, dt): {body}")
    suite = Suite(f"{path}:discretize", "zoh", signature="A, B, dt", checks=check, profile="quick")
    (failure,) = suite.run().failures
    assert failure.cause.startswith(cause)


def test_run_passes_only_options_in_signature():
    prewarp_flags = set()

    def discretize(system, dt, method, prewarp_frequency=None):
        prewarp_flags.add(prewarp_frequency is None)
        return cont2discrete(system, dt, method, prewarp_frequency=prewarp_frequency)

    report = Suite(discretize, "tustin", checks=["dc_gain", "delays"]).run()
    assert [(result.check, result.status) for result in report.results] == [("dc_gain", "pass")]
    assert prewarp_flags == {True, False}


@pytest.mark.slow
@pytest.mark.parametrize("adapter", ["control_s2z", "python-control", "scipy"])
def test_adapter_passes_checks(adapter):
    report = Suite(adapter, "zoh", forms="ss", checks=["poles", "round_trip"]).run()
    assert report.ok
    assert len(report.results) == 1 + (adapter == "control_s2z")


@pytest.mark.slow
def test_suite_accepts_method_name_mapping():
    assert Suite("scipy", "bilinear=tustin", forms="ss", checks="imaginary_axis").run().ok


@pytest.mark.slow
def test_parallel_run_matches_serial_run():
    reports = [
        Suite("scipy", "zoh", checks=["dc_gain", "poles"], forms="ss", jobs=jobs).run()
        for jobs in (1, 2)
    ]
    assert reports[0] == reports[1]


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("cc"), reason="needs a C compiler")
def test_documented_c_program_passes(tmp_path):
    source = Path(__file__).parents[3] / "docs/examples/tustin_target.c"
    build_command = ["cc", "-Wall", "-Werror", "-o", "target", source, "-lm"]
    subprocess.run(build_command, cwd=tmp_path, check=True)
    report = Suite([str(tmp_path / "target")], profile="quick").run()
    assert report.verdicts == {"numbers": "pass", "bad input": "pass"}


def test_octave_adapter_passes_only_matching_method():
    load_command = ["octave-cli", "--eval", "pkg load control"]
    if (
        not shutil.which(load_command[0])
        or subprocess.run(load_command, capture_output=True).returncode
    ):
        pytest.skip("needs GNU Octave with its control package")
    checks = ["dc_gain", "round_trip"]
    assert Suite("octave", "tustin", forms="ss", checks=checks, profile="quick").run().ok
    assert not Suite("octave", "tustin=zoh", checks="poles", profile="quick").run().ok


@pytest.mark.parametrize(
    ("target", "message"),
    [
        ("nowhere", "unknown target"),
        ("math:nothing", "cannot load"),
        (["./absent"], "cannot start"),
    ],
)
def test_missing_target_raises_usage_error(target, message):
    with pytest.raises(UsageError, match=message):
        Suite(target, "zoh").run()
