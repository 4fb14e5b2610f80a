"""Record a pickle fixture with the installed release: `python record.py NAME`.

It writes NAME.pickle.gz, a dict of `Discretization`s, and NAME.json.gz, the forms that the same
release gave for them. The files in this directory stand for users' files: never record them again.
"""

import gzip
import json
import pickle
import sys
import warnings
from pathlib import Path

import control as ct
import numpy as np

import control_s2z as s2z


def make_discretizations():
    lag = ct.tf([1, 3], [1, 2, 5], name="lag", inputs="e", outputs="u")
    sixth_order = ct.tf([2, 1], np.poly([-1, -2, -3, -4, -0.1 + 2j, -0.1 - 2j]))
    pid, plant = ct.tf([1.2, 3, 1], [0.1, 1, 0]), ct.tf(1, [1, 2, 1])
    matrix = ct.tf([[[1], [1, 1]], [[0], [2]]], [[[1, 1], [1, 1, 2]], [[1], [1]]])
    A = [[-1, 2, 0], [-2, -1, 1], [0, 0, -30]]
    state_space = ct.ss(
        A, [[1, 0], [0, 1], [1, 1]], [[1, 0, 1], [0, 1, 0]], 0, states=["a", "b", "c"]
    )
    s2z.register("my_rule", s2z.Multistep([3, -4, 1], [2, 0, 0]))
    cases = {
        "zoh": (lag, "zoh", {}),
        "zoh of order 6": (sixth_order, "zoh", {}),
        "zoh of order 12": (sixth_order * sixth_order, "zoh", {}),
        "tustin of order 12": (sixth_order * sixth_order, "tustin", {}),
        "foh with a delay": (lag, "foh", {"delay": 0.23}),
        "causal_foh": (lag, "causal_foh", {}),
        "impulse": (lag, "impulse_corrected", {"scale": False}),
        "prewarped": (pid, "tustin", {"prewarp_frequency": 4}),
        "thiran": (lag, "al_alaoui", {"a": 0.5, "delay": 0.23, "thiran_order": 2}),
        "improper": (ct.tf([1, 2], [1]), "backward_diff", {}),
        "unstable": (sixth_order, "euler", {}),
        "alias": (lag, "schneider", {}),
        "user's rule": (lag, "my_rule", {}),
        "matched": (pid, "matched_nyquist", {}),
        "complex": (([1j], [-1 + 2j, -3], 2 - 1j), "matched", {}),
        "roots": (([-2], [-1 + 1j, -1 - 1j, 0], 4), "tustin", {}),
        "alpha_matched": (lag, "alpha_matched", {}),
        "g_ewd": (lag, "g_ewd", {"frequencies": [0, 2]}),
        "weighted fit": (lag, "least_squares", {"weight": lambda w: 1 / (1 + w)}),
        "auto": (lag, "auto", {}),
        "matrix": (matrix, "zoh", {"delay": [[0.1, 0.25], [0, 0]]}),
        "matched matrix": (matrix, "matched", {}),
        "states": (state_space, "zoh", {}),
        "late states": (state_space, "foh", {"delay": [0.15, 0], "output_delay": [0, 0.32]}),
        "multistep states": (state_space, "bdf", {}),
        "matched states": (state_space, "matched", {}),
        "auto states": (state_space, "auto", {}),
        "auto by channel": (state_space, "auto", {"output_delay": [0.03, 0]}),
        "one channel of states": (ct.ss(lag), "tustin", {"delay": 0.2}),
        "closed_loop": (pid, "closed_loop", {"plant": plant}),
        "closed_loop states": (ct.ss(pid), "closed_loop", {"plant": plant}),
    }
    results = {
        name: s2z.discretize(system, 0.1, method, **options)
        for name, (system, method, options) in cases.items()
    }
    results["used"] = s2z.discretize(ct.ss(sixth_order), 0.1, "zoh")
    serialize_forms(results["used"])
    return results


def serialize_forms(d):
    """Every form as plain data: a list of arrays, or None where the form is refused."""

    def get_tf_arrays():
        result = d.tf()
        return [*result.num_array.flat, *result.den_array.flat]

    def get_ss_arrays():
        result = d.ss()
        return [result.A, result.B, result.C, result.D]

    arrays = {}
    for name, form in {
        "tf": get_tf_arrays,
        "ss": get_ss_arrays,
        "zpk": d.zpk,
        "sos": lambda: [d.sos()],
    }.items():
        try:
            parts = [*map(np.asarray, form())]
            arrays[name] = [[part.real.tolist(), part.imag.tolist()] for part in parts]
        except TypeError, ValueError:
            arrays[name] = None
    metadata = {"method": d.method, "dt": d.dt, "parameters": repr(d.parameters)}
    if arrays["ss"]:
        result = d.ss()
        metadata["labels"] = [result.input_labels, result.output_labels, result.state_labels]
        metadata["name"] = result.name if "$" in result.name else None
    return {"numbers": arrays, "facts": metadata}


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    made = make_discretizations()
    stored = pickle.dumps(made)
    expected = json.dumps({name: serialize_forms(d) for name, d in made.items()}).encode()
    for suffix, content in ((".pickle.gz", stored), (".json.gz", expected)):
        Path(sys.argv[1] + suffix).write_bytes(gzip.compress(content, mtime=0))
