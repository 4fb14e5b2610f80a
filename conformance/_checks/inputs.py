"""Equivalent inputs must give equal results, and invalid inputs must raise an error.

`INPUT_CHECKS` compare the target with itself. So they need no reference, and a fault that other
checks find does not fail them too. The target may refuse a variant. `REFUSAL_CHECKS` require an
error for invalid input, and fail on a result or a crash.

The first call passes C-ordered float64 arrays, and the second passes one of these variants. A
program receives only those that JSON can express.

- `number_types`: integers, int32 and float32 arrays, and real roots as complex numbers.
- `array_types`: lists, tuples and `numpy.matrix`; Fortran-ordered, strided, read-only and
  byte-swapped arrays; a numerator as a scalar or as one row; B and C as vectors.
- `leading_zeros`: polynomials that are padded, as in [0, 0, 1].
- `root_order`: poles whose conjugates are not adjacent.
- `complex_matrices`: complex state coordinates, for a method that is defined on matrices.

`bad_method` does not apply to a target that takes no method name, lists only one method, or gives
the same result for every name.
"""

from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import replace
from math import inf, nan
from typing import Any

import numpy as np

from conformance._cases import systems
from conformance._cases.fixed_systems import make_dense_system
from conformance._cases.generators import FLOAT32
from conformance._cases.systems import PART_NAMES, Case, Options, System
from conformance._checks.base import (
    CaseSources,
    Check,
    make_case,
    make_nominal_case,
    to_seconds,
    wrap_optional_check,
)
from conformance._checks.comparison import find_difference, get_noise_rtol, get_usable_result
from conformance._checks.subject import MethodUnderTest, require_usable
from conformance._reference.spec import Trait
from conformance._targets.arguments import (
    ARGUMENT_TYPES,
    FLOAT32_ARRAYS,
    INT32_ARRAYS,
    INTEGER_SCALARS,
)
from conformance._targets.protocol import COMPLEX_ARRAYS
from conformance._utils.exceptions import (
    InvalidResultError,
    OutOfScope,
    RefusalError,
    Unsupported,
    Violation,
)
from conformance._utils.text import shorten

_INTEGER_SYSTEMS: list[System] = [
    ([3.0, 7.0], [2.0, 3.0, 5.0]),
    ([-3.0], [-1.0, -2.0], 5.0),
    ([[-1.0, 2.0], [-1.0, -3.0]], [[1.0], [2.0]], [[3.0, -1.0]], [[1.0]]),
]
_FRACTIONAL_FACTOR = 0.875
# With an int as the rate, (2·fs)⁴ overflows int64.
_AUDIO_RATE = 2.0**15
_FOUR_POLES = [complex(-0.5, 1.25), complex(-0.5, -1.25), complex(-1.5, 0.75), complex(-1.5, -0.75)]
_ITERATIVE_INPUT_RTOL = 2e-3  # different rounding can stop an iterative method at another iterate
_RESHAPED_VARIANTS = "a numerator as one row of a matrix", "B and C as vectors, and D as a number"

_VALID_SYSTEM: System = ([1.0], [1.0, 1.0, 1.0])
_VALID_PERIOD = 0.5
_UNKNOWN_NAME = "no_such_name"
_COMMON_METHODS = ("zoh", "foh", "tustin", "bilinear", "euler", "backward_diff", "matched")


def _to_integers(value: Any) -> Any:
    """Turn a number, or nested lists, into ints if all values are integral."""
    converted = systems.map_nested(lambda x: int(x) if isinstance(x, float) else x, value)
    return converted if converted == value else value


def _cast_case_to_integers(case: Case) -> Case:
    options = {name: _to_integers(value) for name, value in case.options.items()}
    return replace(case, system=tuple(map(_to_integers, case.system)), options=options)


def _make_rewrite(rewrite: Callable[..., System]) -> Callable[[Case], Case]:
    return lambda case: replace(case, system=rewrite(*case.system))


# These change the data that is sent, not only its Python type. Baselines store their names.
_REWRITES: dict[str, Callable[[Case], Case]] = {
    "integers": _cast_case_to_integers,
    "a numerator padded with zeros": _make_rewrite(
        lambda num, den: ([0.0] * (len(den) - len(num)) + num, den)
    ),
    "a numerator padded beyond the denominator": _make_rewrite(
        lambda num, den: ([0.0] * len(den) + num, den)
    ),
    "both polynomials padded with zeros": _make_rewrite(
        lambda num, den: ([0.0] * (len(den) + 1 - len(num)) + num, [0.0, *den])
    ),
    "poles in another order": _make_rewrite(lambda z, p, k: (z, p[1::2] + p[::2], k)),
    "real roots as complex numbers": _make_rewrite(
        lambda z, p, k: ([*map(complex, z)], [*map(complex, p)], k)
    ),
    "a numerator as one number": _make_rewrite(lambda num, den: (num[0], den)),
    _RESHAPED_VARIANTS[0]: _make_rewrite(lambda num, den: ([num], den)),
    _RESHAPED_VARIANTS[1]: _make_rewrite(lambda a, b, c, d: (a, [x for (x,) in b], c[0], d[0][0])),
}


def _verify_variant(subject: MethodUnderTest, case: Case) -> bool:
    variant = case.extra["passed as"]
    expected = get_usable_result(subject, case)
    rtol = max(get_noise_rtol(subject), _ITERATIVE_INPUT_RTOL * subject.has(Trait.ITERATIVE))
    if variant == FLOAT32_ARRAYS:  # numpy's convention is to return float32 too
        rtol = max(rtol, FLOAT32.resolution)
    try:
        if variant in _REWRITES:
            result = subject.call(_REWRITES[variant](case))
        else:
            result = subject.call(case, argument_type=variant)
    except InvalidResultError as error:
        if variant in _RESHAPED_VARIANTS:  # a result with inconsistent shapes counts as a refusal
            raise Unsupported(str(error)) from None
        raise Violation(f"with {variant}, {error}", reason=error.reason) from None
    if name := find_difference(expected, result, rtol):
        index = PART_NAMES[systems.get_form(result)].index(name)
        raise Violation(
            f"with {variant}, {name} is {shorten(result[index])} "
            f"instead of {shorten(expected[index])}"
        )
    return True


def _evaluate_state_space(system: System) -> Any:
    a, b, c, d = (np.array(part) for part in system)
    points = np.exp(1j * np.array([-2.3, -0.45, 0.11, 0.95]))[:, None, None]
    return c @ np.linalg.solve(points * np.eye(len(a)) - a, b) + d


def _verify_complex_states(subject: MethodUnderTest, case: Case) -> bool:
    """Pass the system in complex state coordinates, which do not change its response."""
    real_result = subject.fill_missing_matrices(get_usable_result(subject, case), case)
    a, b, c, d = (np.array(part) for part in case.system)
    transform, inverse = np.array([[1, 0.5j], [0, 1j]]), np.array([[1, -0.5], [0, -1j]])
    matrices = transform @ a @ inverse, transform @ b, c @ inverse, d + 0j
    variant = replace(case, system=systems.to_lists(matrices, keep_complex=True))
    result = subject.call(variant, argument_type=COMPLEX_ARRAYS)
    require_usable(result, case.system)
    with suppress(np.linalg.LinAlgError, ValueError):
        expected = _evaluate_state_space(real_result)
        error = abs(_evaluate_state_space(subject.fill_missing_matrices(result, case)) - expected)
        if error.max() <= subject.precision.resolution * abs(expected).max():
            return True
    raise Violation(
        f"for the complex A = {variant.system[0]}, the frequency response is wrong, and A is "
        f"{result[0]}; keep the imaginary parts, or raise an error for complex matrices"
    )


def _make_complex_cases(subject: MethodUnderTest) -> CaseSources:
    is_defined_on_matrices = subject.spec.reference and not subject.has(Trait.BY_CHANNEL)
    if (
        not (is_defined_on_matrices and subject.capabilities.function)
        or subject.convention == "sos"
    ):
        return []
    case = make_case(subject, _remove_unsupported_feedthrough(subject, _INTEGER_SYSTEMS[2]), 0.375)
    return (
        [replace(case, extra={"passed as": COMPLEX_ARRAYS})]
        if subject.accepts_form(case.system)
        else []
    )


def _make_variant_sources(
    subject: MethodUnderTest, variants: Iterator[tuple[str, Case]]
) -> CaseSources:
    low, high = subject.spec.orders
    return [
        replace(case, extra={"passed as": variant})
        for variant, case in variants
        if subject.accepts_form(case.system)
        and (variant in _REWRITES or subject.capabilities.function)
        and not (low == high and systems.get_order(case.system) != low)
    ]


def _remove_unsupported_feedthrough(subject: MethodUnderTest, system: System) -> System:
    if systems.get_form(system) == "ss" and subject.has(Trait.NEEDS_STRICTLY_PROPER):
        return (*system[:3], np.zeros_like(system[3]).tolist())
    return system


def _generate_number_variants(subject: MethodUnderTest) -> Iterator[tuple[str, Case]]:
    for system in _INTEGER_SYSTEMS:
        integer_system = _remove_unsupported_feedthrough(subject, system)
        case = make_case(subject, integer_system, 0.375)
        yield from ((name, case) for name in ("integers", INT32_ARRAYS, FLOAT32_ARRAYS))
        yield (
            INTEGER_SCALARS,
            make_case(subject, systems.scale_frequency(integer_system, 0.25), 2.0),
        )
        if subject.has(Trait.ITERATIVE):
            continue
        # If the result takes its dtype from one part, it truncates the fractions in the others.
        for integer_index in range(len(integer_system)):
            parts = [
                p if k == integer_index else np.multiply(p, _FRACTIONAL_FACTOR)
                for k, p in enumerate(integer_system)
            ]
            yield "integers", make_case(subject, systems.to_lists(parts), 0.375)
        for options in subject.list_options(2):
            case = Case(integer_system, 1.0, options)
            if repr(options) != repr(_cast_case_to_integers(case).options):
                yield "integers", case
        audio = systems.scale_frequency(
            systems.convert_form(([], _FOUR_POLES, 2.5), systems.get_form(integer_system)),
            _AUDIO_RATE,
        )
        yield INTEGER_SCALARS, make_case(subject, audio, 1 / _AUDIO_RATE)
    yield "real roots as complex numbers", make_case(subject, _INTEGER_SYSTEMS[1], 0.375)


def _generate_array_variants(subject: MethodUnderTest) -> Iterator[tuple[str, Case]]:
    numeric = (FLOAT32_ARRAYS, INT32_ARRAYS, INTEGER_SCALARS)
    forms = subject.capabilities.forms[: 1 if subject.has(Trait.ITERATIVE) else None]
    cases = [make_nominal_case(subject, form) for form in forms]
    if not subject.has(Trait.ITERATIVE):
        square = _remove_unsupported_feedthrough(subject, make_dense_system(2, 2, 2, True))
        cases.append(make_case(subject, square, 0.375, option_index=1))
    for case in cases:
        yield from ((name, case) for name in ARGUMENT_TYPES if name not in numeric)
    if subject.capabilities.function:
        third_order = systems.convert_form(([-2.75], [-1.25, *_FOUR_POLES[:2]], 1.75), "tf")
        yield _RESHAPED_VARIANTS[0], make_case(subject, third_order, 0.375)
        yield _RESHAPED_VARIANTS[1], make_nominal_case(subject, "ss")
        yield "a numerator as one number", make_case(subject, ([1.75], [1.0, 1.25, 2.5]), 0.375)


def _generate_padding_variants(subject: MethodUnderTest) -> Iterator[tuple[str, Case]]:
    for case in (
        make_case(subject, ([1.75], [2.0, 1.25, 2.5]), 0.375),
        make_nominal_case(subject, "tf"),
    ):
        yield from ((name, case) for name in _REWRITES if "padded" in name)


def _generate_root_permutations(subject: MethodUnderTest) -> Iterator[tuple[str, Case]]:
    # Without zeros, since a method that works in sections may pair them with any poles.
    for poles in ([-0.75, -2.0], _FOUR_POLES):
        yield "poles in another order", make_case(subject, ([], poles, 2.5), 0.375)


def _make_variant_check(
    name: str, variants: Callable[[MethodUnderTest], Iterator[tuple[str, Case]]]
) -> Check:
    verify = wrap_optional_check(_verify_variant)
    return Check(
        name, "inputs", lambda subject: _make_variant_sources(subject, variants(subject)), verify
    )


INPUT_CHECKS = (
    _make_variant_check("number_types", _generate_number_variants),
    _make_variant_check("array_types", _generate_array_variants),
    _make_variant_check("leading_zeros", _generate_padding_variants),
    _make_variant_check("root_order", _generate_root_permutations),
    Check(
        "complex_matrices",
        "inputs",
        _make_complex_cases,
        wrap_optional_check(_verify_complex_states),
    ),
)


def _make_nonfinite_systems(x: float) -> list[System]:
    a, b, c, d = systems.convert_form(_VALID_SYSTEM, "ss")
    return [
        ([x], [1.0, 1.0, 1.0]),
        ([1.0], [1.0, x, 1.0]),
        ([], [x, -1.0], 1.0),
        ([], [-2.0, -1.0], x),
        ([[x, -1.0], [1.0, 0.0]], b, c, d),
        (a, b, [[0.0, x]], d),
    ]


def _generate_invalid_periods(
    subject: MethodUnderTest, valid_case: Case
) -> Iterator[tuple[str, Case]]:
    for dt in (0.0, -0.5, nan, inf):
        yield f"the sampling period {dt}", replace(valid_case, dt=dt)


def _generate_invalid_systems(
    subject: MethodUnderTest, valid_case: Case
) -> Iterator[tuple[str, Case]]:
    a, _, c, d = systems.convert_form(_VALID_SYSTEM, "ss")
    invalid = [
        (f"a coefficient {x}", system) for x in (nan, inf) for system in _make_nonfinite_systems(x)
    ]
    invalid += [
        ("a zero denominator", ([1.0], [0.0])),
        ("a B of the wrong size", (a, [[1.0]], c, d)),
    ]
    forms = subject.capabilities.forms
    if subject.has(Trait.NEEDS_STRICTLY_PROPER):
        invalid += [
            ("direct feedthrough", systems.convert_form(([1.0, 2.0], [1.0, 1.0]), form))
            for form in forms
        ]
    if subject.has(Trait.ABSORBS_DELAY | Trait.ADDITIVE):
        invalid += [("an improper system", ([1.0, 1.0, 1.0], [1.0, 2.0]))]
    if subject.spec.rule and (rule := subject.spec.rule(subject.list_options(2)[0])).sigma[0]:
        pole = rule.rho[0] / rule.sigma[0] / _VALID_PERIOD
        if float(pole) == pole:
            singular = ([1.0], [1.0, -float(pole)])
            invalid += [
                ("a pole that maps to infinity", systems.convert_form(singular, form))
                for form in forms
            ]
    for description, system in invalid:
        is_unobservable = subject.capabilities.states_only and not systems.is_finite(system[2:])
        if systems.get_form(system) in forms and not is_unobservable:
            yield description, replace(valid_case, system=system)


def _generate_invalid_options(
    subject: MethodUnderTest, valid_case: Case
) -> Iterator[tuple[str, Case]]:
    common: list[Options] = [{"delay": -1.0}, {"delay": nan}, {_UNKNOWN_NAME: 1}]
    for options in (*subject.spec.invalid_options, *common):
        if subject.accepts(*options):
            invalid = to_seconds(options, _VALID_PERIOD)
            merged = {**valid_case.options, **invalid} if options in common else invalid
            description = (
                f"the options {invalid}" if invalid else "a call without the required option"
            )
            yield description, replace(valid_case, options=merged)


def _generate_invalid_methods(
    subject: MethodUnderTest, valid_case: Case
) -> Iterator[tuple[str, Case]]:
    function = subject.capabilities.function
    if len(subject.capabilities.methods) != 1 and (function is None or function.takes_method):
        yield "an unknown method", replace(valid_case, extra={"method": _UNKNOWN_NAME})


def _is_method_ignored(subject: MethodUnderTest, case: Case, result: System) -> bool:
    """Whether the target gives this result for every method name, and so ignores the name."""
    try:
        return not subject.capabilities.methods and all(
            subject.call(case, name) == result for name in (subject.method, *_COMMON_METHODS)
        )
    except Violation:
        return False


def _make_valid_case(subject: MethodUnderTest, form: str) -> Case:
    return make_case(subject, systems.convert_form(_VALID_SYSTEM, form), _VALID_PERIOD)


def _verify_refusal(subject: MethodUnderTest, case: Case) -> bool:
    try:
        subject.call(_make_valid_case(subject, systems.get_form(case.system)))
    except RefusalError:
        return False  # inconclusive, since the target refuses valid input too
    try:
        result = subject.call(case, case.extra.get("method"))
    except RefusalError:
        return True
    except Violation as error:
        raise type(error)(f"{case.extra['bad']} did not raise a regular error: {error}") from None
    if "method" in case.extra and _is_method_ignored(subject, case, result):
        raise OutOfScope("the target has one method")
    raise Violation(f"{case.extra['bad']} was accepted, and gave {shorten(result)}")


def _make_refusal_check(
    name: str, invalid_cases: Callable[[MethodUnderTest, Case], Iterator[tuple[str, Case]]]
) -> Check:
    def make_sources(subject: MethodUnderTest) -> CaseSources:
        invalid = invalid_cases(subject, _make_valid_case(subject, subject.capabilities.forms[0]))
        return [
            replace(case, extra={**case.extra, "bad": description}) for description, case in invalid
        ]

    return Check(name, "refusal", make_sources, _verify_refusal)


REFUSAL_CHECKS = (
    _make_refusal_check("bad_period", _generate_invalid_periods),
    _make_refusal_check("bad_system", _generate_invalid_systems),
    _make_refusal_check("bad_option", _generate_invalid_options),
    _make_refusal_check("bad_method", _generate_invalid_methods),
)
