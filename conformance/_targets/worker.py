"""Runs a named Python target in its own process, so that a crash cannot stop the suite."""

import json
import os
import sys
from dataclasses import asdict
from typing import Any

from conformance._cases.systems import encode_system, encode_value
from conformance._targets.factory import Interface, PythonTarget, load_target
from conformance._targets.protocol import FUNCTION_KEY, PROTOCOL_VERSION, REASON_KEY, Request
from conformance._utils.exceptions import OutOfScope, RefusalError, UsageError, Violation


def handle_request(target: PythonTarget, request: dict[str, Any]) -> dict[str, Any]:
    if request["operation"] == "describe":
        capabilities = asdict(target.describe())
        return {
            "protocol": PROTOCOL_VERSION,
            FUNCTION_KEY: capabilities.pop("function"),
            **capabilities,
        }
    decoded = Request.decode(request)
    try:
        result = target.call(decoded)
    except OutOfScope as reason:
        return {"unsupported": str(reason)}
    except RefusalError as error:
        return {"refused": str(error)}
    except Violation as error:
        return {"error": str(error), REASON_KEY: error.reason}
    key = decoded.result_key
    return {key: encode_system(result) if key == "system" else encode_value(result[0])}


def _serve_requests(name: str, inverse: str, interface: str) -> None:
    # Redirect stdout at the descriptor level, so that the target's output cannot corrupt a reply.
    replies = os.fdopen(os.dup(sys.stdout.fileno()), "w")
    os.dup2(sys.stderr.fileno(), sys.stdout.fileno())
    target, load_error = None, ""
    try:
        target = load_target(name, inverse, Interface(**json.loads(interface)))
    except UsageError as error:
        load_error = str(error)
    except Exception as error:
        names = f"{name} or {inverse}" if inverse else name
        load_error = f"cannot load {names}: {type(error).__name__}: {error}"
    for line in sys.stdin:
        request = json.loads(line)
        reply = handle_request(target, request) if target else {"refused": load_error}
        print(json.dumps({"id": request["id"], **reply}), file=replies, flush=True)


if __name__ == "__main__":
    _serve_requests(*sys.argv[1:])
