"""`load` and its file formats."""

import json
import shutil
import struct
import subprocess
import zlib

import control as ct
import numpy as np
import pytest
import scipy.io
import scipy.signal
import scipy.sparse

import control_s2z as s2z

A, B, C = np.array([[0, 1], [-5, -2]]), np.array([[0], [1]]), np.array([[10, 10]])
LAYOUTS = {
    "matrices": {"A": A, "B": B, "C": C, "D": 0},
    "lower case, no D": {"a": A, "b": B, "c": C, "other": np.arange(3)},
    "flat vectors": {"A": A, "B": B.ravel(), "C": C.T},
    "descriptor": {"A": 2 * A, "B": 2 * B, "C": C, "E": 2 * np.eye(2), "Ts": 0},
    "rows": {"num": [10, 10], "den": [1, 2, 5]},
    "columns": {"NUM": [[10], [10]], "DEN": [[1], [2], [5]]},
    "roots": {"z": -1, "p": [[-1 + 2j], [-1 - 2j]], "k": [[10]]},
    "sections": {"sos": [0, 1, 1, 1, 2, 5], "g": 10},
}
ignore_continuous_poles = pytest.mark.filterwarnings("ignore:.*like those of a stable continuous")
"""For tests that give one of the `LAYOUTS` a period."""


def assert_expected_system(G, dt=0):
    """Assert that G is 10(s + 1)/(s² + 2s + 5), with the period `dt`."""
    assert G.dt == dt
    assert G(2j) == pytest.approx(10 * (2j + 1) / (4j + 1), rel=1e-14)


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("container", ["mat", "compressed", "struct", "version 4", "npz"])
def test_load_reads_each_layout(tmp_path, layout, container):
    variables, path = LAYOUTS[layout], tmp_path / ("m.npz" if container == "npz" else "m.mat")
    if container == "npz":
        np.savez(path, **variables)
    else:
        variables = {"models": {"plant": variables}} if container == "struct" else variables
        version = "4" if container == "version 4" else "5"
        scipy.io.savemat(path, variables, format=version, do_compression=container == "compressed")
    assert_expected_system(s2z.load(path))


def save_mat(tmp_path, **variables):
    scipy.io.savemat(tmp_path / "m.mat", variables)
    return tmp_path / "m.mat"


def test_load_reads_slicot_layout(tmp_path):
    sparse, uint8 = scipy.sparse.csc_matrix(A.astype(float)), np.uint8
    path = save_mat(tmp_path, A=sparse, B=uint8(B), C=uint8(C), D=uint8(0), hsv=[2.0, 1], w=[1, 2])
    assert_expected_system(s2z.load(path))


@ignore_continuous_poles
@pytest.mark.parametrize(("Ts", "dt"), [(0.1, 0.1), (-1, True), ([], 0)])
def test_load_reads_period_from_ts(tmp_path, Ts, dt):
    assert_expected_system(s2z.load(save_mat(tmp_path, Ts=Ts, **LAYOUTS["rows"])), dt)


def test_load_reads_octave_static_gain(tmp_path):
    G = s2z.load(save_mat(tmp_path, A=[], B=[], C=[], D=5, E=[], Ts=-2))
    assert (G.dt, G.D.item()) == (0, 5)


def test_load_returns_state_space_for_ill_conditioned_roots(tmp_path):
    z, p, k = scipy.signal.butter(12, 0.002, output="zpk")
    G = s2z.load(save_mat(tmp_path, z=z, p=p, k=k, Ts=1))
    assert isinstance(G, ct.StateSpace)
    assert abs(G(np.exp(0.002j * np.pi))) == pytest.approx(0.5**0.5, rel=1e-9)


def test_load_lists_and_selects_models(tmp_path):
    path = save_mat(tmp_path, plant=LAYOUTS["matrices"], num=1, den=[1, 1])
    with pytest.raises(ValueError, match=r"several models.*name=: tf, plant"):
        s2z.load(path)
    with pytest.raises(ValueError, match="no model named 'motor'"):
        s2z.load(path, name="motor")
    assert_expected_system(s2z.load(path, name="plant"))


def test_load_numbers_models_of_the_same_form(tmp_path):
    names = [
        ("NUM", "DEN"),
        ("num", "den"),
        ("NUMERATOR", "DENOMINATOR"),
        ("numerator", "denominator"),
    ]
    variables = {}
    for gain, (num, den) in enumerate(names, 1):
        variables |= {num: gain, den: [1, 1]}
    path = save_mat(tmp_path, **variables)
    assert [s2z.load(path, name).dcgain() for name in ("tf", "tf2", "tf3", "tf4")] == [1, 2, 3, 4]


@pytest.mark.parametrize(
    ("variables", "message"),
    [
        (LAYOUTS["rows"] | {"Fs": 100}, "read as continuous"),
        ({"plant": LAYOUTS["rows"], "Ts": 0.1}, "read as continuous"),
        ({"A": A, "B": B, "C": C, "d": 0.05}, "d was ignored"),
        ({"Ar": A, "Br": B, "Cr": C, "D": 0.05}, "D was ignored"),
    ],
)
def test_load_warns_of_unused_variable(tmp_path, variables, message):
    with pytest.warns(UserWarning, match=message):
        assert_expected_system(s2z.load(save_mat(tmp_path, **variables)))


def test_load_warns_of_digital_sections_without_period(tmp_path):
    with pytest.warns(UserWarning, match="digital filter"):
        s2z.load(save_mat(tmp_path, sos=scipy.signal.butter(4, 0.1, output="sos")))


DISCRETE_DEN = np.poly([1, 0.8, 0.79 + 0.38j, 0.79 - 0.38j, -0.59 + 0.42j, -0.59 - 0.42j])


@pytest.mark.parametrize(
    "variables",
    [
        {"num": 1, "den": DISCRETE_DEN},
        {"z": [], "p": np.roots(DISCRETE_DEN), "k": 1},
        dict(zip("ABCD", scipy.signal.tf2ss(1, DISCRETE_DEN), strict=True)),
        {"A": [[1, 0.1], [0, 1]], "B": [0.005, 0.1]},
    ],
)
def test_load_warns_of_discrete_poles_without_period(tmp_path, variables):
    with pytest.warns(UserWarning, match="has no Ts"):
        s2z.load(save_mat(tmp_path, **variables))
    assert s2z.load(save_mat(tmp_path, Ts=0, **variables)).dt == 0


@pytest.mark.parametrize("den", [[1, 0, 0], [1, 0, 0.25], [1, 0.5, 1e-9], [1, 0, -9]])
def test_load_does_not_warn_of_continuous_poles(tmp_path, den):
    assert s2z.load(save_mat(tmp_path, num=1, den=den)).dt == 0


@pytest.mark.parametrize("suffix", ["mat", "json"])
def test_load_returns_dead_time_only_on_request(tmp_path, suffix):
    variables = LAYOUTS["rows"] | {"InputDelay": 0.25, "OutputDelay": [0.5]}
    save_mat(tmp_path, **variables)
    (tmp_path / "m.json").write_text(json.dumps(variables))
    with pytest.raises(ValueError, match=r"0\.75 s.*return_delay=True"):
        s2z.load(tmp_path / f"m.{suffix}")
    G, delay = s2z.load(tmp_path / f"m.{suffix}", return_delay=True)
    assert_expected_system(G)
    assert delay == 0.75


@pytest.mark.parametrize(
    ("delays", "expected"),
    [
        ({}, 0),
        ({"InputDelay": [1, 2]}, [1, 2]),
        ({"InputDelay": [1, 2], "OutputDelay": [0, 3]}, [[1, 2], [4, 5]]),
    ],
)
def test_load_returns_dead_time_that_c2d_accepts(tmp_path, delays, expected):
    path = save_mat(tmp_path, A=-np.diag([1, 2]), B=np.eye(2), C=[[1, 1], [2, 1]], **delays)
    G, delay = s2z.load(path, return_delay=True)
    np.testing.assert_array_equal(delay, expected, strict=False)
    assert np.shape(delay) == np.shape(expected)
    z, poles = 0.5 + 1j, np.exp([-1, -2])
    undelayed = np.array([[1, 1], [2, 1]]) * (1 - poles) / [1, 2] / (z - poles)
    assert s2z.c2d(G, 1, delay=delay)(z) == pytest.approx(undelayed / z ** np.array(expected))


@ignore_continuous_poles
def test_load_converts_dead_time_of_discrete_model_from_samples(tmp_path):
    path = save_mat(tmp_path, Ts=0.5, TimeUnit="minutes", InputDelay=3, **LAYOUTS["rows"])
    G, delay = s2z.load(path, return_delay=True)
    assert_expected_system(G, 30)
    assert delay == 90


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize(("unit", "seconds"), [("minutes", 60), ("milliseconds", 1e-3), ("", 1)])
def test_load_converts_time_unit_to_seconds(tmp_path, layout, unit, seconds):
    path = save_mat(tmp_path, TimeUnit=unit, InputDelay=2, **LAYOUTS[layout])
    G, delay = s2z.load(path, return_delay=True)
    assert G(2j / seconds) == pytest.approx(10 * (2j + 1) / (4j + 1), rel=1e-14)
    assert delay == 2 * seconds


@ignore_continuous_poles
@pytest.mark.parametrize("pattern", ["{}r", "{}_lin", "plant_{}", "sys{}2"])
def test_load_reads_names_with_common_affixes(tmp_path, pattern):
    for variables in (LAYOUTS["matrices"], LAYOUTS["rows"]):
        renamed = {pattern.format(name): value for name, value in variables.items()}
        assert_expected_system(s2z.load(save_mat(tmp_path, **renamed)))
        assert_expected_system(s2z.load(save_mat(tmp_path, Ts=0.1, **renamed)), 0.1)


@ignore_continuous_poles
def test_load_does_not_assign_one_period_to_two_sets(tmp_path):
    path = save_mat(tmp_path, Ac=A, Bc=B, Cc=C, Ad=A, Bd=B, Cd=C, Tsd=0.1, Ts=0.1)
    with pytest.raises(ValueError, match=r"several models.*Ac, Ad"):
        s2z.load(path)
    assert_expected_system(s2z.load(path, "Ad"), 0.1)
    with pytest.warns(UserWarning, match="read as continuous"):
        assert_expected_system(s2z.load(path, "Ac"))


def test_load_prefers_standard_names_and_lists_other_models(tmp_path):
    path = save_mat(tmp_path, Ar=-1, Br=1, Cr=1, **LAYOUTS["matrices"])
    with pytest.warns(UserWarning, match="name=: Ar"):
        assert_expected_system(s2z.load(path))


def test_load_reads_a_and_b_with_states_as_outputs(tmp_path):
    G = s2z.load(save_mat(tmp_path, A=A, B=B))
    assert G(2j).ravel() == pytest.approx(np.array([1, 2j]) / (4j + 1))


def test_load_reads_dymola_linearization(tmp_path):
    names = ["mass.s", "mass.v", "force", "sensor.y"]
    variables = {"nx": np.int32(2), "xuyName": names, "ABCD": np.block([[A, B], [C, 0.0]])}
    scipy.io.savemat(tmp_path / "m.mat", {"Aclass": ["AlinearSystem"]} | variables, format="4")
    G = s2z.load(tmp_path / "m.mat")
    assert_expected_system(G)
    assert G.state_labels + G.input_labels + G.output_labels == [
        name.replace(".", "_") for name in names
    ]


@pytest.mark.parametrize("name", ["x", "D"])
def test_load_fails_only_if_corrupt_variable_is_needed(tmp_path, name):
    path = save_mat(tmp_path, **{name: np.pi}, A=A, B=B, C=C)
    data_tag = struct.pack("<IId", 9, 8, np.pi)
    path.write_bytes(path.read_bytes().replace(data_tag, b"\x63" + data_tag[1:]))
    if name == "x":
        assert_expected_system(s2z.load(path))
    else:
        with pytest.raises(ValueError, match="D is corrupt"):
            s2z.load(path)


@pytest.mark.parametrize(
    ("variables", "message"),
    [
        ({"A": A, "C": C}, "no model.*Its variables are: A, C"),
        ({"b": [1, 2], "a": [1, 3]}, "no model"),
        ({"Ra": 1, "Rb": 1, "Rc": 1}, "no model"),
        ({"ABCD": np.eye(3), "nx": 4}, "nx must be"),
        ({"num": 1, "den": [1, 1], "InternalDelay": 0.1}, "internal delay"),
        ({"num": 1, "den": [1, 1], "TimeUnit": "fortnights"}, "TimeUnit must be"),
        ({"num": 1, "den": [1, 1], "TimeUnit": 60}, "TimeUnit must be"),
        ({"num": 1, "den": [1, 1], "Ts": 0.1, "InputDelay": 0.3}, "whole number of samples"),
        ({"num": 1, "den": "text"}, "den must contain numbers"),
        ({"num": 1, "den": [1, np.nan]}, "finite"),
        ({"z": [], "p": 1j, "k": 1}, "pairs"),
        ({"num": 1, "den": [1, 1], "Ts": -2}, "Ts must be"),
        ({"A": A, "B": np.ones((3, 1)), "C": C}, "B"),
    ],
)
def test_load_error_names_file(tmp_path, variables, message):
    with pytest.raises(ValueError, match=f"m.mat: .*{message}"):
        s2z.load(save_mat(tmp_path, **variables))


def test_load_does_not_unpickle_npz(tmp_path):
    np.savez(tmp_path / "m.npz", A=np.array([{}], object), B=B, C=C)
    with pytest.raises(ValueError, match="pickled"):
        s2z.load(tmp_path / "m.npz")


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"", "empty"),
        (b"MATLAB 5.0 MAT-file", "corrupt"),
        (b"Linearized model: OpenFAST\n" * 30, r"unsupported.*formats are \.mat, \.npz and \.json"),
        (b"\0\0\0\x18ftypmp42" * 30, "unsupported"),
        (b'{"num": [1], "den": [1', "corrupt"),
        (b'{"num": [1], "den": [1], "num": [2]}', "'num' occurs 2 times"),
        (b"[" * 100_000, "corrupt"),
        (b"PK\x03\x04 and no more", "corrupt"),
    ],
    ids=range(8),
)
def test_load_rejects_unsupported_content(tmp_path, content, message):
    (tmp_path / "m.mat").write_bytes(content)
    with pytest.raises(ValueError, match=message):
        s2z.load(tmp_path / "m.mat")


def test_load_reports_json_parser_error(tmp_path):
    (tmp_path / "m.json").write_text("// motor\n" + json.dumps(LAYOUTS["rows"]))
    with pytest.raises(ValueError, match="Expecting value: line 1 column 1"):
        s2z.load(tmp_path / "m.json")


def test_load_limits_unpacked_size(tmp_path):
    path = save_mat(tmp_path, **LAYOUTS["rows"])
    compressed = zlib.compress(struct.pack("<II", 14, 2**31))
    path.write_bytes(path.read_bytes() + struct.pack("<II", 15, len(compressed)) + compressed)
    with pytest.raises(ValueError, match="past the limit"):
        s2z.load(path)


def test_load_limits_sparse_matrix_size(tmp_path):
    n = 100_000
    path = save_mat(tmp_path, A=scipy.sparse.eye(n, format="csc"), B=np.ones((n, 1)), C=np.ones(n))
    with pytest.raises(ValueError, match="past the limit"):
        s2z.load(path)


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_load_corrupt_file_returns_model_or_raises_value_error(tmp_path):
    sparse = scipy.sparse.csc_matrix(A.astype(float))
    path = save_mat(tmp_path, plant={"A": sparse, "B": B, "C": C}, notes=np.array(["a", 1], object))
    assert_expected_system(s2z.load(path))
    content, rng, error_count = path.read_bytes(), np.random.default_rng(0), 0
    for index in range(128, len(content)):
        for corrupted in (content[:index], content[:index] + rng.bytes(1) + content[index + 1 :]):
            path.write_bytes(corrupted)
            try:
                assert isinstance(s2z.load(path), ct.StateSpace)
            except ValueError:
                error_count += 1
    assert error_count > len(content) / 2


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_load_reads_json_encodings(tmp_path, encoding):
    (tmp_path / "m.json").write_text(json.dumps(LAYOUTS["rows"]), encoding)
    assert_expected_system(s2z.load(tmp_path / "m.json"))


OCTAVE_SCRIPT = """
A = sparse([0 1; -5 -2]); B = int32([0; 1]); C = single([10 10]); f = @(x) x;
plant = struct('num', [10 10], 'den', [1; 2; 5], 'name', 'motor');
cells = struct('num', {{[10 10], 1}}, 'den', {{[1 2 5], [1 1]}});
roots = struct('z', -1, 'p', [-1+2i; -1-2i], 'k', 10);
save -v7 v7.mat A B C; save -v6 v6.mat A B C; save text.mat A B C; save -binary binary.mat A B C
save -v7 several.mat plant cells roots
"""


@pytest.mark.skipif(not shutil.which("octave-cli"), reason="needs Octave")
def test_load_reads_octave_files(tmp_path):
    subprocess.run(
        ["octave-cli", "--eval", OCTAVE_SCRIPT], cwd=tmp_path, check=True, capture_output=True
    )
    for name in ("v7.mat", "v6.mat"):
        assert_expected_system(s2z.load(tmp_path / name))
    for name in ("plant", "roots"):
        assert_expected_system(s2z.load(tmp_path / "several.mat", name))
    assert_expected_system(s2z.load(tmp_path / "several.mat", "cells")[0, 0])
    for name in ("text.mat", "binary.mat"):
        with pytest.raises(ValueError, match=r"Octave's.*-v7"):
            s2z.load(tmp_path / name)
