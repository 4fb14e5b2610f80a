"""`load` for files in which a model is saved among the other variables of a workspace."""

import numpy as np
import pytest
import scipy.io
import scipy.linalg
import scipy.signal

import control_s2z as s2z

A, B, C = np.array([[0, 1], [-6, -5]]), np.array([[0], [1]]), np.array([[1, 0]])
LAG = {"A": A, "B": B, "C": C, "D": 0}
"""1/((s + 2)(s + 3))."""
Ad, Bd, *_ = scipy.signal.cont2discrete((A, B, C, 0), 0.1)
UNSTABLE_PLANTS = {
    "pendulum": [0.7, -0.7],
    "cart and pendulum": [0, -0.1, 0.9, -0.95],
    "hovering aircraft": [0.1 + 0.3j, 0.1 - 0.3j, -0.6, -0.2],
    "reactor": [0.3, -0.9],
    "ship": [0, 0.01, -0.3],
}


@pytest.fixture
def load(tmp_path):
    def save_and_load(variables, name=None, **options):
        scipy.io.savemat(tmp_path / "m.mat", variables)
        return s2z.load(tmp_path / "m.mat", name, **options)

    return save_and_load


def build_forms(poles):
    """Return a model with these poles as polynomials, and as state space in a random basis."""
    den = np.poly(poles).real
    A, B, C, _ = scipy.signal.tf2ss(1, den)
    Q = scipy.linalg.qr(np.random.default_rng(0).normal(size=A.shape))[0]
    return {"num": 1, "den": den}, {"A": Q @ A @ Q.T, "B": Q @ B, "C": C @ Q.T}


@pytest.mark.parametrize("plant", UNSTABLE_PLANTS)
def test_load_distinguishes_slow_unstable_plant_from_its_sampled_model(load, plant):
    for variables in build_forms(UNSTABLE_PLANTS[plant]):
        assert load(variables).dt == 0
    for variables in build_forms(np.exp(0.1 * np.array(UNSTABLE_PLANTS[plant]))):
        with pytest.warns(UserWarning, match="has no Ts"):
            load(variables)
        assert load(variables | {"Ts": 0.1}).dt == 0.1


def test_load_warns_of_digital_filter_with_negative_pole_sum(load):
    num, den = scipy.signal.butter(2, [0.4, 0.8], "bandpass")
    with pytest.warns(UserWarning, match="has no Ts"):
        load({"num": num, "den": den})


@pytest.mark.parametrize("name", ["Ts", "dt"])
def test_load_warns_of_period_beside_continuous_model(load, name):
    with pytest.warns(UserWarning, match="stable continuous model.*Ts = 0"):
        assert load(LAG | {name: 0.01}).dt == 0.01


@pytest.mark.parametrize("outputs", [{}, {"Cd": C, "Dd": 0}])
def test_load_assigns_shared_period_to_sampled_model(load, outputs):
    variables = LAG | {"Ad": Ad, "Bd": Bd, "Ts": 0.1} | outputs
    with pytest.warns(UserWarning, match="read as continuous"):
        G = load(variables, "ss")
    assert (G.dt, G.dcgain()) == (0, pytest.approx(1 / 6))
    G = load(variables, "Ad")
    assert (G.dt, G.dcgain()) == (0.1, pytest.approx(1 / 6))


def test_load_completes_affixed_pair(load):
    pair = {"A_lon": A, "B_lon": B}
    assert load(pair | {"C": C, "D": 2})(1) == pytest.approx(2 + 1 / 12)
    assert load(pair)(1).ravel() == pytest.approx([1 / 12, 1 / 12])


@pytest.mark.parametrize("pattern", ["{}", "tank_{}", "{}2"])
@pytest.mark.parametrize("names", [("InputDelay", "TimeUnit"), ("input_delay", "time_unit")])
def test_load_reads_attributes_with_affixes_or_underscores(load, pattern, names):
    variables = {"num": 1, "den": [1, 1]} | dict(zip(names, (2, "minutes"), strict=True))
    G, delay = load({pattern.format(k): v for k, v in variables.items()}, return_delay=True)
    assert (G.poles(), delay) == (pytest.approx([-1 / 60]), 120)


@pytest.mark.parametrize(
    ("variables", "name"),
    [
        (LAG | {"delay": 2}, "delay"),
        ({"plant": LAG | {"dead_time": 2}}, "plant.dead_time"),
        ({"plant": LAG, "InputDelay": 2}, "InputDelay"),
        ({"plant": LAG, "TimeUnit": "hours"}, "TimeUnit"),
    ],
)
def test_load_warns_of_unused_dead_time_or_time_unit(load, variables, name):
    with pytest.warns(UserWarning, match=f"read without {name}"):
        assert load(variables)(1) == pytest.approx(1 / 12)


def test_load_does_not_warn_of_neutral_dead_time_or_time_unit(load):
    assert load({"plant": LAG, "delay": 0, "TimeUnit": "seconds"})(1) == pytest.approx(1 / 12)


@pytest.mark.parametrize("E", [210e9, B])
def test_load_ignores_e_of_another_shape(load, E):
    with pytest.warns(UserWarning, match="E was ignored"):
        assert load(LAG | {"E": E})(1) == pytest.approx(1 / 12)


@pytest.mark.parametrize("model", [LAG, {"num": 1, "den": [1, 5, 6]}])
def test_load_prefers_model_to_scalar_parameters(load, model):
    parameters = {"a": 1.2, "b": 1.6, "c": 0.3, "m": 1500}
    for variables in (parameters | model, {"parameters": parameters, "plant": model}):
        with pytest.warns(UserWarning, match="to read another one"):
            assert load(variables)(1) == pytest.approx(1 / 12)


def test_load_does_not_use_scalar_parameters_instead_of_pair(load):
    with pytest.warns(UserWarning, match="c was ignored"):
        assert load({"A": A, "B": B, "c": 0.3}).noutputs == 2
    with pytest.raises(ValueError, match="several models"):
        load({"A": A, "B": B, "a": 1.2, "b": 1.6, "c": 0.3})


def test_load_keeps_signal_names_of_struct(load):
    names = {"StateName": np.array(["x", "v"], object), "InputName": "force", "OutputName": "x"}
    G = load({"linearization": LAG | names})
    assert (G.state_labels, G.input_labels, G.output_labels) == (["x", "v"], ["force"], ["x"])
