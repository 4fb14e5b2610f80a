"""The file of recorded outputs and known failures. Files of all earlier versions stay readable.

The file is JSON, with one entry per line and with systems encoded as in docs/protocol.md. Its keys:

- `format` and `version`: "s2z-conformance-baseline" and 3.
- `target`: the name of the target.
- `draws`: the `DrawSettings` of the recording.
- `checks`: the names of the recorded checks. Only these are enforced.
- `output_counts`: the number of outputs for each method, to detect deleted entries.
- `declined` (optional): the number of declined cases for each method and check.
- `known_failures`: the `method`, `check`, `case`, `message`, `kind`, `size` (the relative error),
  `excess` (the error divided by the tolerance), `noisy` and optional `reason` of each failing case.
  `size` and `excess` are null if the failure is not a numerical error.
- `outputs`: the `method`, `case` and `output` for a fixed set of well-conditioned systems. Samples,
  sections and covariances are stored as {"form": "array", "values": ...}.

Version 2 lacks `checks`. Version 1 also lacks `draws`, `output_counts` and `declined`, and the
`kind`, `size`, `excess` and `noisy` of a failure.
"""

import json
import sys
from collections.abc import Callable, Collection, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field, replace
from math import inf, isfinite
from pathlib import Path
from typing import Any, ClassVar

from conformance._cases import systems
from conformance._cases.generators import PRECISIONS
from conformance._cases.systems import FORMS, NON_NUMERIC_MESSAGE, Case, System
from conformance._checks.base import PROFILES, Failure, FailureSearch
from conformance._checks.registry import CHECK_GROUPS
from conformance._checks.regression import (
    find_first_change,
    make_basic_drift_cases,
    make_case_key,
    make_fixed_failure,
    merge_known_failures,
)
from conformance._checks.subject import MethodUnderTest
from conformance._utils.exceptions import OutOfScope, UsageError, Violation
from conformance._utils.files import write_atomically

_FORMAT = "s2z-conformance-baseline"
_VERSIONS = (1, 2, 3)

# The checks that existed when files of versions 1 and 2 were written. Later files list their own.
_CHECKS_OF_VERSION_1 = frozenset(
    """response coefficients high_order stability imaginary_axis poles dc_gain asymptote
    impulse_invariance step_invariance ramp_invariance ewd_basis convergence order optimality forms
    coordinates time_unit gain series parallel identities published delay thiran round_trip
    bad_period bad_system bad_option bad_method drift""".split()  # noqa: SIM905
)
_CHECKS_OF_VERSION_2 = _CHECKS_OF_VERSION_1 | frozenset(
    """odd_numbers large_order many_states many_channels patterns loop_error misprints no_mutation
    no_state""".split()  # noqa: SIM905
)
_INTEGER_OPTIONS = ("order", "max_order", "thiran_order")
# These checks have changed since version 1, so a failure listed in such a file may pass today.
_REVISED_SINCE_VERSION_1 = ("order", "misprints", "bad_method")


@dataclass(frozen=True)
class DrawSettings:
    """The settings that determine which cases a run draws.

    `convention` and `operation` are None for a target that converts a system to a discrete system.
    """

    profile: str
    seed: int
    forms: Sequence[str]
    precision: str
    family: str | None = None
    convention: str | None = None
    operation: str | None = None


_UNKNOWN_SETTINGS = DrawSettings(profile="", seed=0, forms=(), precision="")


@dataclass
class Baseline:
    """The content of a baseline file.

    `outputs` is indexed by method, and has None where the target returned no result.
    `known_failures` and `declined_counts` are indexed by method and check. `checks` names the
    recorded checks. For a method in `unverified_methods`, an output of None is ignored.
    """

    # Whether a run fails if it cannot check a method: no case is decided, no output is stored, or
    # the function's signature does not match.
    requires_coverage: ClassVar[bool] = True

    target: str
    draw_settings: DrawSettings
    checks: Collection[str]
    output_counts: dict[str, int] = field(default_factory=dict)
    outputs: dict[str, list[tuple[Case, System | None]]] = field(default_factory=dict)
    known_failures: dict[tuple[str, str], list[Failure]] = field(default_factory=dict)
    declined_counts: dict[str, dict[str, int]] = field(default_factory=dict)
    unverified_methods: set[str] = field(default_factory=set)

    def has_precision(self, name: str) -> bool:
        return self.draw_settings.precision == name

    def require_compatible(self, settings: DrawSettings) -> None:
        """Raise UsageError if a run with `settings` cannot be compared with this baseline."""
        recorded = self.draw_settings
        if not self.has_precision(settings.precision):
            raise UsageError(f"the baseline was recorded with --precision {recorded.precision}")
        for name in ("family", "convention", "operation"):
            old, new = getattr(recorded, name), getattr(settings, name)
            if old != new:
                raise UsageError(
                    f"the baseline was recorded with {old or f'no {name}'}, and this run "
                    f"has {new or 'none'}; pass the same {name} or record again"
                )

    def find_change(
        self, search: FailureSearch, known: Sequence[Failure], settings: DrawSettings
    ) -> Failure | None:
        """Return a failure that is new, worse or fixed. `settings` are those of the current run."""
        return find_first_change(search, self._generate_recorded_cases(search), known)

    def _generate_recorded_cases(self, search: FailureSearch) -> Iterator[Case]:
        """Yield the cases that the recording drew.

        With other cases, a known fault would cause failures that the baseline does not list.
        """
        subject, check, settings = search.subject, search.check, self.draw_settings
        new_forms = [form for form in subject.capabilities.forms if form not in settings.forms]
        for forms in filter(None, (settings.forms, new_forms)):
            sources = check.make_sources(subject.select_forms(forms))
            cases = search.generate_cases(sources, settings.profile, settings.seed)
            yield from (case for case in cases if subject.accepts_form(case.system))

    def count_missing_outputs(self, method: str, subject: MethodUnderTest) -> int:
        """Return how many outputs of `method` were deleted from the file after the recording."""
        stored_count = len({repr(case) for case, _ in self.outputs[method]})
        return max(0, self.output_counts.get(method, 0) - stored_count)

    def merge_failures(self, key: tuple[str, str], current: Sequence[Failure]) -> list[Failure]:
        """Return the failures to record for a method and check, with unchanged entries reused."""
        known = self.known_failures.get(key, [])
        return _copy_justifications(known, merge_known_failures(current, known))

    def is_enforced(self, check: str) -> bool:
        """Whether a failure of this check fails the run, instead of being reported as advice."""
        return check in self.checks or check == "drift"

    def write(self, path: Path) -> None:
        """Write one entry per line, in a fixed order, so that a diff shows what changed."""
        outputs = [
            {
                "method": method,
                "case": systems.encode_case(case),
                "output": output and systems.encode_system(output),
            }
            for method in sorted(self.outputs)
            for case, output in self.outputs[method]
        ]
        known = [
            {
                "method": method,
                "check": check,
                **({"reason": failure.justification} if failure.justification else {}),
                "kind": failure.kind,
                "size": _round_magnitude(failure.size),
                "excess": _round_magnitude(failure.excess),
                "noisy": failure.noisy,
                "message": failure.message,
                "case": systems.encode_case(failure.case),
            }
            for method, check in sorted(self.known_failures)
            for failure in self.known_failures[method, check]
        ]
        fields = {
            "format": json.dumps(_FORMAT),
            "version": json.dumps(_VERSIONS[-1]),
            "target": json.dumps(self.target),
            "draws": json.dumps(
                {k: v for k, v in vars(self.draw_settings).items() if v is not None}
            ),
            "checks": json.dumps(sorted(self.checks)),
            "output_counts": json.dumps(self.output_counts, sort_keys=True),
            "declined": _format_json_object(self.declined_counts),
            "known_failures": _format_json_array(known),
            "outputs": _format_json_array(outputs),
        }
        body = ",\n".join(f'  "{name}": {text}' for name, text in fields.items())
        write_atomically(path, f"{{\n{body}\n}}\n")

    @staticmethod
    def require_replaceable(path: Path) -> None:
        """Raise UsageError if the file exists and is not a baseline, to prevent overwriting it."""
        with suppress(OSError):
            # Without the zero bytes, UTF-16 and UTF-32 read like ASCII.
            content = path.read_bytes().replace(b"\0", b"") if path.is_file() else b""
            if content.strip() and _FORMAT.encode() not in content:
                raise UsageError(
                    f"{path} exists and is not a baseline; remove it or name another file"
                )

    @staticmethod
    def read(path: Path) -> Baseline:
        try:
            data = json.loads(path.read_bytes())  # from bytes, json finds the encoding itself
        except OSError as error:
            raise UsageError(f"cannot read the baseline {path}: {error.strerror}") from None
        except UnicodeDecodeError as error:
            raise UsageError(f"the baseline {path} must be saved as UTF-8: {error}") from None
        except (ValueError, RecursionError) as error:
            raise UsageError(f"the baseline {path} is not valid JSON: {error}") from None
        if not isinstance(data, dict) or data.get("format") != _FORMAT:
            raise UsageError(f'{path} is not a baseline: its "format" must be "{_FORMAT}"')
        if data.get("version") not in _VERSIONS:
            raise UsageError(
                f"the baseline {path} has version {data.get('version')!r}, "
                f"and this release reads versions up to {_VERSIONS[-1]}"
            )
        target = str(data.get("target", ""))
        baseline = (
            _Version1Baseline(target, _UNKNOWN_SETTINGS, _CHECKS_OF_VERSION_1)
            if data["version"] == 1
            else _read_header(path, data, target)
        )
        _read_section(path, data, "outputs", baseline._add_output)
        _read_section(path, data, "known_failures", baseline._add_known_failure)
        baseline._drop_number_type_failures()
        return baseline

    def _add_output(self, entry: Any) -> None:
        case, output = _read_case(entry), entry["output"]
        if output is not None:
            output = systems.to_lists(systems.decode_system(output))
            forms = (systems.get_form(case.system), "tf" if "parameters" in case.extra else None)
            if self.draw_settings.convention or self.draw_settings.operation == "noise_covariance":
                forms = ("array", None)
            if systems.get_form(output) not in forms or not systems.is_finite(output):
                raise ValueError("the output must be finite, and in the form of the system")
        systems.to_lists(case.system)
        self.outputs.setdefault(_read_string(entry, "method"), []).append((case, output))

    def _add_known_failure(self, entry: Any) -> None:
        key = _read_string(entry, "method"), _read_string(entry, "check")
        if (
            key[1] not in CHECK_GROUPS and key[1] not in self.checks
        ):  # a later release may have more
            raise ValueError(f"there is no check {key[1]!r}")
        reason = _read_string(entry, "reason") if "reason" in entry else ""
        failure = replace(self._read_failure(entry), justification=reason)
        self.known_failures.setdefault(key, []).append(failure)

    def _read_failure(self, entry: Any) -> Failure:
        return Failure(
            _read_case(entry),
            str(entry.get("message", "")),
            size=_read_magnitude(entry, "size"),
            excess=_read_magnitude(entry, "excess"),
            kind=_read_string(entry, "kind"),
            noisy=entry["noisy"] is True,
        )

    def _drop_number_type_failures(self) -> None:
        """Treat a check as not recorded if it failed only because of a result's number type.

        Earlier releases rejected numbers such as sympy's Float, and recorded that as a failure
        without checking the values.
        """
        for (method, check), failures in list(self.known_failures.items()):
            if any(failure.message.endswith(NON_NUMERIC_MESSAGE) for failure in failures):
                del self.known_failures[method, check]
                self.checks = set(self.checks) - {check}
                self.unverified_methods.add(method)


class _Version1Baseline(Baseline):
    """A file of version 1, which has no draw settings, no output counts and no error sizes."""

    requires_coverage = False

    def has_precision(self, name: str) -> bool:
        return True

    def find_change(
        self, search: FailureSearch, known: Sequence[Failure], settings: DrawSettings
    ) -> Failure | None:
        """The file has one shrunk case for each form, so that case exempts the whole form."""
        sources = search.check.make_sources(search.subject)
        failure = search.run(sources, settings.profile, settings.seed, [old.case for old in known])
        if failure or search.check.name in _REVISED_SINCE_VERSION_1:
            return failure
        # Accepting dt=True is no longer a failure.
        fixed = (old for old in known if old.case.dt is not True and not search.evaluate(old.case))
        return next(map(make_fixed_failure, fixed), None)

    def count_missing_outputs(self, method: str, subject: MethodUnderTest) -> int:
        """The file had every basic case that the target did not decline."""
        stored = [case for case, _ in self.outputs[method]]
        stored_keys = {make_case_key([case.system, case.dt]) for case in stored}
        forms = [
            form for form in FORMS if any(systems.get_form(case.system) == form for case in stored)
        ]
        recorded_subject, missing_count = subject.select_forms(forms), 0
        for case in make_basic_drift_cases(recorded_subject):
            is_stored = make_case_key([case.system, case.dt]) in stored_keys
            if subject.accepts_form(case.system) and not is_stored:
                with suppress(OutOfScope, Violation):
                    missing_count += bool(recorded_subject.call(case))
        return missing_count

    def merge_failures(self, key: tuple[str, str], current: Sequence[Failure]) -> list[Failure]:
        known = self.known_failures.get(key, [])
        return _copy_justifications(known, merge_known_failures(current, []))

    def _read_failure(self, entry: Any) -> Failure:
        return Failure(_read_case(entry), str(entry.get("message", "")))


def _copy_justifications(known: Sequence[Failure], failures: list[Failure]) -> list[Failure]:
    """Give each failure the reason of the known one with its case.

    If no such case fails any more, but others do, the first of those gets the reason.
    """
    reasons = {make_case_key(old.case): old.justification for old in known if old.justification}
    copied = [replace(x, justification=reasons.get(make_case_key(x.case), "")) for x in failures]
    if reasons and copied and not any(failure.justification for failure in copied):
        copied[0] = replace(copied[0], justification="; ".join(dict.fromkeys(reasons.values())))
    return copied


def _read_header(path: Path, data: dict[str, Any], target: str) -> Baseline:
    """Return a baseline of version 2 or later, without its outputs and known failures."""
    with _translate_format_errors(path, '"draws" or "output_counts"'):
        draws, counts = data["draws"], data["output_counts"]
        settings = DrawSettings(**{**draws, "seed": _read_integer(draws["seed"])})
        output_counts = _read_counts(counts)
        if not (
            settings.profile in PROFILES
            and settings.precision in PRECISIONS
            and set(settings.forms) <= set(FORMS)
        ):
            raise ValueError("the profile, the precision or a form is unknown")
    with _translate_format_errors(path, '"declined"'):
        declined = dict(data.get("declined", {}))
        declined_counts = {method: _read_counts(counts) for method, counts in declined.items()}
    with _translate_format_errors(path, '"checks"'):
        checks = _read_names(data["checks"]) if data["version"] > 2 else _CHECKS_OF_VERSION_2
    return Baseline(target, settings, checks, output_counts, declined_counts=declined_counts)


def _read_counts(counts: Any) -> dict[str, int]:
    return {name: _read_integer(count) for name, count in dict(counts).items()}


def _format_json_array(entries: list[dict[str, Any]]) -> str:
    lines = ",\n".join(
        f"    {json.dumps(entry, allow_nan=False, ensure_ascii='reason' not in entry)}"
        for entry in entries
    )
    return f"[\n{lines}\n  ]" if entries else "[]"


def _format_json_object(entries: dict[str, Any]) -> str:
    lines = ",\n".join(f"    {json.dumps(m)}: {json.dumps(entries[m])}" for m in sorted(entries))
    return f"{{\n{lines}\n  }}"


def _round_magnitude(value: float) -> float | None:
    return float(f"{value:.4g}") if isfinite(value) else None


def _read_magnitude(entry: Any, key: str) -> float:
    if not (value := inf if entry[key] is None else float(entry[key])) >= 0:
        raise ValueError(f'"{key}" must be a number that is not negative, or null')
    return max(value, sys.float_info.min)  # later errors are divided by it


def _read_integer(value: Any) -> int:
    """JSON has one type of number, so a tool that rewrites the file may turn 0 into 0.0."""
    if type(value) not in (int, float) or value != int(value):
        raise ValueError(f"{value!r:.50} is not an integer")
    return int(value)


def _to_floats(value: Any) -> Any:
    """Convert ints to floats, since a tool that rewrites JSON may turn 1.0 into 1."""
    if isinstance(value, list | tuple):
        return type(value)(map(_to_floats, value))
    return float(value) if type(value) is int else value


def _read_case(entry: Any) -> Case:
    case = systems.decode_case(entry["case"])
    options = {
        name: int(x) if name in _INTEGER_OPTIONS and isinstance(x, float) and x.is_integer() else x
        for name, x in case.options.items()
    }
    return Case(_to_floats(case.system), _to_floats(case.dt), options, case.extra)


def _read_names(value: Any) -> frozenset[str]:
    if not (isinstance(value, list) and all(isinstance(name, str) for name in value)):
        raise ValueError("it must be a list of names")
    return frozenset(value)


def _read_string(entry: Any, key: str) -> str:
    if not isinstance(value := entry[key], str):
        raise ValueError(f'"{key}" must be a string')
    return value


def _read_section(path: Path, data: dict[str, Any], name: str, add: Callable[[Any], None]) -> None:
    if not isinstance(data.get(name), list):
        raise UsageError(f'the baseline {path} is corrupt: "{name}" must be a list')
    for number, entry in enumerate(data[name], start=1):
        with _translate_format_errors(path, f'entry {number} of "{name}"'):
            add(entry)


@contextmanager
def _translate_format_errors(path: Path, location: str) -> Iterator[None]:
    try:
        yield
    except (KeyError, TypeError, ValueError, OverflowError, RecursionError) as error:
        cause = f"missing key {error}" if isinstance(error, KeyError) else error
        raise UsageError(f"the baseline {path} is corrupt at {location}: {cause}") from None
