"""The plots, checked through the data of their matplotlib artists."""

import control as ct
import matplotlib.pyplot as plt
import numpy as np
import pytest
from matplotlib.colors import to_hex

import control_s2z as s2z
from control_s2z._api.catalog import MethodChoice
from control_s2z._plotting.figures import assign_method_styles

LAG, T = ct.tf(1, [1, 1]), 0.2


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    plt.close("all")


def get_curves(kind, method):
    (ax,) = s2z.compare(LAG, T, [method]).plot(kind).axes
    lines = {line.get_label(): line.get_data() for line in ax.lines}
    return lines["continuous"], lines[method]


def test_frequency_axis_ignores_peak_edge_near_zero():
    # The lower edge of its peak, |Im p| − |Re p|, is zero except for rounding.
    poles = [-1 + (1 + 1e-14) * 1j, -1 - (1 + 1e-14) * 1j]
    (ax,) = s2z.compare(([], poles, 2), T, ["tustin"]).plot("magnitude").axes
    assert min(line.get_xdata().min() for line in ax.lines) > 0.01


def test_plot_time_responses_match_closed_form():
    for t, y in get_curves("step", "zoh"):
        assert y == pytest.approx(1 - np.exp(-t), abs=1e-12)
    for t, y in get_curves("impulse", "impulse"):
        assert y == pytest.approx(np.exp(-t), rel=1e-5)


@pytest.mark.parametrize(
    ("kind", "measure"),
    [
        ("magnitude", lambda actual, expected: 20 * np.log10(abs(actual))),
        ("phase", lambda actual, expected: np.angle(actual, deg=True)),
        ("error", lambda actual, expected: 20 * np.log10(abs(actual - expected))),
    ],
)
def test_plot_frequency_responses_match_closed_form(kind, measure):
    omega, values = get_curves(kind, "tustin")[1]
    warped = 2 / T * np.tan(omega * T / 2)
    assert values == pytest.approx(measure(LAG(1j * warped), LAG(1j * omega)), abs=1e-6)


def test_plot_pzmap_marks_poles_and_zeros():
    def get_marker_positions(ax, marker):
        return [x for line in ax.lines if line.get_marker() == marker for x in line.get_xdata()]

    s_plane, z_plane = s2z.compare(LAG, T, ["tustin"]).plot("pzmap").axes
    assert get_marker_positions(s_plane, "x") == [-1]
    assert get_marker_positions(z_plane, "x") == pytest.approx([0.9 / 1.1])
    assert get_marker_positions(z_plane, "o") == [-1]


@pytest.mark.parametrize(
    ("method", "stable", "unstable"),
    [
        ("euler", (-1.9, 0.1), (-2.1, 0.1)),
        ("backward_diff", (2.1, 0.1), (1, 0.1)),
        ("schneider", (-5.8, 0.1), (-6.2, 0.1)),
        ("zoh", (-1, 2), (1, 2)),
        # Two poles on the imaginary axis leave the circle at |pT|² = 6.
        ("boxer_thaler", (-0.2, 2), (-0.2, 3)),
    ],
)
def test_plot_stability_region_shades_stable_points(method, stable, unstable):
    (region,) = s2z.plot_stability_region(method).collections[0].get_paths()

    def is_shaded(point):
        outlines = [type(region)(polygon) for polygon in region.to_polygons()]
        return sum(outline.contains_point(point) for outline in outlines) % 2

    assert is_shaded(stable)
    assert not is_shaded(unstable)


@pytest.mark.slow
@pytest.mark.parametrize(
    "G",
    [
        ct.tf(1, [1, -1, 0]),
        ct.tf([1, 2, 1], [1, 0]),
        ct.tf(2, 1),
        ct.ss(-np.eye(2), np.eye(2), np.ones((2, 2)), 0),
    ],
)
def test_plot_draws_all_panels_for_edge_case_systems(G):
    figure = s2z.compare(G, T, ["tustin", "al_alaoui"]).plot()
    figure.canvas.draw()
    assert len(figure.axes) == 8
    assert all(ax.lines for ax in figure.axes)


def test_plot_uses_ax_argument():
    figure, axes = plt.subplots(2)
    assert s2z.compare(LAG, T, ["zoh"]).plot("bode", ax=axes) is figure
    assert [ax.get_ylabel() for ax in axes] == ["dB", "degrees"]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"kind": "nyquist"}, "kind"),
        ({"channel": (0, 1)}, "channel"),
        ({"methods": "gbt"}, "alpha"),
    ],
)
def test_plot_rejects_invalid_arguments(arguments, message):
    with pytest.raises(ValueError, match=message):
        s2z.compare(LAG, T, ["zoh", "gbt"]).plot(**arguments)


def test_z_plane_limits_exclude_distant_zero():
    # The hold's zeros for 1/s³ are −2 ± √3.
    (ax,) = s2z.compare(ct.tf(1, [1, 0, 0, 0]), T, ["zoh"]).plot("z_plane").axes
    assert ax.get_xlim() == pytest.approx((-1.15, 1.15))
    assert "1 outside the plot" in ax.get_title()


def test_impulse_plot_truncates_oscillation_at_ten_periods():
    (ax,) = s2z.compare(ct.tf(1, [1, 0.02, 1]), 1, ["impulse"]).plot("impulse").axes
    assert ax.dataLim.x1 == pytest.approx(20 * np.pi, rel=0.1)


def get_legend_colors(figure):
    """Return the colour of each entry, by its label."""
    (legend,) = figure.legends
    pairs = zip(legend.get_texts(), legend.get_lines(), strict=True)
    return {text.get_text(): line.get_color() for text, line in pairs}


def test_method_color_is_equal_across_figures():
    names = ["tustin", "zoh", "al_alaoui", "schneider"]
    ranking = s2z.compare(LAG, T, names)
    colors = get_legend_colors(ranking.plot("error"))
    other = s2z.compare(ct.tf([1, 0], [1, 9]), 1, ["bdf", *names[:0:-1]], by="step")
    assert get_legend_colors(other.plot("step", methods=names[1:])).items() < colors.items()
    assert s2z.plot_stability_region("schneider").lines[0].get_color() == colors["schneider"]


def test_assign_method_styles_returns_distinct_colors():
    choices = [MethodChoice(name, {}) for name in s2z.methods()]
    choices += [MethodChoice("tustin", {"prewarp_frequency": w}) for w in (1, 2)]
    styles = assign_method_styles(choices)
    assert len({style.color for style in styles}) == len(choices)
    assert assign_method_styles(choices[::-1]) == styles[::-1]
    assert assign_method_styles([MethodChoice("bilinear", {})])[0].color == "#3f90da"
    assert len({style.dashes for style in assign_method_styles(choices[::5][:5])}) == 5


def test_assign_method_styles_prefers_unused_hue_for_option_variant():
    choices = [MethodChoice("tustin", {}), MethodChoice("zoh", {})]
    variant = MethodChoice("tustin", {"prewarp_frequency": 1})
    colors = [style.color for style in assign_method_styles([*choices, variant])]
    palette = plt.style.library["petroff10"]["axes.prop_cycle"].by_key()["color"]
    assert len(set(colors)) == 3
    assert set(colors) <= set(map(to_hex, palette))


def test_plot_title_includes_period():
    named = ct.tf(1, [1, 1], name="$lag")
    title = s2z.compare(named, fs=50, methods="zoh").plot("step").get_suptitle()
    assert title == "$lag: continuous and discrete system, T = 0.02 s (50 Hz)"
    in_loop = s2z.compare(LAG, T, "zoh", plant=LAG, latency=0.1).plot("load").get_suptitle()
    assert in_loop == "Analog and digital loop, T = 0.2 s, latency 0.1 s"
    assert s2z.plot_stability_region("euler", T).get_title().endswith("T = 0.2 s")


def test_plot_preserves_existing_suptitle():
    figure, ax = plt.subplots()
    figure.suptitle("Mine")
    s2z.compare(LAG, T, "zoh").plot("step", ax=ax)
    assert figure.get_suptitle() == "Mine"
    assert "T = 0.2 s" in ax.get_legend().get_title().get_text()


@pytest.mark.parametrize("kinds", [["pzmap"], ["step", "error", "z_plane", "phase"]])
def test_z_plane_zoom_overlaps_no_panel(kinds):
    figure = s2z.compare(ct.tf(1, [1, 3, 2]), 0.01, "zoh").plot(kinds)
    figure.draw_without_rendering()
    (inset,) = [child for ax in figure.axes for child in ax.child_axes]
    box = inset.get_tightbbox()
    assert not any(box.overlaps(ax.bbox) for ax in figure.axes)
    assert figure.bbox.contains(box.x1, box.y1)
    low, high = inset.get_xlim()
    assert 0.97 < low < np.exp(-0.02) < 1 < high < 1.01


def test_frequency_axis_starts_below_zeros():
    (ax,) = s2z.compare(ct.tf([1, 0.1], [1, 0]), 0.001, "tustin").plot("magnitude").axes
    assert ax.get_xlim()[0] == pytest.approx(0.01)
