"""The C headers, warnings and errors of `s2z export`."""

import pytest

import control_s2z as s2z
from tests.helpers.cli import run_cli

PI = '--num "2 10" --den "1 0" --fs 10k -m tustin'
LOW_PASS = '--num 1e5 --den "1 444 1e5" --fs 48k -m tustin'


def test_export_prints_to_c_header():
    result = run_cli(f'export {PI} --name pi --limits "-1 inf" --delay 1ms')
    expected = s2z.discretize(([2, 10], [1, 0]), 1e-4, "tustin", delay=1e-3)
    assert result.stdout == expected.to_c("pi", limits=(-1, None)).header
    assert not result.stderr


def test_export_writes_q15_controller_with_limits():
    result = run_cli(f'export {PI} --name pi --format standalone-q15 --limits "0 0.9"')
    assert "int16_t pi_step(pi_state *s, int16_t u)" in result.stdout
    assert "pi_set_limits(s, 0, 29491);" in result.stdout


@pytest.mark.parametrize(
    ("flags", "is_extended"), [("", True), ("--no-extended", False), ("--fs 1k --extended", True)]
)
def test_export_selects_extended_precision(flags, is_extended):
    result = run_cli(f"export --num '1 0' --den '1 0 40' --fs 10 -m tustin {flags}")
    assert ("filter_pair" in result.stdout) == is_extended


def test_export_saves_cmsis_header_and_names_format_flag_in_warning(tmp_path):
    path = tmp_path / "lowpass.h"
    result = run_cli(f"export {LOW_PASS} --fs 480k --format cmsis-float32 --output '{path}'")
    assert "arm_biquad_cascade_df1_init_f32" in path.read_text()
    assert "--format float32 can" in result.stderr


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (f"{PI} --name 2nd", "C identifier"),
        (f"{PI} --format q31", "integrator"),
        (f"{PI} --format q15", "use --format standalone-q15"),
        (f"{PI} --format standalone-q15 --limits '0 12'", "full scale"),
        (f"{PI} --limits 1", "--limits"),
        (f"{PI} --limits '1 0'", "low < high"),
        (f"{LOW_PASS} --format q31 --limits '0 1'", "no clamp"),
        (f"{LOW_PASS} --format q31 --extended", "for float32"),
    ],
)
def test_export_error_preserves_output_file(arguments, message, tmp_path):
    path = tmp_path / "old.h"
    path.write_text("old")
    result = run_cli(f"export {arguments} --output '{path}'", exit_code=2)
    assert path.read_text() == "old"
    assert message in result.stderr
