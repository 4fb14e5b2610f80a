"""The interface of a target, and its implementation over JSON lines to a subprocess."""

import json
import os
import re
import shlex
import signal
import subprocess
import sys
import tempfile
import threading
import weakref
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial
from typing import IO, Any, Literal, Protocol

import numpy as np

from conformance._cases import systems
from conformance._cases.systems import FORMS, Options, System
from conformance._utils.exceptions import (
    InvalidResultError,
    NonNumericError,
    RefusalError,
    TargetCrashError,
    TargetTimeoutError,
    Unsupported,
    UsageError,
)

PROTOCOL_VERSION = 1
# Keys that only the suite's own worker adds to its replies. They are not in the public protocol.
FUNCTION_KEY = "s2z-conformance-function"
REASON_KEY = "s2z-conformance-reason"

# The last three are variants of "c2d" for a Python function, which shares memory with its caller.
# "watch" fails if the function modifies its arguments. "reuse" passes the same array objects as the
# previous "reuse", with new values. "overwrite" calls twice, and between the calls modifies the
# first arguments and the first result.
type Operation = Literal["c2d", "d2c", "noise_covariance", "watch", "reuse", "overwrite"]

ARRAY_CONVENTIONS = ("sos", "samples")
COMPLEX_ARRAYS = "complex matrices"
_OPTIONAL_REQUEST_KEYS = ("parameters", "argument_type", "convention", "samples")
SECTION_LENGTH = 6

_MAX_LINE_LENGTH = 1 << 24
_STARTUP_TIMEOUT_FACTOR = 6  # an interpreter needs longer to start than to reply
_GRACE_SECONDS = 1
_WINDOWS_DRIVE = re.compile(r"""\s*["']?[A-Za-z]:\\""")


@dataclass(frozen=True)
class Request:
    """One call of a target.

    `parameters` are those from which a family made the system and the period. `argument_type`
    names the types that a Python function receives instead of float64 arrays. `convention` is "sos"
    or "samples" if the result is not a system, and `samples` is the input for the latter. For
    "noise_covariance", the B of `system` is Q.
    """

    operation: Operation
    method: str
    system: System
    dt: float
    options: Options
    parameters: Options = field(default_factory=dict)
    argument_type: str = ""
    convention: str = ""
    samples: Sequence[float] = ()

    @property
    def result_key(self) -> str:
        """The key of the result in a reply. Any result but a "system" is one array."""
        return "Qd" if self.operation == "noise_covariance" else self.convention or "system"

    def encode(self) -> dict[str, Any]:
        fields = {"operation": self.operation, "method": self.method, "dt": self.dt}
        optional = {name: getattr(self, name) for name in _OPTIONAL_REQUEST_KEYS}
        if self.operation == "noise_covariance":
            problem = {"A": self.system[0], "Q": self.system[1]}
        else:
            problem = {"system": systems.encode_system(self.system)}
        return {
            **systems.encode_value({**fields, "options": self.options}),
            **problem,
            **{name: value for name, value in optional.items() if value},
        }

    @classmethod
    def decode(cls, data: Mapping[str, Any]) -> Request:
        return cls(
            data["operation"],
            data["method"],
            systems.decode_system(data["system"])
            if "system" in data
            else systems.make_noise_system(data["A"], data["Q"]),
            systems.decode_value(data["dt"]),
            systems.decode_value(data["options"]),
            **{name: data[name] for name in _OPTIONAL_REQUEST_KEYS if name in data},
        )


@dataclass(frozen=True)
class FunctionTraits:
    """The properties of a Python function that follow from its signature.

    With `states_only`, the function receives only A and B. `misfit` is a hint for the user if the
    function's parameters do not seem to match the arguments that it receives.
    """

    takes_method: bool = True
    states_only: bool = False
    misfit: str = ""
    has_signature: bool = False


@dataclass(frozen=True)
class Capabilities:
    """The features that a target declares. `options` is None if it accepts any option.

    `function` describes a Python function, and is not part of the public protocol.
    """

    methods: Sequence[str] = ()
    forms: Sequence[str] = FORMS
    options: Sequence[str] | None = ()
    inverse: bool = False
    noise_covariance: bool = False
    function: FunctionTraits | None = None

    @property
    def states_only(self) -> bool:
        return self.function is not None and self.function.states_only

    @classmethod
    def from_reply(cls, reply: Mapping[str, Any]) -> Capabilities:
        if reply.get("protocol") != PROTOCOL_VERSION:
            raise ValueError(f'"protocol" must be {PROTOCOL_VERSION}')
        fields = {name: reply[name] for name in ("methods", "forms", "options") if name in reply}
        for name, names in fields.items():
            is_string_list = isinstance(names, list) and all(isinstance(x, str) for x in names)
            if not is_string_list and (name, names) != ("options", None):
                raise ValueError(f'"{name}" must be a list of strings')
        if traits := reply.get(FUNCTION_KEY):
            fields["function"] = FunctionTraits(**traits)
        fields |= {name: reply.get(name) is True for name in ("inverse", "noise_covariance")}
        return cls(**fields)


class Target(Protocol):
    def describe(self) -> Capabilities: ...

    def call(self, request: Request) -> System:
        """Return the result, or raise a Violation or OutOfScope."""

    def prepare_call(self, request: Request) -> Callable[[], Any]:
        """Return the same call with as little overhead as possible, for timing."""

    def close(self) -> None: ...


def _shape_array(values: Any, request: Request) -> Any:
    """Return a result that is one array, in the shape that the request requires."""
    array = systems.to_numeric_array(list(values) if isinstance(values, Iterator) else values)
    if request.result_key == "samples":
        if array.size != len(request.samples) or array.size not in (*array.shape, 1):
            raise ValueError(f"expected {len(request.samples)} samples, got shape {array.shape}")
        return array.ravel()
    array = np.atleast_2d(array)
    if request.result_key == "Qd":
        if array.shape != np.shape(request.system[0]):
            raise ValueError(f"Qd has shape {array.shape}, and A has {np.shape(request.system[0])}")
    elif array.shape[1:] != (SECTION_LENGTH,) or not array.size:
        raise ValueError(f"expected rows (b0, b1, b2, 1, a1, a2), got shape {array.shape}")
    elif (abs(array[:, 3] - 1) > 0).any():
        raise ValueError(f"sosfilt needs a0 = 1 in each section, got {array[:, 3].tolist()}")
    return array


def parse_result(parts: Sequence[Any], request: Request) -> System:
    try:
        if request.result_key != "system":
            parts = [_shape_array(parts[0], request)]
        return systems.to_lists(parts, keep_complex=request.argument_type == COMPLEX_ARRAYS)
    except NonNumericError as error:
        raise InvalidResultError(f"malformed result: {error}", reason="non_numeric") from None
    except (ValueError, TypeError, OverflowError) as error:
        raise InvalidResultError(f"malformed result: {error}") from None


def split_command(text: str) -> list[str]:
    """Split a command into words as a POSIX shell does, but keep the backslashes of Windows."""
    lexer = shlex.shlex(text, posix=True)
    lexer.whitespace_split, lexer.commenters = True, ""
    if sys.platform == "win32" or _WINDOWS_DRIVE.match(text):
        lexer.escape = ""
    return list(lexer)


def _stop_process(process: subprocess.Popen[bytes], log: IO[bytes]) -> None:
    assert process.stdin
    assert process.stdout
    with suppress(OSError):
        process.stdin.close()
    with suppress(subprocess.TimeoutExpired):
        process.wait(_GRACE_SECONDS)
    with suppress(OSError):
        if os.name == "posix":
            os.killpg(process.pid, signal.SIGKILL)  # the group is the one that we started
        process.kill()
    process.wait()
    process.stdout.close()
    log.close()


class _Connection:
    """One running process of the program."""

    def __init__(self, command: Sequence[str], environment: Mapping[str, str]) -> None:
        self._log = tempfile.TemporaryFile()  # noqa: SIM115
        try:
            self._process = subprocess.Popen(
                command,
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                stderr=self._log,
                env={**os.environ, **environment},
                bufsize=0,
                start_new_session=True,
            )
        except OSError as error:
            self._log.close()
            raise UsageError(f"cannot start {shlex.join(command)}: {error.strerror}") from None
        self._request_count = 0
        self.close = weakref.finalize(self, _stop_process, self._process, self._log)

    def _send_and_receive(self, line: bytes, received: list[bytes]) -> None:
        assert self._process.stdin
        assert self._process.stdout
        reply = bytearray()
        with suppress(OSError, ValueError):
            self._process.stdin.write(line)
            while b"\n" not in reply and len(reply) < _MAX_LINE_LENGTH:
                if not (chunk := self._process.stdout.read(1 << 16)):
                    break
                reply += chunk
        received.append(bytes(reply))

    def send_request(self, request: Mapping[str, Any], timeout: float) -> dict[str, Any]:
        self._request_count += 1
        line = json.dumps({"id": self._request_count, **request}, allow_nan=False).encode() + b"\n"
        received: list[bytes] = []
        thread = threading.Thread(target=self._send_and_receive, args=(line, received), daemon=True)
        thread.start()
        thread.join(timeout)
        if not received:
            raise TargetTimeoutError(f"the target timed out after {timeout:g} s")
        if not received[0]:
            raise TargetCrashError(self._format_crash_message())
        with suppress(ValueError, RecursionError):
            reply = json.loads(received[0])
            if isinstance(reply, dict) and reply.get("id") == self._request_count:
                return reply
        text = received[0][:200].decode(errors="replace").strip()
        raise TargetCrashError(
            f"malformed reply, not one JSON object with the request's id: {text}"
        )

    def _format_crash_message(self) -> str:
        with suppress(subprocess.TimeoutExpired):
            self._process.wait(_GRACE_SECONDS)
        self._log.seek(max(0, self._log.seek(0, os.SEEK_END) - 400))
        tail = self._log.read().decode(errors="replace").strip()
        return f"the target crashed (exit status {self._process.returncode}) {tail}".strip()


class ProgramTarget:
    """Starts the program when it is first needed, and restarts it after a crash or a timeout."""

    def __init__(
        self, command: Sequence[str], timeout: float, environment: Mapping[str, str] | None = None
    ) -> None:
        self._command, self._timeout, self._environment = command, timeout, environment or {}
        self._connection: _Connection | None = None
        self._capabilities: Capabilities | None = None

    def _send_request(self, request: Mapping[str, Any], timeout: float) -> dict[str, Any]:
        assert self._connection
        try:
            return self._connection.send_request(request, timeout)
        except BaseException:
            self.close()
            raise

    def _start(self) -> Capabilities:
        self._connection = _Connection(self._command, self._environment)
        request = {"operation": "describe", "protocol": PROTOCOL_VERSION}
        reply = self._send_request(request, _STARTUP_TIMEOUT_FACTOR * self._timeout)
        try:
            return Capabilities.from_reply(reply)
        except ValueError as error:
            self.close()
            if "refused" in reply:
                raise UsageError(str(reply["refused"])) from None
            raise TargetCrashError(f"malformed reply to describe: {error}") from None

    def describe(self) -> Capabilities:
        self._capabilities = self._capabilities or self._start()
        return self._capabilities

    def call(self, request: Request) -> System:
        if self._connection is None:
            self._start()
        reply = self._send_request(request.encode(), self._timeout)
        if "error" in reply:
            raise InvalidResultError(str(reply["error"]), reason=reply.get(REASON_KEY, ""))
        if "refused" in reply:
            raise RefusalError(str(reply["refused"]))
        if "unsupported" in reply:
            raise Unsupported(str(reply["unsupported"]))
        key = request.result_key
        try:
            if key != "system":
                if key not in reply:
                    raise ValueError(f'the reply has no key "{key}"')
                # JavaScript writes NaN and infinity as null.
                values = systems.map_nested(lambda x: "NaN" if x is None else x, reply[key])
                return parse_result([systems.decode_value(values)], request)
            result = systems.decode_system(reply.get(key))
        except (ValueError, TypeError, OverflowError, RecursionError) as cause:
            raise InvalidResultError(f"malformed result: {cause}") from None
        expected_form, actual_form = systems.get_form(request.system), systems.get_form(result)
        if actual_form != expected_form and not (request.parameters and actual_form == "tf"):
            raise InvalidResultError(f"malformed result: form {actual_form}, not {expected_form}")
        return parse_result(result, request)

    def prepare_call(self, request: Request) -> Callable[[], Any]:
        return partial(self.call, request)

    def close(self) -> None:
        if self._connection is not None:
            self._connection.close()
            self._connection = None
