"""Printing of results, tables, warnings and errors. Each error is printed as a single line."""

import io
import sys
import textwrap
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from typing import Any

import click

from control_s2z._compare.tables import align_columns
from control_s2z._frontend.file_formats import save_result
from control_s2z._frontend.results import Result, format_warning
from control_s2z._utils.exceptions import capture_warnings, format_message, prefix_message
from control_s2z._utils.output import ASCII_ERROR_HANDLER, escape_control_characters

_QUOTING_HINT = '; put a value that has spaces in quotes, as in --den "1 3 2" or --dt "2 ms"'


class CommandError(click.ClickException):
    """An error that is printed as one line on standard error, with the exit status 2."""

    exit_code = 2

    def show(self, file: Any = None) -> None:
        line = escape_control_characters(" ".join(self.message.split()))
        click.echo(f"error: {line}", file=file, err=True)


@contextmanager
def _translate_errors() -> Iterator[None]:
    try:
        yield
    except click.exceptions.NoArgsIsHelpError, BrokenPipeError:
        raise
    except click.UsageError as error:
        # Within a subcommand, click raises a subclass for every error except extra arguments.
        has_extra_arguments = type(error) is click.UsageError and error.ctx and error.ctx.parent
        hint = _QUOTING_HINT if has_extra_arguments else ""
        raise CommandError(error.format_message() + hint) from None
    except (ValueError, TypeError) as error:
        raise CommandError(format_message(error, method=lambda _: "`s2z methods`")) from None
    except OSError as error:
        prefix = f"{error.filename}: " if error.filename else ""
        raise CommandError(f"{prefix}{error.strerror or error}") from None


class CommandGroup(click.Group):
    """A group of commands whose errors are printed as a `CommandError`, without a traceback."""

    def main(self, *args: Any, **kwargs: Any) -> Any:
        # Messages contain Greek letters, which a legacy code page lacks.
        for stream in (sys.stdout, sys.stderr):
            if isinstance(stream, io.TextIOWrapper):
                stream.reconfigure(errors=ASCII_ERROR_HANDLER)
        return super().main(*args, **kwargs)

    def make_context(self, *args: Any, **kwargs: Any) -> click.Context:
        with _translate_errors():
            return super().make_context(*args, **kwargs)

    def invoke(self, ctx: click.Context) -> Any:
        with _translate_errors():
            return super().invoke(ctx)


@contextmanager
def prefix_errors(flag: str) -> Iterator[None]:
    """Prepend `flag` to the message of a ValueError from the enclosed code."""
    try:
        yield
    except ValueError as error:
        raise ValueError(prefix_message(f"{flag}: ", error, flag)) from None


def print_result(result: Result, *, brief: bool = False) -> None:
    """Print a result and its warnings. With `brief`, print only what an implementation needs."""
    for heading, text in result.format_blocks(brief=brief).items():
        click.echo(f"\n{heading}:\n{textwrap.indent(text, '  ')}")
    print_warnings(result.warnings)


def save_and_report(path: str, result: Result) -> None:
    """Save the result. The confirmation goes to standard error, to keep printed JSON valid."""
    save_result(path, result)
    click.echo(f"saved to {escape_control_characters(path)}", err=True)


def print_warnings(
    caught: Iterable[Warning], formatter: Callable[[Warning], str] = format_warning
) -> None:
    """Print each warning as one line on standard error."""
    for warning in caught:
        click.echo(f"warning: {escape_control_characters(formatter(warning))}", err=True)


def print_table(rows: list[list[Any]]) -> None:
    """Print rows of cells in left-aligned columns."""
    cells = [[str(cell) for cell in row] for row in rows]
    click.echo("\n".join(align_columns(cells, [True] * len(cells[0]))))


@contextmanager
def report_warnings() -> Iterator[None]:
    """Collect the warnings of the enclosed code, and print them when it has finished."""
    with capture_warnings() as caught:
        yield
    print_warnings(caught)
