"""Pickles that users have stored still load, and have the forms that their release computed."""

import gzip
import io
import json
import pickle
from pathlib import Path

import control as ct
import numpy as np
import pytest

import control_s2z as s2z
from tests.test_io.pickles.record import serialize_forms

PICKLE_DIRECTORY = Path(__file__).parent / "pickles"
pytestmark = pytest.mark.filterwarnings("ignore::control_s2z.PrecisionWarning")


def read_gzip(name):
    return gzip.decompress((PICKLE_DIRECTORY / name).read_bytes())


def to_markov_parameters(record):
    """Replace the matrices and state labels by the pulse response, which no basis changes."""
    A, B, C, D = (np.array(real) for real, _ in record["numbers"]["ss"])
    pulses = [D, *(C @ np.linalg.matrix_power(A, k) @ B for k in range(24))]
    metadata = record["facts"] | {"labels": record["facts"]["labels"][:2]}
    return {"numbers": record["numbers"] | {"ss": [pulses]}, "facts": metadata}


def assert_same_forms(actual, expected, name):
    if name == "matched states":  # Its recorded matrices have a copy of each pole for each channel.
        actual, expected = to_markov_parameters(actual), to_markov_parameters(expected)
    assert actual["facts"] == expected["facts"]
    for form, parts in expected["numbers"].items():
        assert (actual["numbers"][form] is None) == (parts is None), form
        for actual_part, expected_part in zip(
            actual["numbers"][form] or [], parts or [], strict=True
        ):
            # A form may be recomputed, so its last digit may differ between platforms.
            atol = 1e-14 * np.abs(expected_part).max(initial=0)
            np.testing.assert_allclose(actual_part, expected_part, rtol=0, atol=atol, err_msg=form)


@pytest.mark.parametrize("version", ["unversioned", "version-1"])
def test_stored_pickles_reproduce_recorded_forms(version):
    expected = json.loads(read_gzip(f"{version}.json.gz"))
    results = pickle.loads(read_gzip(f"{version}.pickle.gz"))
    assert results.keys() == expected.keys()
    for name, d in results.items():
        assert_same_forms(serialize_forms(d), expected[name], name)
        assert_same_forms(serialize_forms(pickle.loads(pickle.dumps(d))), expected[name], name)


class RecordingUnpickler(pickle.Unpickler):
    def __init__(self, content):
        super().__init__(io.BytesIO(content))
        self.global_names = set()

    def find_class(self, module, name):
        self.global_names.add(f"{module}.{name}")
        return super().find_class(module, name)


@pytest.mark.parametrize("protocol", [3, pickle.HIGHEST_PROTOCOL])
def test_pickle_references_only_loader_function(protocol):
    results = pickle.loads(read_gzip("unversioned.pickle.gz"))
    unpickler = RecordingUnpickler(pickle.dumps(results, protocol))
    assert unpickler.load().keys() == results.keys()
    assert unpickler.global_names == {"control_s2z._load_discretization", "builtins.complex"}


def test_unpickle_rejects_newer_format_version():
    load, (data,) = s2z.discretize(ct.tf(1, [1, 1]), 0.1).__reduce__()
    with pytest.raises(ValueError, match=r"format version 99.*upgrade"):
        load(data | {"version": 99})


def test_pickle_does_not_factor_large_system():
    system = ct.ss(-np.eye(1200), np.ones((1200, 1)), np.ones((1, 1200)), 0)
    restored = pickle.loads(pickle.dumps(s2z.discretize(system, 0.1)))
    np.testing.assert_allclose(restored.ss().A, np.exp(-0.1) * np.eye(1200), rtol=1e-15)


def test_loads_reads_other_objects_of_the_release():
    """Each object is stored with values that the release computed from it."""
    stored = pickle.loads(read_gzip("other-objects.pickle.gz"))
    for name in ("g_ewd", "t_ewd"):
        predictor, expected = stored[name]
        assert isinstance(predictor, s2z.Predictor)
        assert [predictor.step(0.25, 0.5)] == pytest.approx(expected, rel=1e-12)
    code, expected = stored["code"]
    assert (type(code), [code.header, code.error]) == (s2z.Code, expected)
    code, expected = stored["cmsis"]
    assert (type(code), [code.header, code.coefficients.tolist()]) == (s2z.CmsisCode, expected)
    assert type(stored["warning"][0]) is s2z.StabilityWarning
    assert stored["method"][0] is s2z.methods()["tustin"]
    assert stored["registered"][0].order == stored["rule"][0].traits.order == 1
    assert stored["parametric"][0].method == "tustin"
