"""Python targets that are called in this process, with a timeout.

`FunctionTarget` passes a system to the function, and `FormulaTarget` passes the parameters of a
family. `Timeout` works on every platform and in every thread.
"""

import contextvars
import ctypes
import inspect
import signal
import threading
import warnings
from collections.abc import Callable, Sequence
from concurrent.futures import Future, wait
from contextlib import suppress
from copy import deepcopy
from dataclasses import dataclass, field, replace
from functools import partial
from queue import SimpleQueue
from typing import Any

import numpy as np

from conformance._cases.systems import PART_NAMES, Options, System, get_form, to_arrays
from conformance._targets.arguments import (
    ARGUMENT_TYPES,
    NOISE_SIGNATURE,
    Signature,
    copy_into,
    get_parameters,
    is_deep_equal,
    modify_temporarily,
    suggest_signature,
)
from conformance._targets.protocol import Capabilities, FunctionTraits, Request, parse_result
from conformance._utils.exceptions import (
    InvalidResultError,
    OutOfScope,
    RefusalError,
    TargetTimeoutError,
    UsageError,
    Violation,
)

type Discretizer = Callable[..., Any]
type _Arguments = tuple[tuple[Any, ...], Options]

_TF_TEMPLATE: System = ([1.0], [1.0])


class TimeoutInterrupt(BaseException):
    """The timeout has expired. It is not an Exception, so that a target does not catch it."""


def _call_with_alarm(call: Callable[[], Any], seconds: float) -> Any:
    def handle_alarm(signum: int, frame: object) -> None:
        raise TimeoutInterrupt

    handler = signal.signal(signal.SIGALRM, handle_alarm)
    timer = signal.setitimer(signal.ITIMER_REAL, seconds)
    try:
        return call()
    finally:
        signal.setitimer(signal.ITIMER_REAL, *timer)
        signal.signal(signal.SIGALRM, handler)


class _CallingThread(threading.Thread):
    """Runs calls sequentially, so that a target's thread-local data persists between them.

    It is a daemon, because a blocked thread of a standard pool prevents Python from exiting.
    """

    def __init__(self) -> None:
        super().__init__(name="conformance target", daemon=True)
        self.calls: SimpleQueue[tuple[Callable[[], Any], Future[Any]] | None] = SimpleQueue()
        self.start()

    def run(self) -> None:
        with suppress(TimeoutInterrupt):
            for call, future in iter(self.calls.get, None):
                try:
                    future.set_result(call())
                except BaseException as error:
                    future.set_exception(error)

    def interrupt(self) -> None:
        """Raise TimeoutInterrupt in the thread as soon as it runs Python code again."""
        ctypes.pythonapi.PyThreadState_SetAsyncExc(
            ctypes.c_ulong(self.ident or 0), ctypes.py_object(TimeoutInterrupt)
        )


class Timeout:
    """Runs calls, and raises TimeoutInterrupt for one that takes more than `seconds`.

    SIGALRM interrupts a call in place, but only the main thread of a POSIX system has it.
    Otherwise the call runs in a second thread, which is abandoned after a timeout.
    """

    def __init__(self, seconds: float | None = None) -> None:
        self.seconds = seconds
        self._thread: _CallingThread | None = None

    def run(self, call: Callable[[], Any]) -> Any:
        if self.seconds is None:
            return call()
        if hasattr(signal, "setitimer") and threading.current_thread() is threading.main_thread():
            return _call_with_alarm(call, self.seconds)
        thread = self._thread = self._thread or _CallingThread()
        future: Future[Any] = Future()
        thread.calls.put((partial(contextvars.copy_context().run, call), future))
        if wait([future], self.seconds).done:
            return future.result()
        thread.interrupt()
        self.close()
        raise TimeoutInterrupt

    def close(self) -> None:
        if self._thread is not None:
            self._thread.calls.put(None)
            self._thread = None


def _find_accepted_options(
    parameters: Sequence[inspect.Parameter], signature: Signature
) -> tuple[str, ...] | None:
    if any(parameter.kind is parameter.VAR_KEYWORD for parameter in parameters):
        return None
    positional_count = len(signature.names) - len(signature.find_keywords(parameters))
    return tuple(
        parameter.name
        for position, parameter in enumerate(parameters)
        if parameter.kind is parameter.KEYWORD_ONLY
        or (parameter.kind is parameter.POSITIONAL_OR_KEYWORD and position >= positional_count)
    )


def _describe_signature_mismatch(
    parameters: Sequence[inspect.Parameter], signature: Signature
) -> str:
    """Return a hint if the function's `parameters` do not match `signature`."""
    named = [p for p in parameters if p.kind not in (p.VAR_POSITIONAL, p.VAR_KEYWORD)]
    by_name = signature.find_keywords(parameters).values()
    remaining = named[len(signature.names) - len(by_name) :]
    if missing := [p.name for p in remaining if p.default is p.empty and p.name not in by_name]:
        return suggest_signature(parameters, signature) or (
            f"it also needs {', '.join(missing)}, which the suite passes only as an option of "
            "the method"
        )
    if signature.is_explicit or len(named) < len(signature.names):
        return ""
    is_like_scipy = named[0].name.startswith(("s", "_")) or named[2].name.startswith("m")
    return "" if is_like_scipy else suggest_signature(parameters, signature)


def call_guarded(call: Callable[[], Any], timeout: Timeout, options: Options) -> Any:
    """Call the target, and convert any exception into one of the suite's own."""
    try:
        with warnings.catch_warnings(action="ignore"):
            return timeout.run(call)
    except OutOfScope:
        raise
    except TimeoutInterrupt:
        raise TargetTimeoutError(f"the target timed out after {timeout.seconds:g} s") from None
    except SystemExit as error:
        raise InvalidResultError(f"the target tried to exit with status {error.code}") from None
    except Exception as error:
        message = f"the target raised {type(error).__name__}: {error}"
        if any(f"unexpected keyword argument {name!r}" in message for name in options):
            # The function passes **options on to one whose signature is narrower.
            raise OutOfScope(message) from None
        raise RefusalError(message) from None


def _split_arguments(
    function: Discretizer, signature: Signature, values: Sequence[Any]
) -> _Arguments:
    """Return the values to pass by position, and those to pass by name."""
    parameters = get_parameters(function) if signature.is_explicit else None
    named = signature.find_keywords(parameters or ())
    pairs = list(zip(signature.names, values, strict=True))
    keywords = {named[name]: x for name, x in pairs if name in named}
    return tuple(x for name, x in pairs if name not in named), keywords


@dataclass
class FunctionTarget:
    function: Discretizer
    inverse: Discretizer | None = None
    capabilities: Capabilities | None = None
    timeout: Timeout = field(default_factory=Timeout)
    signature: Signature = field(default_factory=Signature)
    noise_covariance: Discretizer | None = None
    _reused_arguments: _Arguments | None = field(default=None, init=False)

    def __post_init__(self) -> None:
        if (parameters := get_parameters(self.function)) is None:
            return
        signature, names = inspect.Signature(parameters), self.signature.names
        arguments, keywords = _split_arguments(self.function, self.signature, names)
        try:
            signature.bind_partial(*arguments, **keywords)
        except TypeError:
            hint = suggest_signature(parameters, self.signature)
            raise UsageError(
                f"the target must take ({', '.join(names)}), not {signature}; {hint}".rstrip("; ")
            ) from None

    def describe(self) -> Capabilities:
        signature, parameters = self.signature, get_parameters(self.function) or ()
        traits = FunctionTraits(
            "method" in signature.names,
            signature.states_only,
            _describe_signature_mismatch(parameters, signature),
            signature.is_explicit,
        )
        capabilities = self.capabilities or Capabilities(
            forms=signature.forms,
            options=_find_accepted_options(parameters, signature),
            inverse=self.inverse is not None,
            noise_covariance=self.noise_covariance is not None,
        )
        return replace(capabilities, function=traits)

    def call(self, request: Request) -> System:
        arguments = _copy_arguments(request)
        if request.operation == "reuse":
            arguments = self._reused_arguments = copy_into(self._reused_arguments, arguments)
        parts = self._invoke(request, *arguments)
        result = parse_result(parts, request)
        if request.operation == "watch":
            self._require_no_mutation(request, arguments, parts)
        if request.operation == "overwrite":
            with modify_temporarily([arguments[0], *arguments[1].values(), parts]):
                result = parse_result(self._invoke(request, *_copy_arguments(request)), request)
        return result

    def prepare_call(self, request: Request) -> Callable[[], Any]:
        """Return the unguarded call, for timing. Each call receives copies, which it may modify."""
        system, options = _copy_arguments(request)
        function, signature = self._select_function(request)
        values = signature.build_arguments(system, request)
        arguments, keywords = _split_arguments(function, signature, values)
        keywords = {**keywords, **options}
        return lambda: function(
            *map(_copy_value, arguments), **{k: _copy_value(keywords[k]) for k in keywords}
        )

    def _select_function(self, request: Request) -> tuple[Discretizer, Signature]:
        others = {"d2c": self.inverse, "noise_covariance": self.noise_covariance}
        function = others.get(request.operation, self.function)
        if function is None:
            raise OutOfScope(f"the target has no operation {request.operation}")
        is_adapter = request.operation == "noise_covariance" and "Q" not in self.signature.names
        return function, NOISE_SIGNATURE if is_adapter else self.signature

    def _invoke(self, request: Request, system: System, options: Options) -> list[Any]:
        """Return the parts of the result, as the function returned them."""
        function, signature = self._select_function(request)
        values = signature.build_arguments(system, request)
        if request.argument_type:
            convert = ARGUMENT_TYPES[request.argument_type].convert
            values = [convert(value) for value in values]
            options = {name: convert(value) for name, value in options.items()}
        arguments, keywords = _split_arguments(function, signature, values)
        call = partial(function, *arguments, **keywords, **options)
        returned = call_guarded(call, self.timeout, options)
        template = to_arrays(request.system)  # for parts that the function does not receive
        return signature.unpack_result(returned, template, request)

    def _require_no_mutation(
        self, request: Request, arguments: _Arguments, parts: list[Any]
    ) -> None:
        names = (*PART_NAMES[get_form(request.system)], *request.options)
        before, after = (
            (*pair[0], *pair[1].values()) for pair in (_copy_arguments(request), arguments)
        )
        for name, old, new in zip(names, before, after, strict=True):
            if not is_deep_equal(old, new):
                value = new.tolist() if isinstance(new, np.ndarray) else new
                raise Violation(
                    f"the target modifies its arguments: {name} became {value}", reason="mutation"
                )
        snapshot = parse_result(parts, request)
        with suppress(OutOfScope, RefusalError, InvalidResultError):
            self._invoke(replace(request, dt=request.dt / 2), *_copy_arguments(request))
        if not is_deep_equal(snapshot, parse_result(parts, request)):
            raise Violation(
                "the target keeps state: a call modifies the previous result", reason="mutation"
            )

    def close(self) -> None:
        self._reused_arguments = None
        self.timeout.close()


def _copy_arguments(request: Request) -> _Arguments:
    return to_arrays(request.system), deepcopy(dict(request.options))


def _copy_value(value: Any) -> Any:
    if isinstance(value, tuple):
        return tuple(map(_copy_value, value))
    return value.copy() if isinstance(value, np.ndarray | list) else value


@dataclass(frozen=True)
class FormulaTarget:
    """The function receives the parameters `names` as keyword arguments, and no system."""

    function: Discretizer
    names: Sequence[str]
    timeout: Timeout = field(default_factory=Timeout)

    def __post_init__(self) -> None:
        if (parameters := get_parameters(self.function)) is None:
            return
        signature = inspect.Signature(parameters)
        try:
            signature.bind(**dict.fromkeys(self.names))
        except TypeError as error:
            raise UsageError(
                f"the target must take the parameters {', '.join(self.names)} as "
                f"keyword arguments, and it takes {signature}: {error}"
            ) from None

    def describe(self) -> Capabilities:
        return Capabilities(options=None)

    def prepare_call(self, request: Request) -> Callable[[], Any]:
        samples = {"samples": np.array(request.samples)} if "samples" in self.names else {}
        return partial(self.function, **request.parameters, **samples)

    def call(self, request: Request) -> System:
        """The result is (num, den), or in the form of the family's systems."""
        returned = call_guarded(self.prepare_call(request), self.timeout, {})
        is_pair = isinstance(returned, tuple | list) and len(returned) == 2
        template = _TF_TEMPLATE if is_pair or get_form(request.system) == "tf" else request.system
        signature = Signature(("system", "fs" if "fs" in self.names else "dt"), is_explicit=True)
        return parse_result(signature.unpack_result(returned, template, request), request)

    def close(self) -> None:
        self.timeout.close()
