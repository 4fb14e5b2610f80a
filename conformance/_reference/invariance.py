"""Holds, impulse invariance and matched pole-zero methods.

The holds and impulse invariance (Vatansever and Hatun, Table 3) are computed from sampled time
responses. The matched methods follow Table 4 of the same paper.
"""

from collections.abc import Callable
from functools import lru_cache

from conformance._cases.systems import Options
from conformance._reference import polynomials as poly
from conformance._reference.polynomials import Number, Poly, Rational, mp
from conformance._reference.spec import MethodSpec, Trait, make_causal_rational, make_option_lister
from conformance._utils.exceptions import OutOfScope


def _compute_hold_numerator(plant: Rational, integrations: int, delay: Number) -> Poly:
    """Return Π(1 − e^p/z)·(1 − 1/z)^k·Z{H(s)·e^(−s·delay)/s^k}, a polynomial in 1/z."""
    count = plant.order + integrations
    samples = plant.sample_impulse_response(count, integrations, 1 - delay if delay else 0)
    poles = poly.polymul(
        poly.map_roots_by_exp(plant.den), poly.polypow(poly.to_poly((1, -1)), integrations)
    )
    return poly.pad_left(poly.polymul(poles, samples)[:count], count + bool(delay))


def _divide_by_mapped_poles(num: Poly, plant: Rational) -> Rational:
    return Rational(num, poly.map_roots_by_exp(plant.den)).pad(max(plant.order, len(num) - 1))


def discretize_zoh(plant: Rational, options: Options) -> Rational:
    num = _compute_hold_numerator(plant, 1, options.get("delay", 0))
    return _divide_by_mapped_poles(num, plant)


def discretize_foh(plant: Rational, options: Options) -> Rational:
    num = _compute_hold_numerator(plant, 2, options.get("delay", 0))[1:]
    return _divide_by_mapped_poles(num, plant)


def _discretize_causal_foh(plant: Rational, options: Options) -> Rational:
    """The hold is (1 + s)·((1 − e^(−s))/s)²."""
    shaped = Rational(poly.polymul(plant.num, poly.to_poly((1, 1))), plant.den)
    num = _compute_hold_numerator(shaped, 2, options.get("delay", 0))
    return _divide_by_mapped_poles(num, plant)


def discretize_impulse(plant: Rational, options: Options) -> Rational:
    num = _compute_hold_numerator(plant, 0, options.get("delay", 0))
    result = _divide_by_mapped_poles(num, plant)
    return result if options.get("scale", True) else result.scale(1 / options["dt"])


def _discretize_impulse_corrected(plant: Rational, options: Options) -> Rational:
    """A fractional delay moves the discontinuity between two samples, so none is halved."""
    uncorrected = discretize_impulse(plant, options)
    return uncorrected + Rational((-uncorrected.num[0] / 2,), (mp.one,))


_INVARIANCE_TRAITS = Trait.EXACT_POLES | Trait.ASYMPTOTE | Trait.ADDITIVE | Trait.ABSORBS_DELAY
_HOLD_TRAITS = _INVARIANCE_TRAITS | Trait.DC_GAIN
_IMPULSE_TRAITS = _INVARIANCE_TRAITS | Trait.NEEDS_STRICTLY_PROPER

INVARIANCE_SPECS = (
    MethodSpec(
        "zoh",
        ("step_invariant",),
        traits=_HOLD_TRAITS | Trait.STEP_INVARIANT | Trait.INVERTIBLE,
        reference=discretize_zoh,
        convergence=1,
    ),
    MethodSpec(
        "foh",
        ("ramp_invariant",),
        traits=_HOLD_TRAITS | Trait.RAMP_INVARIANT | Trait.INVERTIBLE,
        reference=discretize_foh,
        convergence=2,
    ),
    MethodSpec("causal_foh", traits=_HOLD_TRAITS, reference=_discretize_causal_foh, convergence=2),
    MethodSpec(
        "impulse",
        ("impulse_invariant",),
        traits=_IMPULSE_TRAITS | Trait.IMPULSE_INVARIANT,
        reference=discretize_impulse,
        convergence=1,
        options=make_option_lister("scale", False),
    ),
    MethodSpec(
        "impulse_corrected",
        traits=_IMPULSE_TRAITS,
        reference=_discretize_impulse_corrected,
        convergence=2,
    ),
)


def _normalize_numerator(plant: Rational) -> tuple[Number, Poly]:
    num = poly.trim_leading_zeros(plant.num)
    if not num or any(zero.real > 20 for zero in poly.estimate_roots(num)):
        raise OutOfScope("the channel is zero, or one of its zeros has Re(z)·T > 20")
    return num[0], poly.polyscale(num, 1 / num[0])


def _map_matched_roots(monic: Poly) -> Poly:
    """Return Π(z − e^r)·r/(e^r − 1), which behaves at z = 1 as `monic` does at s = 0."""
    nonzero_factor = poly.trim_leading_zeros(monic[::-1])[::-1]
    image = poly.map_roots_by_exp(nonzero_factor)
    at_one = poly.polyval(image, 1)
    if abs(at_one) < 1e-50:
        raise OutOfScope("a root aliases to z = 1")
    at_origin = poly.polypow(poly.to_poly((1, -1)), len(monic) - len(nonzero_factor))
    return poly.polyscale(poly.polymul(image, at_origin), nonzero_factor[-1] / at_one)


def _make_matched_reference(
    make_extra_zeros: Callable[[int], Poly],
) -> Callable[[Rational, Options], Rational]:
    def discretize(plant: Rational, options: Options) -> Rational:
        gain, num = _normalize_numerator(plant)
        extra = make_extra_zeros(len(plant.den) - len(num))
        return Rational.from_polynomials(
            poly.polyscale(poly.polymul(_map_matched_roots(num), extra), gain),
            _map_matched_roots(plant.den),
        )

    return discretize


@lru_cache(maxsize=256)
def _discretize_section(factor: Poly) -> Rational:
    """Return `discretize_foh` of 1/`factor` in closed form, for one root or a complex pair."""
    root = (
        -factor[1] if len(factor) == 2 else mp.sqrt(factor[1] ** 2 / 4 - factor[2]) - factor[1] / 2
    )
    if not root:
        return Rational(_NYQUIST_ZERO, poly.to_poly((1, -1)))
    with mp.extraprec(max(0, -3 * mp.mag(root))):  # a small root cancels the leading terms
        pole = mp.exp(root)
        num = ((pole - 1 - root) / root**2, (1 - pole + root * pole) / root**2)
        if len(factor) == 2:
            return Rational(num, (mp.one, -pole))
        # The partial fractions of the pair are conjugates, with the residues ±1/(2j·Im(root)).
        product = poly.polymul(num, (mp.one, -pole.conjugate()))
        den = (mp.one, -2 * pole.real, abs(pole) ** 2)
        return Rational(tuple(c.imag / root.imag for c in product), den)


def _discretize_matched_triangular(plant: Rational, options: Options) -> Rational:
    gain, num = _normalize_numerator(plant)
    zeros, poles = (
        [*map(_discretize_section, poly.split_real_factors(p))] for p in (num, plant.den)
    )
    numerator = poly.polymul(*(f.num for f in poles), *(f.den for f in zeros))
    denominator = poly.polymul(*(f.den for f in poles), *(f.num for f in zeros))
    return make_causal_rational(
        poly.polyscale(poly.to_real_poly(numerator), gain), poly.to_real_poly(denominator)
    )


_NYQUIST_ZERO = poly.to_poly(("0.5", "0.5"))
_MATCHED_TRAITS = Trait.DC_GAIN | Trait.ASYMPTOTE | Trait.BY_CHANNEL
_EXACT_MATCHED_TRAITS = _MATCHED_TRAITS | Trait.EXACT_POLES | Trait.INVERTIBLE

discretize_matched = _make_matched_reference(lambda degree: (mp.one,))
discretize_matched_nyquist = _make_matched_reference(
    lambda degree: poly.polypow(_NYQUIST_ZERO, degree)
)
discretize_matched_modified = _make_matched_reference(
    lambda degree: poly.polypow(_NYQUIST_ZERO, max(degree - 1, 0))
)
discretize_matched_impulse = _make_matched_reference(
    lambda degree: poly.polypow(poly.to_poly((1, 0)), degree)
)

MATCHED_SPECS = (
    MethodSpec(
        "matched",
        ("matched_zoh",),
        traits=_EXACT_MATCHED_TRAITS,
        reference=discretize_matched,
        convergence=1,
    ),
    MethodSpec(
        "matched_nyquist",
        traits=_EXACT_MATCHED_TRAITS,
        reference=discretize_matched_nyquist,
        convergence=2,
    ),
    MethodSpec(
        "matched_modified",
        traits=_EXACT_MATCHED_TRAITS,
        reference=discretize_matched_modified,
        convergence=1,
    ),
    MethodSpec(
        "matched_impulse",
        traits=_EXACT_MATCHED_TRAITS,
        reference=discretize_matched_impulse,
        convergence=1,
    ),
    MethodSpec(
        "matched_triangular",
        traits=_MATCHED_TRAITS | Trait.INVERTIBLE | Trait.BY_SECTION,
        reference=_discretize_matched_triangular,
        convergence=2,
        orders=(1, 3),
    ),
)
