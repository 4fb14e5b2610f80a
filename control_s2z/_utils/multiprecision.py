"""Multiprecision arithmetic, based on gmpy2.

A multiprecision number is an mpfr or an mpc. A polynomial is a list of them, highest power first.
Outside `precision` and `translate_arithmetic_errors`, their arithmetic follows the user's gmpy2
context. Compare them with `!= 0`, because `bool` of a zero mpc can be True.
"""

import cmath
import math
from collections.abc import Callable, Iterable, Sequence
from contextlib import AbstractContextManager
from fractions import Fraction
from functools import lru_cache
from typing import Any, cast

import gmpy2
import numpy as np

type Number = Any
type Polynomial = list[Number]

_FLOAT_CONTEXT = gmpy2.context()
"""A context with the 53 bits of float64, but with a much larger exponent range."""
_TRAPPING_CONTEXT = gmpy2.context(trap_overflow=True, trap_invalid=True, trap_divzero=True)
_BITS_PER_DIGIT = math.log2(10)
MAX_DIGITS = 6_000
_EXTRA_DIGITS = 20
_MAX_EXP_ARGUMENT = 2_000
"""The limit on Re x in `clamped_exp`. No float64 factor brings e^±2000 into float64's range."""

ZERO: Number = _FLOAT_CONTEXT.plus(0.0)
ONE: Number = _FLOAT_CONTEXT.plus(1.0)
exp: Callable[[Number], Number] = gmpy2.exp
log: Callable[[Number], Number] = gmpy2.log
sqrt: Callable[[Number], Number] = gmpy2.sqrt
power_of_ten: Callable[[int], Number] = lru_cache(maxsize=256)(_FLOAT_CONTEXT.exp10)
modulus: Callable[[Number], Number] = _FLOAT_CONTEXT.abs
"""Return the absolute value, rounded to 53 bits."""


def precision(digits: int) -> AbstractContextManager[Any]:
    """Return a context manager that sets the current thread's precision, in decimal digits.

    It ignores the user's gmpy2 settings. Overflow, invalid operations and division by zero raise.
    """
    context = _TRAPPING_CONTEXT.copy()
    context.precision = math.ceil(digits * _BITS_PER_DIGIT)
    return cast("AbstractContextManager[Any]", context)


def get_digits() -> int:
    """Return the current precision in decimal digits."""
    return bits_to_digits(gmpy2.get_context().precision)


def bits_to_digits(bits: int) -> int:
    """Return the number of decimal digits that correspond to `bits` binary digits."""
    return int(bits / _BITS_PER_DIGIT)


def to_number(value: complex | Fraction) -> Number:
    """Convert a float or a complex exactly, or a Fraction at the current precision."""
    if isinstance(value, (float, complex)):
        return _FLOAT_CONTEXT.plus(value if value.imag else value.real)
    return ONE * int(value.numerator) / int(value.denominator)


def to_numbers(values: Iterable[Any]) -> list[Number]:
    """Return the values as a list of multiprecision numbers."""
    return [*map(to_number, values.tolist() if isinstance(values, np.ndarray) else values)]


def to_float(value: Number) -> complex:
    """Return the nearest float, or the nearest complex if the imaginary part is not 0."""
    value = _FLOAT_CONTEXT.plus(value)
    return complex(value) if value.imag else float(value.real)


def to_floats(values: Sequence[Number]) -> list[Any]:
    """Return a list of floats if all values are real, and otherwise a list of complex numbers.

    Negative zeros become 0. Do not call this while the user's gmpy2 context is active.
    """
    scalar_type = float if is_all_real(values) else complex
    return [scalar_type(value) + 0.0 for value in values]


def is_all_real(values: Iterable[Number]) -> bool:
    """Return whether no value has the complex type mpc."""
    return gmpy2.mpc not in map(type, values)


def get_exponent(value: Number) -> int:
    """Return the integer e for which |value| = m·2^e with 1/2 ≤ m < 1."""
    return int(gmpy2.get_exp(modulus(value)))


def ldexp(value: Number, bits: int) -> Number:
    """Return value·2^bits, rounded to 53 bits."""
    return _FLOAT_CONTEXT.mul(value, _FLOAT_CONTEXT.exp2(bits))


def complex_log(value: Number) -> complex:
    """Return the complex logarithm of a number, which may be outside the range of float64."""
    scale = modulus(value)
    phase = cmath.phase(complex(_FLOAT_CONTEXT.div(value, scale or 1)))
    return complex(float(_FLOAT_CONTEXT.log(scale)), phase)


def product(values: Iterable[Number]) -> Number:
    """Return the product of the values as a multiprecision number."""
    return math.prod(values, start=ONE)


def clamped_exps(roots: Sequence[Number]) -> list[Number]:
    """Return the `clamped_exp` of each root. Adjacent conjugate roots give exact conjugates."""
    result: list[Number] = []
    for k, root in enumerate(roots):
        is_conjugate = k and root == roots[k - 1].conjugate()
        result.append(result[-1].conjugate() if is_conjugate else clamped_exp(root))
    return result


def clamped_exp(root: Number) -> Number:
    """Return e^root, with the real part of the root compressed if it is beyond ±2000.

    A real part x with |x| > 2000 is replaced by ±2000·(1 + ln(|x|/2000)). In float64 the result is
    0 or ∞ either way, and larger x still give larger results. The true value could leave the range
    of gmpy2, whose complex division also becomes slower as the exponent grows.
    """
    rate = root.real
    if abs(rate) > _MAX_EXP_ARGUMENT:
        compressed = _MAX_EXP_ARGUMENT * (1 + log(abs(rate) / _MAX_EXP_ARGUMENT))
        root = root - rate + gmpy2.copy_sign(compressed, rate)
    return exp(root)


def compute_until_converged(compute: Callable[[], Polynomial]) -> Polynomial:
    """Return the result of `compute`, accurate to the current precision.

    The working precision is doubled until two runs that differ by 20 digits agree. Entries that are
    below the current precision, relative to the largest entry, are returned as zero.
    """
    target_digits = get_digits()
    working_digits = target_digits + _EXTRA_DIGITS
    while working_digits < MAX_DIGITS:
        with precision(working_digits):
            estimate = compute()
        with precision(working_digits + _EXTRA_DIGITS):
            refined = compute()
            noise = max(map(modulus, refined), default=ZERO) * power_of_ten(-target_digits)
            # The error of the second run is about 10^−_EXTRA_DIGITS times the difference between
            # the runs. Five of those digits are kept as a safety margin.
            tolerance = noise * 10 ** (_EXTRA_DIGITS - 5)
            if all(modulus(a - b) <= tolerance for a, b in zip(estimate, refined, strict=True)):
                return [c if modulus(c) > noise else ZERO for c in refined]
        working_digits *= 2
    raise make_precision_error()


def make_precision_error() -> ValueError:
    """Return the error for a computation that needs more than `MAX_DIGITS` digits."""
    return ValueError(f"the system is too ill-conditioned to resolve with {MAX_DIGITS} digits")


def to_integers(value: Number) -> list[int]:
    """Return [m, e] for the real number m·2^e, or [m, e, m', e'] for m·2^e + j·m'·2^e'."""
    with gmpy2.context():
        parts = [value.real, value.imag] if type(value) is gmpy2.mpc else [value]
    return [int(n) for part in parts for n in part.as_mantissa_exp()]


def from_integers(integers: Sequence[int]) -> Number:
    """Return the number that `integers` encode. This is the exact inverse of `to_integers`."""
    with gmpy2.context(precision=max(53, *(m.bit_length() for m in integers[::2]))):
        pairs = zip(integers[::2], integers[1::2], strict=True)
        parts = [gmpy2.mpfr(m) * gmpy2.exp2(e) for m, e in pairs]
        return gmpy2.mpc(*parts) if len(parts) == 2 else parts[0]
