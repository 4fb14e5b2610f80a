"""Write docs/methods.md from the catalogue: python -m docs.scripts.method_reference"""

# ruff: noqa: E501 (the text is wrapped as the other pages are)

import math
import re
from collections import Counter
from itertools import groupby
from pathlib import Path

import control_s2z as s2z
from docs.scripts.method_formulas import DEFINITIONS, generate_formulas

PAGE = Path(__file__).parents[1] / "methods.md"

INTRODUCTION = r"""
# Methods

<!-- Written by docs/scripts/method_reference.py; edit the catalogue or that script. -->

This page defines every method; see [Choosing a method](choosing.md) for advice. Pass a method's name and
options as in `s2z.c2d(G, T, "tustin", prewarp_frequency=1)`. Names ignore letter case, and frequencies are
in rad/s. Every method except `closed_loop` also takes a [`delay`](delays.md).

$H(s)$ is the continuous system, of order $n$, with poles $p_i$ and zeros $q_i$. $H_d(z)$ is the result,
and $T$ is the sampling period. The tables give two properties at the default options:

- *Accuracy* is the power of $T$ to which the error at a fixed frequency is proportional. A dash means that
  it depends on the options or the system.
- *Stable* says whether a stable system gives a stable result. A limit such as $pT > -2$ is for a real pole $p$.

`s2z.methods()[name].traits(T, **options)` computes them for other options. The result has order $n$ unless
stated otherwise, and a row names its source only if that differs from the section's.
"""

FAMILIES = {
    "invariance": r"""
## Invariance

These methods are exact for one shape of the input between the samples. $\mathcal{Z}[F(s)]$ is the
z-transform of the sampled impulse response of $F(s)$, and $h(t)$ is the impulse response of $H(s)$.
""",
    "matched": r"""
## Matched pole-zero

These methods differ in where they map the $d$ zeros at infinity. The gain $K$ matches the DC gain, or the
low-frequency asymptote if there are roots at $s = 0$. `matched_triangular` can double the order.
""",
    "first_order": r"""
## First-order maps

These methods are special cases of `gbt`, with $0 \le \alpha \le 1$. They preserve stability at every period
if $\alpha \ge 1/2$.
""",
    "prewarped": r"""
## Prewarping each root

This method suits shelving filters and controllers with several resonances, and it preserves the passband
gain. A root $r$ at or above the Nyquist frequency is mapped as by `tustin`, with an `ApproximationWarning`
if it is a resonance or a notch.
""",
    "multistep": r"""
## Multistep rules

A multistep rule replaces $s$ by $\rho(z)/(T\sigma(z))$. Polynomials of degree $k$ multiply the order of the
system by $k$. The formulas include the [errata](errata.md), and $\nabla = 1 - z^{-1}$.

- A rule marked † has the DC gain again at another frequency, so a low-pass filter passes that frequency too.
- A *slope* other than 1 scales the frequency axis, so the error does not vanish with $T$.
- To *reflect* $\sigma$ is to replace its roots outside the unit circle by their reciprocals, and to rescale it
  to the same magnitude response.
""",
    "z_form": r"""
## z-forms

These methods write $H(s)$ in powers of $1/s$, and replace each power by its own function of $z$. The table
shows the first three.
""",
    "alpha": r"""
## One α for each integrator

`alpha_matched` converts sections of first and second order, with denominators such as $s^2 + a_1 s + a_0$.
The option `hold_alpha`, written $\alpha_0$, models the hold by a factor $(\alpha_0 z + 1 - \alpha_0)/z$.
""",
    "ewd": r"""
## Extended window design

These methods are exact for $m + 1$ inputs $e^{rt}$. The result is $N(z)/D(z)$, of order $m$, with
$D(z) = z^{m-n} \prod_i (z - e^{p_i T})$. Each input gives one equation for $N$. The $\omega_i$ are the
`frequencies`.
""",
    "fit": r"""
## Fits

These methods fit $H_d(z) = N(z)/D(z)$, of the given `order`, over the frequencies in `band`. The function
$w$ is the option `weight`.
""",
    "auto": r"""
## The automatic choice

This method tries the other methods and a minimax fit, and returns the best result.
""",
    "closed_loop": r"""
## Design for a loop

After a step of the reference or the load, $y$ is the output of the analog loop and $y_d$ that of the digital
loop. The weight $w$ is `load_weight`. [Closed loops](loops.md) explains the options.
""",
}

AUTHORS = ("Vatansever and Hatun", "Šekara and Stojić", "Al-Alaoui", "Radisavljevic", "Braileanu")


def _link_citations(source):
    def format_link(match):
        label = f"{match[1]} ({match[2]})" if match[2] else match[1]
        anchor = re.sub(r"[()]", "", label).lower().replace(" ", "-")
        return f"[{label}](bibliography.md#{anchor})"

    return re.sub(rf"({'|'.join(AUTHORS)})(?: (\d{{4}}))?", format_link, source)


def _format_option(method, name):
    if name in method.required:
        return f"`{name}` (required)"
    default = method.options[name]
    return f"`{name}`" if default is None else f"`{name}={default}`"


def _format_accuracy(method):
    return f"0 (slope {method.slope:.5g})" if method.order == 0 else str(method.order or "–")


def _format_stability(method):
    limit = method.stability_limit
    if method.stability != "conditional":
        return method.stability
    return f"$pT > {limit:.3g}$" if limit and math.isfinite(limit) else "sometimes"


def _format_math(formula):
    """Return one line for each equation. A table cell may not contain | or display math."""
    formula = formula.replace(r"\left|", r"\left\vert").replace(r"\right|", r"\right\vert")
    formula = re.sub(r"\|([^|]+)\|", r"\\lvert \1\\rvert ", formula)
    equations = re.split(r", \\qquad ?", formula)
    # A formula with rounded coefficients is too wide for the table in display style.
    style = "" if r"\approx" in formula else r"\displaystyle "
    return "<br>".join(f"${style}{equation.strip()}$" for equation in equations)


def _generate_formula_lines(method):
    """Yield the general formula, and for a rule with an order also that at the default order."""
    general, default = DEFINITIONS.get(method.name), generate_formulas(method.name)
    if not (general or default):
        raise SystemExit(f"{method.name} needs a formula in docs/scripts/method_formulas.py")
    yield from map(_format_math, [general] if general else default)
    if general and default and "order" in method.options:
        yield f"By default, {_format_math(default[0])}"


def _format_summary(method):
    """Return the summary with the names of methods and options as code, and powers as formulas."""
    names = (
        r"\b[a-z]+(_[a-z]+)+\b|^[a-z]+(?=,)|\b(band|exponents|frequencies|scale|schneider|skg)\b"
    )
    text = re.sub(names, r"`\g<0>`", method.summary)
    text = re.sub(r"e\^\((\w+)\)", r"$e^{\1}$", text)
    return (
        re.sub(r"s\^(−?k)", r"$s^{\1}$", text)
        .replace("{−", "{-")
        .replace("(T/ln z)^k", r"$(T/\ln z)^k$")
    )


def _format_row(method, family_source):
    notes = [_format_summary(method)]
    if method.options:
        notes.append(f"Options: {', '.join(_format_option(method, x) for x in method.options)}")
    if method.source != family_source:
        notes.append(f"Source: {_link_citations(method.source)}")
    cells = [
        "<br>".join(f"`{name}`" for name in (method.name, *method.aliases)),
        "<br>".join([". ".join(notes) + ".", *_generate_formula_lines(method)]),
        _format_accuracy(method),
        _format_stability(method) + ("†" if method.repeats_dc_gain else ""),
    ]
    return f"| {' | '.join(cells)} |"


def _format_family(family, methods):
    """Return a family's section. Its most common source is stated once, above the table."""
    source, count = Counter(method.source for method in methods).most_common(1)[0]
    if count == 1 < len(methods):
        source = None
    introduction = FAMILIES[family].strip()
    if source:
        introduction += f"\n\nSource: {_link_citations(source)}."
    rows = "\n".join(_format_row(method, source) for method in methods)
    return f"{introduction}\n\n| Name and aliases | Definition | Accuracy | Stable |\n|---|---|---|---|\n{rows}"


def render_page():
    families = groupby(s2z.methods().values(), lambda method: method.family)
    sections = [_format_family(family, list(methods)) for family, methods in families]
    return "\n\n".join([INTRODUCTION.strip(), *sections]) + "\n"


if __name__ == "__main__":
    PAGE.write_text(render_page(), encoding="utf-8", newline="\n")
