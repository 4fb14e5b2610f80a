"""The command line. The exit status is 0 for success, 1 for a failed check, 2 for a usage error."""

import io
import re
import sys
from collections.abc import Callable, Iterable, Sequence
from importlib.util import find_spec
from pathlib import Path
from typing import Any, NoReturn

import click

import conformance
from conformance._utils.exceptions import UsageError
from conformance._utils.files import require_writable, write_atomically
lazy from conformance._checks.registry import CHECK_GROUPS
lazy from conformance._reference.registry import SPECS
lazy from conformance._targets.protocol import split_command

_PATH_TYPE = click.Path(path_type=Path)
_REPORT_FORMATS = {"json": "JSON", "junit": "JUnit XML", "markdown": "Markdown"}


def _split_names(context: object, parameter: object, values: Iterable[str]) -> list[str]:
    return [name.strip() for value in values for name in value.split(",") if name.strip()]


def _make_list_option(*declaration: str, help: str) -> Callable[..., Any]:
    return click.option(
        *declaration, multiple=True, callback=_split_names, metavar="LIST", help=help
    )


_SHARED_OPTIONS = (
    click.option(
        "--target",
        help="The code to test: MODULE:FUNCTION, FILE.py:FUNCTION, control_s2z, python-control, "
        "scipy or octave.",
    ),
    click.option(
        "--command",
        help="A program to test instead of --target. It must use the JSON line protocol. The "
        "command is split into words as by a POSIX shell, but no shell runs.",
    ),
    _make_list_option(
        "--method",
        "methods",
        help="The methods to test. If the target has its own name for one, write "
        "OWN_NAME=SUITE_NAME. [default: all that the target lists]",
    ),
    click.option(
        "--signature",
        help="The function's arguments, if they are not (system, dt, method). For example: "
        '"A, B, dt", "A, B, C, D, dt", "num, den, fs" or "z, p, k, fs".',
    ),
    click.option(
        "--family",
        help="MODULE:NAME or FILE.py:NAME of a Family, for a target that computes coefficients "
        "from parameters.",
    ),
    click.option(
        "--convention",
        default="z",
        help="What the target returns: z, a (num, den) in descending powers of z; lfilter, in "
        "ascending powers of 1/z; sos, second-order sections; or samples, the output for input "
        "samples. [default: z]",
    ),
    click.option(
        "--operation",
        default="c2d",
        help="What the target computes: c2d, d2c or noise_covariance. [default: c2d]",
    ),
    click.option(
        "--allow-equivalent",
        is_flag=True,
        help="Accept a result that differs from the baseline only in its state coordinates, a "
        "common factor or the arrangement of its sections.",
    ),
    _make_list_option("--forms", help="Which of tf, zpk and ss the target takes. [default: all]"),
    _make_list_option(
        "--options",
        help="Pass only these method options, or 'none'. [default: all that the target accepts]",
    ),
    click.option(
        "--inverse", help="MODULE:FUNCTION of the inverse conversion, to test the round trip."
    ),
    _make_list_option("--check", "checks", help="Checks or groups to run. [default: all]"),
    _make_list_option("--skip", help="Checks or groups to skip."),
    click.option("--order", type=int, help="For a method of your own: its order of convergence."),
    click.option(
        "--stable",
        is_flag=True,
        help="For a method of your own: a stable system gives a stable result.",
    ),
    click.option(
        "--dc-gain", is_flag=True, help="For a method of your own: it preserves the DC gain."
    ),
    click.option(
        "--rho",
        help="For a substitution s = rho(z)/(T sigma(z)) of your own: the coefficients of rho, "
        'highest power first, such as "1 -1".',
    ),
    click.option("--sigma", help='With --rho: the coefficients of sigma, such as "1/2 1/2".'),
    click.option(
        "--profile",
        default="default",
        help="How many cases to draw: default, quick (0.3 times as many) or thorough (10 times).",
    ),
    click.option(
        "--seed",
        type=int,
        help="The seed for drawing cases. [default: 0; random for --profile thorough]",
    ),
    click.option(
        "--accuracy",
        type=float,
        help="The relative error allowed on a well-conditioned problem. "
        "[default: depends on the method]",
    ),
    click.option(
        "--precision",
        default="float64",
        help="The target's arithmetic: float64 or float32. [default: float64]",
    ),
    click.option("--timeout", default=10.0, show_default=True, help="Seconds allowed for a call."),
    click.option("--jobs", default=1, show_default=True, help="Processes to run the checks in."),
    *(
        click.option(
            f"--{style}", type=_PATH_TYPE, metavar="FILE", help=f"Write a report as {name}."
        )
        for style, name in _REPORT_FORMATS.items()
    ),
    click.option("--quiet", is_flag=True, help="Show no progress."),
)


def _add_shared_options(command: Callable[..., int]) -> Callable[..., int]:
    for option in reversed(_SHARED_OPTIONS):
        command = option(command)
    return command


def _parse_coefficients(text: str | None) -> list[str] | None:
    return None if text is None else re.findall(r"[^\s,\[\]]+", text.replace("−", "-"))


def _build_suite(options: dict[str, Any]) -> conformance.Suite:
    target, command = options.pop("target"), options.pop("command")
    if (target is None) == (command is None):
        raise UsageError("specify either --target or --command")
    if command is not None:
        try:
            target = split_command(command)
        except ValueError as error:
            raise UsageError(f"cannot read --command: {error}") from None
    claims = {name: options.pop(name) for name in ("order", "stable", "dc_gain")}
    claims |= {name: _parse_coefficients(options.pop(name)) for name in ("rho", "sigma")}
    if any(value is not None and value is not False for value in claims.values()):
        options["claims"] = conformance.Claims(**claims)
    for name in ("forms", "options"):
        options[name] = options[name] or None
    return conformance.Suite(target, **options)


def _show_progress(result: conformance.Result, done: int, total: int) -> None:
    line = f"[{done}/{total}] {result.method!r:.60} {result.check}: {result.status}"
    if sys.stderr.isatty():
        click.echo(f"\r\x1b[K{line if done < total else ''}", err=True, nl=False)
    else:
        click.echo(line, err=True)


def _execute_action(action: str, baseline: Path | None, options: dict[str, Any]) -> int:
    files = {style: path for style in _REPORT_FORMATS if (path := options.pop(style))}
    progress = None if options.pop("quiet") else _show_progress
    for path in files.values():
        require_writable(path)
        if baseline and path.resolve() == baseline.resolve():
            raise UsageError(f"a report would overwrite the baseline {baseline}")
    report = getattr(_build_suite(options), action)(baseline, progress)
    click.echo(str(report))
    for style, path in files.items():
        write_atomically(path, report.render(style) + "\n")
    return 0 if report.ok else 1


@click.group(context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100})
def _cli() -> None:
    """Check a continuous-to-discrete converter against the definitions of its methods."""
    if missing := [name for name in ("hypothesis", "mpmath") if find_spec(name) is None]:
        raise UsageError(
            f"{missing[0]} is missing: install control-s2z with the extra [conformance]"
        )


@_cli.command("run")
@_add_shared_options
@click.option(
    "--baseline",
    type=_PATH_TYPE,
    metavar="FILE",
    help="Accept the known failures in this file, and fail if a result differs from it.",
)
def _run_command(baseline: Path | None, **options: Any) -> int:
    """Run the checks.

    \b
    Example:
      s2z-conformance run --target scipy.signal:cont2discrete --method bilinear --forms tf
    """
    return _execute_action("run", baseline, options)


@_cli.command("record")
@_add_shared_options
@click.option(
    "--baseline", type=_PATH_TYPE, metavar="FILE", required=True, help="The file to write."
)
def _record_command(baseline: Path, **options: Any) -> int:
    """Store the target's results and current failures in a baseline file."""
    status = _execute_action("record", baseline, options)
    click.echo(f"Did not write {baseline}" if status else f"Wrote {baseline}")
    return status


@_cli.command("list")
def _list_command() -> int:
    """List the checks by group, and the methods that the suite knows."""

    for group in dict.fromkeys(CHECK_GROUPS.values()):
        click.echo(
            f"{group}: {', '.join(name for name in CHECK_GROUPS if CHECK_GROUPS[name] == group)}"
        )
    click.echo(click.wrap_text(f"methods: {', '.join(sorted(SPECS))}", 100, "\n", "  "))
    return 0


def main(arguments: Sequence[str] | None = None) -> NoReturn:
    """Run the command s2z-conformance with these arguments, or with sys.argv, and exit."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # a legacy code page has no α
    try:
        status = _cli.main(arguments, "s2z-conformance", standalone_mode=False)
    except click.exceptions.NoArgsIsHelpError as error:
        click.echo(error.format_message(), err=True)
        status = 2
    except (UsageError, click.ClickException) as error:
        text = error.format_message() if isinstance(error, click.ClickException) else str(error)
        click.echo(f"Error: {''.join(c if c.isprintable() else ' ' for c in text)}", err=True)
        status = 2
    except click.Abort:
        status = 130
    sys.exit(status)
