"""The `fs` parameter."""

import control as ct
import numpy as np
import pytest

import control_s2z as s2z

G, S = ct.tf(1, [1, 2, 5]), ct.ss(-1, 1, 1, 0)
CALLS = {
    "c2d": lambda *T, **fs: s2z.c2d(G, *T, **fs).den[0][0],
    "discretize": lambda *T, **fs: s2z.discretize(G, *T, **fs).dt,
    "sos": lambda *T, **fs: s2z.sos(G, *T, method="tustin", **fs),
    "solved": lambda *T, **fs: s2z.solved_parameters(G, *T, method="alpha_warped", **fs)["step"],
    "compare": lambda *T, **fs: s2z.compare(G, *T, methods=["zoh"], **fs)[0].error,
    "d2d": lambda *T, **fs: s2z.d2d(S.sample(0.1), *T, **fs).A,
    "initial_state_map": lambda *T, **fs: s2z.initial_state_map(S, *T, method="foh", **fs),
    "noise_covariance": lambda *T, **fs: s2z.noise_covariance(S, 1, *T, **fs),
    "sampled_cost": lambda *T, **fs: s2z.sampled_cost(S, 1, 1, *T, **fs),
    "thiran": lambda *T, **fs: s2z.thiran(0.3, *T, **fs).den[0][0],
    "fractional": lambda *T, **fs: s2z.fractional(0.5, *T, **fs).num[0][0],
    "predictor": lambda *T, **fs: s2z.predictor(G, *T, **fs).taps(0.5)[0],
    "cont2discrete": lambda *T, **fs: s2z.signal.cont2discrete(([1], [1, 1]), *T, **fs)[1],
    "batch": lambda *T, **fs: s2z.signal.cont2discrete_batch(([1], [1, 1]), *T, **fs)[1],
}


@pytest.mark.parametrize("name", CALLS)
def test_fs_is_equivalent_to_period(name):
    call = CALLS[name]
    np.testing.assert_array_equal(call(fs=8), call(0.125))
    with pytest.raises(TypeError, match="not both"):
        call(0.125, fs=8)
    with pytest.raises(TypeError, match="give the sampling period"):
        call()
    with pytest.raises(ValueError, match="fs must be positive"):
        call(fs=0)


@pytest.mark.parametrize(
    "call",
    [
        lambda G: s2z.sos(G, 48000, "tustin"),
        lambda G: s2z.c2d(ct.ss(G), 48000),
        lambda G: G.sample(48000, "tustin", output="ss"),
        lambda G: s2z.signal.cont2discrete((-100.0 * np.eye(2), np.ones((2, 1))), 48000),
        lambda G: s2z.compare(G, 48000, ["tustin"]),
    ],
)
def test_conversion_warns_if_period_is_rate(call):
    with pytest.warns(UserWarning, match="period") as warning_records:
        call(ct.tf(4e7, [1, 9e3, 4e7]))
    assert "fs=48000" in str(warning_records[0].message)
    assert not any("longer period" in str(warning.message) for warning in warning_records)


def test_c2d_accepts_long_period_for_slow_system():
    Gd = s2z.c2d(ct.tf(1, [3600, 1]) * ct.tf(1, [0.001, 1]), 60)
    assert max(Gd.poles().real) == pytest.approx(np.exp(-1 / 60))


def test_compare_with_fs_displays_hertz():
    ranking = s2z.compare(G, fs=100, methods=["tustin"])
    assert "to 25 Hz" in ranking.to_text()
    assert "rad/s" in s2z.compare(G, fs=100, methods=["tustin"], Hz=False).to_text()
    in_loop = s2z.compare(ct.tf(2, 1), fs=100, methods=["tustin"], plant=G)
    for figure in (ranking.plot("error"), in_loop.plot("sensitivity")):
        ax = figure.axes[0]
        assert "(Hz)" in ax.get_xlabel()
        assert ax.get_xlim()[1] == pytest.approx(50)
        assert ax.lines[0].get_xdata().max() == pytest.approx(50, rel=1e-3)
