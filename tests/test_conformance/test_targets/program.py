"""A target over the line protocol: Euler's rule, with the fault named by its first argument."""

import json
import sys
import time

import numpy as np

FAULT_ACTIONS = {
    "crash": lambda: sys.exit("simulated crash"),
    "hang": lambda: time.sleep(60),
    "stdout": lambda: print("computing...", flush=True),
}


def handle_request(request, fault):
    FAULT_ACTIONS.get(fault, lambda: None)()
    system, dt = request["system"], request["dt"]
    A = np.eye(len(system["A"])) + dt * np.array(system["A"])
    A = {"nan": A * np.nan, "shape": np.vstack([A, A])}.get(fault, A)
    return {"system": {**system, "A": A.tolist(), "B": np.multiply(system["B"], dt).tolist()}}


if __name__ == "__main__":
    for request in map(json.loads, sys.stdin):
        if request["operation"] == "describe":
            reply = {"protocol": 1, "methods": sys.argv[2:], "forms": ["ss"]}
        else:
            reply = handle_request(request, sys.argv[1])
        print(json.dumps({"id": request["id"], **reply}), flush=True)
