"""Stability regions, and plots of regions, poles and zeros in the complex plane.

A method's stability region contains the values of pT for which it maps a pole p inside the unit
circle. A rule is a method of the form s = ρ(z)/(T·σ(z)), so its discrete poles are the roots of
ρ(z) − pT·σ(z). For any other method, the region is found by converting second-order systems.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
lazy import matplotlib.pyplot as plt
lazy from matplotlib.axes import Axes

from control_s2z._api.c2d import convert_for_scipy
from control_s2z._api.catalog import MethodChoice, find_method_definition, parse_method_choices
from control_s2z._methods.substitution.maps import Substitution
from control_s2z._polynomial.arithmetic import evaluate_polynomial
from control_s2z._systems import ZerosPolesGain
from control_s2z._utils.exceptions import capture_warnings
from control_s2z._utils.validation import Array, resolve_period
lazy from control_s2z._plotting.figures import MethodStyle, assign_method_styles

_DEFAULT_EXTENT = 4.0
_MAX_EXTENT = 12.0
_RULE_CELL_COUNT = 60
"""The number of grid cells from the origin to the edge of the plot, for a rule."""
_COARSE_CELL_COUNT = 6
"""The same for any other method, before the grid spacing is halved `_REFINEMENT_COUNT` times."""
_REFINEMENT_COUNT = 3


class StabilityRegion(NamedTuple):
    """A stability region on a grid of points pT = x + jy.

    `margin[i, k]` belongs to x[k] + j·y[i]. It is positive where the result is stable, and negative
    where it is unstable.
    """

    x: Array
    y: Array
    margin: Array
    locus: Array | None = None
    """The boundary locus ρ(z)/σ(z) for |z| = 1, or None if the method is not a rule."""


def compute_region_extent(choice: MethodChoice, T: float) -> float:
    """Return the half-width, in the pT-plane, of a plot that shows the method's boundary locus.

    It is 1.15·max|ρ/σ| over the unit circle. If that reaches `_MAX_EXTENT`, or if the method is not
    a rule, it is `_DEFAULT_EXTENT`.
    """
    rule = _find_rule_polynomials(choice, T)
    extent = float(np.abs(_compute_boundary_locus(*rule)).max()) * 1.15 if rule else math.inf
    return extent if extent < _MAX_EXTENT else _DEFAULT_EXTENT


def compute_stability_region(choice: MethodChoice, T: float, extent: float) -> StabilityRegion:
    """Return the method's stability region in the square |Re pT|, |Im pT| ≤ `extent`."""
    if rule := _find_rule_polynomials(choice, T):
        x, y = _build_half_grid(extent, _RULE_CELL_COUNT)
        margin = _compute_rule_margin(*rule, x + 1j * y[:, None])
        return _reflect_region(x, y, margin, _compute_boundary_locus(*rule))
    if find_method_definition(choice.method).traits(T, **choice.options).stability == "always":
        x, y = _build_half_grid(extent, 1)
        return _reflect_region(x, y, -x * np.ones((len(y), 1)))
    x, y = _build_half_grid(extent, _COARSE_CELL_COUNT * 2**_REFINEMENT_COUNT)
    return _reflect_region(x, y, _compute_pole_pair_margin(choice, T, x + 1j * y[:, None]))


def _build_half_grid(extent: float, cell_count: int) -> tuple[Array, Array]:
    """Return the grid coordinates x and y for the upper half of the square.

    x is shifted slightly, to avoid values such as pT = 1 or 2 at which some methods are singular.
    """
    x = np.linspace(-extent, extent, 2 * cell_count + 1) - extent * 1e-4
    return x, np.linspace(0, extent, cell_count + 1)


def _reflect_region(
    x: Array, y: Array, margin: Array, locus: Array | None = None
) -> StabilityRegion:
    """Return the whole region from its upper half, by symmetry about the real axis."""
    full_y, full_margin = np.concatenate([-y[:0:-1], y]), np.vstack([margin[:0:-1], margin])
    return StabilityRegion(x, full_y, full_margin, locus)


def _find_rule_polynomials(choice: MethodChoice, T: float) -> tuple[Array, Array] | None:
    """Return the coefficients of ρ and σ, or None if the method is not a rule.

    They are found by converting the integrator 1/s, which gives T·σ(z)/ρ(z).
    """
    if not find_method_definition(choice.method)._capabilities.has_closed_form(Substitution):
        return None
    with capture_warnings():
        num, rho, _ = convert_for_scipy(([1], [1, 0]), T, choice.method, choice.options, "tf")
    return rho, num[0] / T


def _compute_boundary_locus(rho: Array, sigma: Array) -> Array:
    """Return the boundary locus ρ(z)/σ(z), as a closed curve, for z around the unit circle."""
    z = np.exp(1j * np.linspace(-math.pi, math.pi, 1440, endpoint=False) + 1e-4j)
    z = np.append(z, z[0])
    result: Array = evaluate_polynomial(rho, z) / evaluate_polynomial(sigma, z)
    return result


def _compute_rule_margin(rho: Array, sigma: Array, points: Array) -> Array:
    """Return the radius margin of the roots of ρ(z) − pT·σ(z), for each pT in `points`."""
    polynomials = rho - points[..., None] * sigma
    step_count = len(rho) - 1
    companions = np.zeros((*points.shape, step_count, step_count), complex)
    companions[..., 1:, :] = np.eye(step_count)[:-1]
    companions[..., 0, :] = -polynomials[..., 1:] / polynomials[..., :1]
    return _compute_radius_margin(np.abs(np.linalg.eigvals(companions)).max(axis=-1))


def _compute_radius_margin(radius: Any) -> Array:
    """Return (1 − r)/(1 + r), where r is the largest modulus of a discrete pole.

    This is positive for a stable result, and stays between −1 and 1 even if r is very large.
    """
    result: Array = 2 / (1 + radius) - 1
    return result


def _compute_pole_pair_margin(choice: MethodChoice, T: float, points: Array) -> Array:
    """Return the radius margin of the discretized 1/((s − p)(s − p*)), for each pT in `points`.

    Conversions are slow, so only a coarse grid is computed in full. Each refinement halves the
    spacing. It converts at new points whose neighbours differ in sign, and interpolates at the
    others. A point at which the conversion fails counts as unstable.
    """

    def compute_margin(point: complex) -> float:
        pair = [point / T, point.conjugate() / T]
        options = dict(choice.options)
        if "alphas" in options:
            options["alphas"] = np.resize(options["alphas"], 2)
        try:
            poles = convert_for_scipy(([], pair, 1.0), T, choice.method, options, None)[1]
        except ValueError:
            return -1.0
        return float(_compute_radius_margin(np.abs(poles).max()))

    stride = 2**_REFINEMENT_COUNT
    with capture_warnings():
        margin: Array = np.vectorize(compute_margin)(points[::stride, ::stride])
        while stride := stride // 2:
            refined = _insert_midpoints(_insert_midpoints(margin).T).T
            near_boundary = np.abs(_insert_midpoints(_insert_midpoints(np.sign(margin)).T).T) < 1
            near_boundary[::2, ::2] = False
            new_points = points[::stride, ::stride][near_boundary]
            refined[near_boundary] = [*map(compute_margin, new_points.tolist())]
            margin = refined
    return margin


def _insert_midpoints(values: Array) -> Array:
    """Return the array with the mean of each two adjacent rows inserted between them."""
    doubled = np.repeat(values, 2, axis=0)
    result: Array = (doubled[:-1] + doubled[1:]) / 2
    return result


def plot_stability_region(
    method: str,
    Ts: float | None = None,
    *,
    ax: Axes | None = None,
    fs: float | None = None,
    **options: Any,
) -> Axes:
    """Plot a method's stability region: the values of pT for which a pole p gives a stable result.

    For a first-order map or a multistep rule, s = ρ(z)/(T·σ(z)), the region is valid for every
    system. Its boundary locus, which is the image of the unit circle under ρ/σ, is also drawn. The
    z-forms and `multi_alpha` do not map each pole separately. For them, the plot shows the region
    for a second-order system whose poles are p and its conjugate.

    Parameters
    ----------
    method : str
    Ts : float
        The sampling period, by default 1 s; or pass the rate `fs`, in Hz. It affects only options
        that are given in seconds or rad/s.
    ax : matplotlib Axes, optional
        By default a new figure is created.
    **options
        The method's options.

    Examples
    --------
    >>> s2z.plot_stability_region("adams_moulton", order=4).get_title()
    'Stability region of adams_moulton(order=4)'
    """
    has_period = Ts is not None or fs is not None
    Ts = resolve_period(Ts, fs) if has_period else 1.0
    (choice,) = parse_method_choices([(method, options)], Ts)
    find_method_definition(method).traits(Ts, **options)
    ax = ax or plt.figure(layout="constrained").add_subplot()
    draw_stability_regions(ax, [(choice, assign_method_styles([choice])[0])], Ts)
    period = f", T = {Ts:.4g} s" if has_period else ""
    ax.set_title(f"Stability region of {choice.label}{period}", parse_math=False)
    return ax


def draw_stability_regions(
    ax: Axes,
    styled_methods: Sequence[tuple[MethodChoice, MethodStyle]],
    T: float,
    extent: float = 0.0,
) -> None:
    """Shade the stability region of each method in the pT-plane, and draw its boundary.

    `styled_methods` contains (method, style) pairs. The view is a square around the origin whose
    half-width is at least `extent`. For a substitution rule, the line is its boundary locus.
    """
    with np.errstate(all="ignore"):
        extents = [compute_region_extent(choice, T) for choice, _ in styled_methods]
        extent = max([extent, *extents]) or 1.0
        for choice, style in styled_methods:
            color = style.color
            x, y, margin, locus = compute_stability_region(choice, T, extent)
            if margin.max() > 1e-9:
                opacity = 0.3 / len(styled_methods) ** 0.8
                ax.contourf(x, y, margin, [0, margin.max() + 1], colors=[color], alpha=opacity)
            if locus is not None:
                visible = np.where(np.abs(locus) < 10 * extent, locus, np.nan)
                ax.plot(visible.real, visible.imag, **style.line)
            elif margin.min() < 0 < margin.max():
                ax.contour(x, y, margin, [0], colors=[color], linestyles=[style.dashes])
    draw_complex_axes(ax, "pT")
    ax.set(xlim=(-extent, extent), ylim=(-extent, extent), aspect="equal")


def draw_complex_axes(ax: Axes, variable: str) -> None:
    """Draw the real and imaginary axes, and label them with the name `variable`."""
    for line in (ax.axhline, ax.axvline):
        line(0, color="0.7", linewidth=0.6, zorder=1)
    ax.set(xlabel=f"Re {variable}", ylabel=f"Im {variable}")


def draw_roots(ax: Axes, roots: ZerosPolesGain, color: str, size: float = 7.0) -> None:
    """Mark each pole with a cross and each zero with a circle."""
    for values, marker in ((roots.poles, "x"), (roots.zeros, "o")):
        ax.plot(values.real, values.imag, marker, color=color, fillstyle="none", markersize=size)


def mark_outside_roots(ax: Axes, roots: ZerosPolesGain, color: str, half_width: float) -> int:
    """Draw an arrowhead towards each root outside the view, and return the number of such roots.

    The view is the square |Re|, |Im| ≤ `half_width`. The arrowheads are just inside its border.
    """
    values = np.concatenate([roots.zeros, roots.poles])
    distance = np.maximum(np.abs(values.real), np.abs(values.imag))
    tips = (0.96 * half_width * values / distance)[distance > half_width]
    for tip in tips:
        triangle: Any = 3, 0, np.angle(tip, deg=True) - 90
        ax.plot(tip.real, tip.imag, marker=triangle, color=color, markersize=8)
    return len(tips)


def draw_unit_circle(ax: Axes) -> None:
    """Draw the unit circle."""
    # The points are closest together near z = 1, because the z-plane plot may magnify that part.
    circle: Array = np.exp(1j * np.pi * np.linspace(-1, 1, 721) ** 3)
    ax.plot(circle.real, circle.imag, color="0.5", linewidth=0.8)
