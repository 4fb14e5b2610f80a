"""The papers' results as they are printed, and the misprints among them.

An integer is exact. A number with a decimal point has a tolerance of half a unit of its last digit.
If the authors truncated digits or computed with rounded values, the entry's `ulp_count` sets a
larger tolerance.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from math import cos, pi, sqrt
from typing import Any, Literal

import numpy as np

from conformance._cases.systems import Options, System
from conformance._reference import polynomials as poly
from conformance._reference.polynomials import Number, Rational, mp


@dataclass(frozen=True)
class PrintedTransferFunction:
    """A discrete transfer function: factors are split by "|", and coefficients by spaces."""

    num: str
    den: str


@dataclass(frozen=True)
class PrintedMetric:
    """One number, measured on the per-sample plant and the result."""

    value: str
    measure: Callable[[Rational, Rational], Number]


@dataclass(frozen=True)
class PaperEntry:
    """A published result for a transfer function. Without `value`, the reference is expected."""

    source: str
    method: str
    system: System
    value: PrintedTransferFunction | PrintedMetric | None
    dt: float = 1.0
    options: Options = field(default_factory=dict)
    status: Literal["printed", "computed", "misprint"] = "printed"
    ulp_count: float = 0.5


_VATANSEVER_HATUN, _SEKARA_STOJIC = "Vatansever and Hatun", "Šekara and Stojić"


def _make_integrator(power: int = 1) -> System:
    return [1.0], [1.0] + [0.0] * power


def _format_poles_at_one(power: int) -> str:
    return " | 1 -1" * power


def _generate_table_7() -> Iterator[PaperEntry]:
    rows = {
        "backward_diff": [("1 0", 1), ("1 0 0", 1), ("1 0 0 0", 1), ("1 0 0 0 0", 1)],
        "tustin": [("1 1", 2), ("1 2 1", 4), ("1 3 3 1", 8), ("1 4 6 4 1", 16)],
        "z_form": [("1 0", 1), ("1 0", 1), ("1 1 0", 2), ("1 4 1 0", 6)],
        "halijak": [("1 0", 1), ("1 0", 1), ("1 1 0", 2), ("1 2 1 0", 4)],
        # The last cell is printed as (z³ + 4z² + z)/(6(z − 1)⁴) − 1/720.
        "boxer_thaler": [("1 1", 2), ("1 10 1", 12), ("1 1 0", 2), ("-1 124 474 124 -1", 720)],
        "madwed": [("1 1", 2), ("1 4 1", 6), ("1 11 11 1", 24), ("1 26 66 26 1", 120)],
    }
    for method, cells in rows.items():
        for k, (num, divisor) in enumerate(cells, start=1):
            source = f"{_VATANSEVER_HATUN}, Table 7, s^−{k}"
            den = f"{divisor}{_format_poles_at_one(k)}"
            # T = 2 tests the factor T^k.
            yield PaperEntry(
                source,
                method,
                _make_integrator(k),
                PrintedTransferFunction(f"{2**k} | {num}", den),
                dt=2.0,
            )
            if method == "z_form":
                short = PrintedTransferFunction(f"{2 ** (k - 1)} | {num}", den)
                yield PaperEntry(
                    f"{source}, one T short",
                    method,
                    _make_integrator(k),
                    short,
                    2.0,
                    status="misprint",
                )


def _make_table_8_entry(name: str, method: str, num: str, den: str, **fields: Any) -> PaperEntry:
    return PaperEntry(
        f"{_VATANSEVER_HATUN}, Table 8, {name}",
        method,
        _make_integrator(),
        PrintedTransferFunction(num, den),
        **fields,
    )


def _make_erratum_entries(
    name: str, method: str, correct: tuple[str, str], misprinted: tuple[str, str], **fields: Any
) -> list[PaperEntry]:
    return [
        _make_table_8_entry(f"{name}, corrected", method, *correct, status="computed", **fields),
        _make_table_8_entry(name, method, *misprinted, status="misprint", **fields),
    ]


_Z_MINUS_1, _Z2_MINUS_1 = "1 -1", "1 0 -1"  # z − 1 and z² − 1
_NGO_PAIR = f"1 {-2 * 0.2167 * cos(0.9427):.4f} {0.2167**2:.4f}"
_R1, _R2 = (f"{(3.1 + sign * 2 * sqrt(0.3)) / 2.9:.12f}" for sign in (1, -1))


def _generate_table_8() -> Iterator[PaperEntry]:
    yield _make_table_8_entry("forward rectangular", "euler", "1", _Z_MINUS_1)
    yield _make_table_8_entry("backward rectangular", "backward_diff", "1 0", _Z_MINUS_1)
    yield _make_table_8_entry("trapezoidal", "tustin", "1 1", "2 -2")
    merged_name = "trapezoidal, with two fractions run together as in our copy"
    yield _make_table_8_entry(merged_name, "tustin", "1 1", "2 -1", status="misprint")
    warp = f"{np.tan(0.5):.14f} | 1 1"
    yield _make_table_8_entry(
        "prewarped at 1 rad/s", "tustin", warp, _Z_MINUS_1, options={"prewarp_frequency": 1.0}
    )
    no_warp: dict[str, Any] = {"options": {"prewarp_frequency": 0.0}, "status": "computed"}
    yield _make_table_8_entry("prewarped at 0, as a limit", "tustin", "1 1", "2 -2", **no_warp)
    yield _make_table_8_entry(
        "compensated, n = 4", "compensated_trapezoidal", "6 2", "8 -8", options={"n": 4}
    )
    yield _make_table_8_entry("upward parabolic", "parabolic_up", "2 1", "3 -3")
    yield _make_table_8_entry("downward parabolic", "parabolic_down", "1 2", "3 -3")
    yield _make_table_8_entry("minimum phase integrators 1 and 2", "al_alaoui", "7 1", "8 -8")
    yield _make_table_8_entry("nonminimum phase integrator 1", "al_alaoui_nmp", "1 7", "8 -8")
    yield _make_table_8_entry(
        "nonminimum phase integrator 2",
        "al_alaoui_simpson_trapezoidal",
        f"29 | 1 {_R1} | 1 {_R2}",
        f"60 | {_Z2_MINUS_1}",
    )
    yield from _make_erratum_entries(
        "minimum phase integrator 3",
        "al_alaoui_alpha",
        (f"29 | {_R1} | 1 {_R2} | 1 {_R2}", f"60 | {_Z2_MINUS_1}"),
        (f"29 | {_R1} | 1 {_R2}", f"60 | {_Z2_MINUS_1}"),
    )
    yield _make_table_8_entry("Le Bihan nonminimum phase", "le_bihan_nmp", "207 1793", "2000 -2000")
    yield _make_table_8_entry("Le Bihan minimum phase", "le_bihan", "1793 207", "2000 -2000")
    yield _make_table_8_entry("Tick", "tick", "1 3.5804 1", f"2.7902 | {_Z2_MINUS_1}")
    yield _make_table_8_entry(
        "Al-Alaoui–Tick", "al_alaoui_tick", "1 0.611 0.0932", f"0.852 | {_Z2_MINUS_1}"
    )
    yield _make_table_8_entry("Simpson 1/3", "simpson", "1 4 1", f"3 | {_Z2_MINUS_1}")
    yield _make_table_8_entry(
        "Al-Alaoui–Simpson",
        "al_alaoui_simpson",
        "1 0.5358 0.0718",
        f"0.8039 | {_Z2_MINUS_1}",
        ulp_count=1,
    )
    yield _make_table_8_entry("BD-BL, r = 1/2", "bd_bl", "2 1", "3 -3", options={"r": 0.5})
    yield _make_table_8_entry(
        "Papamarkos–Chamzas", "papamarkos_chamzas", "0.476337 1.076644 0.476337", _Z2_MINUS_1
    )
    yield _make_table_8_entry(
        "Gurova-Georgiev", "gurova_georgiev", "1 3.8765 1", f"2.9382 | {_Z2_MINUS_1}"
    )
    yield _make_table_8_entry("Simpson 3/8", "simpson_38", "3 | 1 3 3 1", "8 | 1 0 0 -1")
    yield _make_table_8_entry("Boole", "boole", "2 | 7 32 12 32 7", "45 | 1 0 0 0 -1")
    for method, order, num, den in (
        ("schneider", 3, "5 8 -1", "12 -12 0"),
        ("skg", 4, "9 19 -5 1", "24 -24 0 0"),
    ):
        yield _make_table_8_entry(f"Adams-Moulton {order}", method, num, den)
        yield _make_table_8_entry(
            f"Adams-Moulton {order}", "adams_moulton", num, den, options={"order": order}
        )
    yield from _make_erratum_entries(
        "Adams-Moulton 5",
        "adams_moulton",
        ("251 646 -264 106 -19", "720 -720 0 0 0"),
        ("251 64 -264 106 -19", "720 -720 0 0 0"),
        options={"order": 5},
    )
    yield _make_table_8_entry(
        "Al-Alaoui–Alpha", "al_alaoui_alpha", "1 1.38245 0.47779", f"1.4301224 | {_Z2_MINUS_1}"
    )
    yield from _make_erratum_entries(
        "Al-Alaoui–Schneider",
        "al_alaoui_schneider",
        ("1 0.46607 -0.06788", "1.39818 | 1 -1 0"),
        ("1 0.46607 -0.06788", f"1.39818 | {_Z2_MINUS_1}"),
        ulp_count=1,
    )
    yield _make_table_8_entry(
        "Al-Alaoui–SKG", "al_alaoui_skg", "1 0.168 -0.0607 0.0199", "1.1272 | 1 -1 0 0"
    )
    yield _make_table_8_entry(
        "two segment", "al_alaoui_two_segment", "7 16 7", f"15 | {_Z2_MINUS_1}"
    )
    yield _make_table_8_entry(
        "three segment", "al_alaoui_three_segment", "3 | 13 27 27 13", "80 | 1 0 0 -1"
    )
    four_segment = "al_alaoui_four_segment"
    yield _make_table_8_entry(
        "reduced four segment", four_segment, "2 | 217 512.8463 217", f"945 | {_Z2_MINUS_1}"
    )
    yield _make_table_8_entry(
        "reduced four segment, as 1/20 backward rule and 19/20 two segment rule",
        four_segment,
        "148 319 133",
        f"300 | {_Z2_MINUS_1}",
        status="misprint",
    )
    yield _make_table_8_entry(
        "stabilized two segment",
        "al_alaoui_two_segment_stabilized",
        "7 8.2543 2.4333",
        f"8.8438 | {_Z2_MINUS_1}",
        ulp_count=3,
    )
    yield _make_table_8_entry(
        "stabilized four segment",
        f"{four_segment}_stabilized",
        "2 | 393.0387 434 119.8075",
        f"945 | {_Z2_MINUS_1}",
        ulp_count=1,
    )
    yield _make_table_8_entry("Hamming 1", "hamming_1", "17 51 3 1", "24 | 2 -1 -1 0")
    yield from _make_erratum_entries(
        "Hamming 2", "hamming_2", ("25 91 43 9", "24 | 3 0 -2 -1"), ("25 91 43 9", "24 | 3 -2 -1 0")
    )
    yield from _make_erratum_entries(
        "Hamming 3",
        "hamming_3",
        ("26 78 30 10", "24 | 3 -1 -1 -1"),
        ("26 73 30 10", "24 | 3 -1 -1 -1"),
    )
    yield _make_table_8_entry("Graham-Lindquist 1", "graham_lindquist_1", "2 4 0", "5 -4 -1")
    yield _make_table_8_entry("Graham-Lindquist 2", "graham_lindquist_2", "6 18 0 0", "17 -9 -9 1")
    yield _make_table_8_entry(
        "Graham-Lindquist 3", "graham_lindquist_3", "12 48 0 0 0", "37 -8 -36 8 -1"
    )
    yield _make_table_8_entry(
        "NGO, both cells joined", "ngo", f"1 2.3658 | {_NGO_PAIR}", "2.7925 | 1 -1 0 0"
    )
    yield _make_table_8_entry(
        "NGO differentiator", "ngo_stabilized", f"2.3658 1 | {_NGO_PAIR}", "2.7925 | 1 -1 0 0"
    )


def _generate_tables_3_and_4() -> Iterator[PaperEntry]:
    middle = PrintedTransferFunction("1 1", "2 | 1 -2 1")  # (1 − 1/z)·Z{H/s²} for H = 1/s
    yield PaperEntry(
        f"{_VATANSEVER_HATUN}, Table 3, FOH, middle form",
        "foh",
        _make_integrator(),
        middle,
        status="misprint",
    )
    yield PaperEntry(
        f"{_VATANSEVER_HATUN}, Table 3, FOH",
        "foh",
        _make_integrator(),
        PrintedTransferFunction("1 1", "2 -2"),
    )
    source = f"{_VATANSEVER_HATUN}, Table 4, complex pair with a = b = 1"
    pair = ([1.0], [1.0, 2.0, 2.0])
    constant = f"{np.exp(-2):.12f}"
    for method in ("matched", "matched_impulse", "matched_triangular"):
        correct, misprinted = (
            PrintedMetric(s + constant, lambda plant, result: result.den[2]) for s in ("", "-")
        )
        yield PaperEntry(f"{source}, corrected", method, pair, correct, status="computed")
        yield PaperEntry(source, method, pair, misprinted, status="misprint")


_FIFTH_ORDER = [1.0, 2.0, 0.75], [1.0, 27.5, 261.5, 1039.0, 1668.0, 864.0]
_BUTTERWORTH = (
    [1.0],
    [float(c) for c in poly.polymul(*((1, 2 * mp.cospi(mp.mpf(k) / 12), 1) for k in (1, 3, 5)))],
)


def _generate_applications() -> Iterator[PaperEntry]:
    """The paper shows these results in screenshots only; the DC gain is in its text."""
    gain = PrintedMetric("1152.0", lambda plant, result: 1 / result(mp.one))
    yield PaperEntry(
        f"{_VATANSEVER_HATUN}, eq. 5, 1/(DC gain)", "tustin", _FIFTH_ORDER, gain, dt=0.01
    )
    yield PaperEntry(
        f"{_VATANSEVER_HATUN}, eq. 5", "tustin", _FIFTH_ORDER, None, dt=0.01, status="computed"
    )
    for method in ("tustin", "schneider", "adams_moulton", "al_alaoui_schneider"):
        yield PaperEntry(
            f"{_VATANSEVER_HATUN}, eq. 6", method, _BUTTERWORTH, None, dt=0.01, status="computed"
        )


def _generate_eulerian_entries() -> Iterator[PaperEntry]:
    rows = ("1", "1 1", "1 4 1", "1 11 11 1", "1 26 66 26 1", "1 57 302 302 57 1")
    for n, row in enumerate(rows, start=1):
        printed_tf = PrintedTransferFunction(
            row, f"{int(mp.factorial(n))}{_format_poles_at_one(n)}"
        )
        yield PaperEntry(f"{_SEKARA_STOJIC}, eq. 8, B{n}", "zoh", _make_integrator(n), printed_tf)


def _compute_criterion_j(plant: Rational, result: Rational) -> Number:
    """Eq. 21 over 30 cells; the integral of the step response is the ramp response."""
    ramp, steps = plant.sample_impulse_response(31, 2), result.simulate([mp.one] * 30)
    return mp.fsum((ramp[k + 1] - ramp[k] - steps[k]) ** 2 for k in range(30))


def _compute_max_step_error(plant: Rational, result: Rational) -> Number:
    exact, steps = plant.sample_impulse_response(31, 1), result.simulate([mp.one] * 31)
    return poly.max_abs(y - step for y, step in zip(exact, steps, strict=True))


def _generate_example_1() -> Iterator[PaperEntry]:
    def make_entry(
        location: str, method: str, value: PrintedTransferFunction | PrintedMetric, **fields: Any
    ) -> PaperEntry:
        return PaperEntry(
            f"{_SEKARA_STOJIC}, {location}", method, ([1.0], [1.0, 0.4, 0.68]), value, **fields
        )

    yield make_entry("eq. 14", "euler", PrintedTransferFunction("25", "25 -40 32"))
    yield make_entry("eq. 15", "tustin", PrintedTransferFunction("25 50 25", "137 -166 97"))
    yield make_entry("eq. 16", "backward_diff", PrintedTransferFunction("25 0 0", "52 -60 25"))
    quarter = PrintedTransferFunction("25 150 225", "457 -618 433")  # 16 times the paper's a and b
    yield make_entry("eq. 17 with α = 1/4", "gbt", quarter, options={"alpha": 0.25})
    eq_18 = PrintedTransferFunction("2.812 | 2.67 2.329 | 2.67 2.329", "90.29 -103. 60.52")
    yield make_entry("eq. 18", "alpha_warped", eq_18, ulp_count=1)
    eq_20 = PrintedTransferFunction("0.22908 | 1 2.1133 | 1 0.40213", "1.2843 -1.4651 0.86086")
    for method, options in (("alpha_matched", {}), ("multi_alpha", {"alphas": [0.7132, 0.3212]})):
        yield make_entry("eq. 20", method, eq_20, options=options)
        yield make_entry(
            "Table 2, a5", method, PrintedMetric("0.0022", _compute_criterion_j), options=options
        )
    for cell, method, printed, correct in (
        ("a2", "tustin", "0.0719", "0.0721"),
        ("a3", "backward_diff", "0.7598", "0.7597"),
        ("a4", "alpha_warped", "0.0714", "0.0104"),
    ):
        location = f"Table 2, {cell}"
        yield make_entry(
            f"{location}, corrected",
            method,
            PrintedMetric(correct, _compute_criterion_j),
            status="computed",
        )
        yield make_entry(
            location, method, PrintedMetric(printed, _compute_criterion_j), status="misprint"
        )


def _generate_examples_2_and_3() -> Iterator[PaperEntry]:
    oscillator = [0.64], [1.0, 0.0, 0.64]
    eq_25 = PrintedTransferFunction("0.026104 | 1 0.10511 | 1 1 | 1 9.5134", "1 0 | 1 -1.3934 1")
    eq_27 = PrintedTransferFunction("2 | 1 3 3 1", "29 -42 29 0")
    for number, method, printed_tf, error, extra_options in (
        (25, "alpha_matched", eq_25, "0.052", {}),
        (27, "multi_alpha", eq_27, "1.0001", {"alphas": [0.5, 0.5]}),
    ):
        options = {"hold_alpha": 0.5, **extra_options}
        metric = PrintedMetric(error, _compute_max_step_error)
        yield PaperEntry(
            f"{_SEKARA_STOJIC}, eq. {number}", method, oscillator, printed_tf, options=options
        )
        yield PaperEntry(
            f"{_SEKARA_STOJIC}, ε of eq. {number}", method, oscillator, metric, options=options
        )
    eq_29 = PrintedTransferFunction(
        "0.00011816 | 1 1.6406 | 1 0.99664 | 1 0.86104 | 1 0.84193 | 1 0.79103 | 1 0.55494",
        "1 -1.2236 0.38063 | 1 -1.3175 0.49307 | 1 -1.5562 0.77196",
    )
    yield PaperEntry(f"{_SEKARA_STOJIC}, eq. 29", "alpha_matched", _BUTTERWORTH, eq_29, dt=0.5)


def _compute_max_error_db(plant: Rational, result: Rational) -> Number:
    # The error peaks at the resonances, which a coarse grid would miss.
    peaks = [abs(pole.imag) for pole in poly.estimate_roots(plant.den)]
    near = [peak + offset for peak in peaks for offset in np.linspace(-0.05, 0.05, 11)]
    grid = [*np.linspace(0, 0.7 * pi, 100), *near]
    return 20 * mp.log10(poly.max_abs(result(mp.expj(w)) - plant(mp.j * w) for w in grid))


def _generate_braileanu_entries() -> Iterator[PaperEntry]:
    """Eq. 16 is printed; its results are in figures, so all but the order are computed."""
    num = poly.polymul((4000,), (1, 6), (1, 7), (1, 1, 8))
    den = poly.polymul((2, 1, 4), (2, 1, 8), (1, 1, 380), (1, 1, 400))
    system = [float(c) for c in num], [float(c) for c in den]
    two_knots = {"frequencies": [1.5 * pi, 6.4 * pi]}
    six_knots = {"frequencies": [7 * pi * (k + 0.5) / 6 for k in range(6)]}

    def make_entry(
        description: str, method: str, metric: PrintedMetric, options: Options, **fields: Any
    ) -> PaperEntry:
        fields.setdefault("status", "computed")
        return PaperEntry(
            f"Braileanu, eq. 16, {description}", method, system, metric, 0.1, options, **fields
        )

    def make_coefficient_getter(k: int) -> Callable[[Rational, Rational], Number]:
        return lambda plant, result: result.num[k]

    for k, value in enumerate(("-0.000326293456", "0.0156731863", "0.00610559457")):
        yield make_entry(
            f"num[{k}]", "g_ewd", PrintedMetric(value, make_coefficient_getter(k)), two_knots
        )
    printed_order = PrintedMetric("12", lambda plant, result: result.order)
    yield make_entry("m = M₁ + 2M₂ of eq. 4'", "g_ewd", printed_order, two_knots, status="misprint")
    for method, level, options in (
        ("g_ewd", "-74.0", two_knots),
        ("t_ewd", "-56.1", six_knots),
        ("impulse", "-63.6", {}),
        ("foh", "-3.8", {}),
        ("zoh", "6.0", {}),
        ("tustin", "7.2", {}),
    ):
        yield make_entry(
            "largest error in dB", method, PrintedMetric(level, _compute_max_error_db), options
        )


PAPER_ENTRIES = (
    *_generate_tables_3_and_4(),
    *_generate_table_7(),
    *_generate_table_8(),
    *_generate_applications(),
    *_generate_eulerian_entries(),
    *_generate_example_1(),
    *_generate_examples_2_and_3(),
    *_generate_braileanu_entries(),
)
