"""Model objects of MATLAB, in files that mat-io writes, and of Octave, in files that it writes."""

import os
import shutil
import subprocess
import sys

import numpy as np
import pytest
import scipy.io

import control_s2z as s2z
from tests.helpers.cli import run_cli_json

A, B, C = np.array([[0.0, 1], [-5, -2]]), np.array([[0.0], [1]]), np.array([[10.0, 10]])
EMPTY = np.empty((0, 0))
DATA = {
    "ss": {"a": A, "b": B, "c": C, "d": 0.0, "e": EMPTY},
    "tf": {"num": [[[[0.0, 10, 10]]]], "den": [[[[1.0, 2, 5]]]]},
    "zpk": {"z": [[[[-1.0]]]], "p": [[[[-1 + 2j], [-1 - 2j]]]], "k": 10.0},
}
"""Each is 10(s + 1)/(s² + 2s + 5). A list stands for a cell array."""
EXPECTED_AT_2J = pytest.approx(10 * (2j + 1) / (4j + 1), rel=1e-14)


@pytest.fixture
def matio():
    if os.environ.get("S2Z_REQUIRE_MATLAB"):
        return __import__("matio")
    return pytest.importorskip("matio", reason="needs the extra matlab")


@pytest.fixture(params=["v7", "v7.3"])
def save(request, matio, tmp_path):
    def save_variables(**variables):
        matio.save_to_mat(tmp_path / "m.mat", variables, version=request.param)
        return tmp_path / "m.mat"

    return save_variables


def make_cell(rows):
    cell = np.empty((len(rows), len(rows[0])), object)
    for i, j in np.ndindex(cell.shape):
        cell[i, j] = np.atleast_1d(rows[i][j])
    return cell


def make_object(classname, **properties):
    from matio.utils.matclass import MatlabOpaque

    values = {k: make_cell(v) if isinstance(v, list) else v for k, v in properties.items()}
    return MatlabOpaque(values, classname)


def make_model(classname, data=(), delay=(), **properties):
    delays = {"Input": 0.0, "Output": 0.0}
    delays |= {"Internal": np.empty((0, 1))} if classname == "ss" else {"IO": 0.0}
    fields = {"Ts": 0.0, "Delay": delays | dict(delay)} | DATA.get(classname, {}) | dict(data)
    data_class = "ltipack.piddataP" if classname == "pid" else f"ltipack.{classname}data"
    defaults = dict.fromkeys(("InputName_", "OutputName_", "Name_", "TimeUnit_"), EMPTY)
    return make_object(classname, Data_=make_object(data_class, **fields), **defaults | properties)


@pytest.mark.parametrize("classname", DATA)
def test_load_keeps_response_period_and_names(save, classname):
    names = {"InputName_": [["volt"]], "OutputName_": [["speed"]], "Name_": "motor v1.2"}
    G = s2z.load(save(sys=make_model(classname, {"Ts": 0.1}, **names), t=np.arange(3.0)))
    assert G(2j) == EXPECTED_AT_2J
    assert (G.dt, G.name) == (0.1, "motor v1_2")
    assert G.input_labels + G.output_labels == ["volt", "speed"]


@pytest.mark.parametrize(
    ("names", "expected"),
    [(["x", "v"], ["x", "v"]), (["", "v"], ["x[0]", "v"]), (["q", "q"], ["q[0]", "q[1]"])],
)
def test_load_keeps_state_names(save, names, expected):
    model = make_model("ss", {"StateName": [[name] for name in names]})
    assert s2z.load(save(sys=model)).state_labels == expected


def test_load_reads_descriptor_object(save):
    model = make_model("ss", {"a": 2 * A, "b": 2 * B, "e": 2 * np.eye(2)})
    assert s2z.load(save(sys=model))(2j) == EXPECTED_AT_2J


def test_load_finds_objects_in_structs_and_cells(save):
    cell = np.array([[make_model("tf"), make_model("zpk")]], object)
    path = save(design={"plant": make_model("ss"), "gain": 2.0}, models=cell)
    with pytest.raises(ValueError, match=r"several models.*design\.plant, models\.1, models\.2"):
        s2z.load(path)
    for name in ("design.plant", "models.1", "models.2"):
        assert s2z.load(path, name)(2j) == EXPECTED_AT_2J


def test_load_reads_mimo_object_with_dead_times_in_minutes(save):
    data = {"num": [[[[1.0]], [[2.0]]]] * 2, "den": [[[[1.0, 1]], [[1.0, 2]]]] * 2}
    delays = {"Input": np.array([[1.0], [2]]), "IO": np.array([[0, 0.5], [0, 0]])}
    path = save(sys=make_model("tf", data, delays, TimeUnit_="minutes"))
    G, delay = s2z.load(path, return_delay=True)
    assert G(1j / 60) == pytest.approx(np.array([[1 / (1j + 1), 2 / (1j + 2)]] * 2))
    assert delay.tolist() == [[60, 150], [60, 120]]


def test_command_uses_dead_time_of_object(save):
    model = make_model("tf", {"num": [[[[1.0]]]], "den": [[[[1.0, 0]]]]}, {"IO": 0.5})
    assert run_cli_json("c2d --dt 0.25 --file", str(save(G=model)))["num"] == [0, 0, 0, 0.25]


@pytest.mark.parametrize(
    ("gains", "order"), [((2, 3, 0.5, 0.25), 2), ((2, 3, 0, 0.25), 1), ((2, 0, 0.5, 0.25), 1)]
)
@pytest.mark.parametrize("formulas", ["", "FF", "BT", "TB"])
def test_load_reads_pid(save, gains, order, formulas):
    x, Ts = 0.3 + 2j, 0.1 if formulas else 0.0
    integrators = {"F": Ts / (x - 1), "B": Ts * x / (x - 1), "T": Ts / 2 * (x + 1) / (x - 1)}
    data = dict(zip(("Kp", "Ki", "Kd", "Tf"), map(float, gains), strict=True))
    data |= dict(zip(("IFormula", "DFormula"), formulas or "FF", strict=True))
    K = s2z.load(save(C=make_model("pid", data | {"Ts": Ts})))
    IF, DF = [integrators[formula] for formula in formulas] or [1 / x] * 2
    Kp, Ki, Kd, Tf = gains
    assert K(x) == pytest.approx(Kp + Ki * IF + Kd / (Tf + DF), rel=1e-14)
    assert (K.dt, len(K.poles())) == (Ts, order)


def test_load_warns_of_offsets(save):
    with pytest.warns(UserWarning, match="offsets u0 were ignored"):
        s2z.load(save(sys=make_model("ss", {"u0": 3.0, "x0": np.zeros((2, 1)), "dx0": EMPTY})))


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: make_model("ss", delay={"Internal": 0.2}), "internal delay.*pade"),
        (lambda: make_object("idtf", Ts=0.0), r"sys is an object of the class idtf.*tf\(sys\)"),
        (lambda: make_object("Motor", R=1.0), "no model.*class Motor"),
        (lambda: make_object("tf", Data_=EMPTY), "unknown layout"),
    ],
)
def test_load_error_names_unsupported_object(save, build, message):
    with pytest.raises(ValueError, match=message):
        s2z.load(save(sys=build()))


def test_load_reads_matrices_beside_other_object(save):
    assert s2z.load(save(A=A, B=B, C=C, data=make_object("iddata", Ts=1.0)))(2j) == EXPECTED_AT_2J


def test_load_error_names_missing_extra(save, monkeypatch):
    path = save(design={"plant": make_model("ss")})
    monkeypatch.setitem(sys.modules, "matio", None)
    with pytest.raises(ValueError, match=r"control-s2z\[matlab\]"):
        s2z.load(path)


def test_load_error_for_version_7_3_names_missing_extra(tmp_path, monkeypatch):
    (tmp_path / "m.mat").write_bytes(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM")
    monkeypatch.setitem(sys.modules, "matio", None)
    with pytest.raises(ValueError, match=r"version 7\.3.*control-s2z\[matlab\]"):
        s2z.load(tmp_path / "m.mat")


def test_load_limits_unpacked_size_of_version_7_3(matio, tmp_path):
    import h5py

    matio.save_to_mat(tmp_path / "m.mat", {"A": A, "B": B}, version="v7.3")
    with h5py.File(tmp_path / "m.mat", "a") as file:
        file.create_dataset("log", (10**5, 10**5), float, compression="gzip")
    with pytest.raises(ValueError, match="past the limit"):
        s2z.load(tmp_path / "m.mat")


def test_load_error_for_old_object_suggests_dssdata(tmp_path):
    fields = np.array([[(1.0, 2.0)]], [("a", object), ("b", object)])
    scipy.io.savemat(tmp_path / "m.mat", {"sys": scipy.io.matlab.MatlabObject(fields, "ss")})
    with pytest.raises(ValueError, match=r"sys is an object.*dssdata"):
        s2z.load(tmp_path / "m.mat")


OCTAVE_SCRIPT = """
pkg load control
A = [0 1; -5 -2]; B = [0; 1]; C = [10 10]; D = 0; mask = sparse([true false; false true]);
s.plant = ss(A, B, C, D, 'inname', {'volt'}); G = tf([10 10], [1 2 5], 0.1); F = frd(G, [1 2]);
save -v7 objects7.mat s G; save -v6 objects6.mat s G
save -v7 matrices7.mat A mask F B C D; save -v6 matrices6.mat A mask F B C D
"""


@pytest.mark.skipif(not shutil.which("octave-cli"), reason="needs Octave")
def test_load_reads_octave_objects(tmp_path):
    command = ["octave-cli", "--eval", OCTAVE_SCRIPT]
    process = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    if "package control is not installed" in process.stderr:
        pytest.skip("needs Octave's control package")
    for version in "67":
        plant, G = (s2z.load(tmp_path / f"objects{version}.mat", x) for x in ("s.plant", "G"))
        assert (plant.input_labels, plant.dt, G.dt) == (["volt"], 0, 0.1)
        for system in (plant, G, s2z.load(tmp_path / f"matrices{version}.mat")):
            assert system(2j) == EXPECTED_AT_2J
