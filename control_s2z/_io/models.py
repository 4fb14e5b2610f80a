"""`load`, and the construction of a system from the variables that `search` has found."""

import math
import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, Literal, NamedTuple, overload

import numpy as np

from control_s2z._core.realization import realize_continuous, realize_discrete
from control_s2z._core.rounding import check_overflow
from control_s2z._interop import ControlSystem, build_control_ss, build_control_tf, parse_system
from control_s2z._io.attributes import (
    ATTRIBUTE_NAMES,
    convert_time_unit,
    parse_delays,
    parse_names,
    parse_period,
    parse_time_unit,
    reject_internal_delay,
    select_period,
    warn_of_offsets,
)
from control_s2z._io.descriptor import convert_descriptor
from control_s2z._io.formats import read_variables
from control_s2z._io.search import ModelCandidate, Priority, find_models, select_model
from control_s2z._io.variables import UnreadableVariable
from control_s2z._linalg.eigenvalues import cancel_pole_zero_pairs
from control_s2z._linalg.frequency_grid import (
    build_circle_points,
    build_frequency_grid,
    find_peak_error,
    find_slowest_rate,
    find_undamped_frequencies,
)
from control_s2z._linalg.zpk import factor_channel, factor_system
from control_s2z._polynomial.arithmetic import evaluate_polynomial
from control_s2z._systems import (
    Channel,
    Polynomials,
    StateSpaceMatrices,
    System,
    ZerosPolesGain,
    choose_order_digits,
    get_order,
    get_shape,
)
from control_s2z._utils import multiprecision as mp
from control_s2z._utils.exceptions import translate_arithmetic_errors, warn
from control_s2z._utils.output import escape_control_characters
from control_s2z._utils.tolerances import (
    ZERO_RTOL,
)
from control_s2z._utils.validation import (
    MAX_POLYNOMIAL_ORDER,
    Array,
    as_finite_array,
    as_real_array,
    is_all_finite,
    validate_bool,
)

type DeadTime = float | Array
"""Seconds: one number, one for each input, or a matrix by output and input."""

_GRID_POINT_COUNT = 40


class LoadedModel(NamedTuple):
    """A system in the form in which the file stores it, with seconds as its unit of time."""

    system: System
    dt: float | bool
    """As in python-control: 0 for continuous time, and True for an unspecified period."""
    delays: Array
    """The dead time in seconds, by output and input."""
    names: dict[str, Any]
    """The keywords of a python-control system for its name and its signal names."""


@overload
def load(
    path: str | os.PathLike[str], name: str | None = None, *, return_delay: Literal[False] = False
) -> ControlSystem: ...
@overload
def load(
    path: str | os.PathLike[str], name: str | None = None, *, return_delay: Literal[True]
) -> tuple[ControlSystem, DeadTime]: ...
def load(
    path: str | os.PathLike[str], name: str | None = None, *, return_delay: bool = False
) -> ControlSystem | tuple[ControlSystem, DeadTime]:
    """Read a model from a .mat, .npz or .json file, and return it as a python-control system.

    The model is at the top level or in a struct. It is an ss, tf, zpk or pid object of MATLAB or
    Octave, or one of these sets of variables:

    - A, B and C, and optionally D and E. With only A and B, the outputs are the states.
    - num and den, highest power first. For MIMO, the cell arrays from ``tfdata``.
    - z, p and k, or zeros, poles and gain
    - sos or sections, with rows b0, b1, b2, a0, a1, a2, and optionally the gain g
    - ABCD and nx, from Dymola's linearization

    The names may be in upper or lower case. Those of the first three sets may share a prefix or a
    suffix, as in Ar, Br, Cr. A pair such as Ad, Bd uses the plain C and D if C fits it. A matrix
    may be sparse or integer, and a vector a row or a column. An E that does not have the shape of A
    is ignored with a warning.

    Parameters
    ----------
    path : str or path-like
        A MAT-file, a file from `numpy.savez`, or JSON as the `s2z` command writes it. MATLAB's
        objects and MAT-files of version 7.3 need the extra ``matlab``. Nothing in the file is
        unpickled or evaluated. The size limit is 512 MiB before and after decompression, and
        64 MiB for JSON. Version 7.3 is parsed by the HDF5 library, which a corrupt file can crash.
    name : str, optional
        Which model to read, if the file has several. The error without it lists their names.
    return_delay : bool
        Whether to return the dead time too. If false, a nonzero dead time is an error, because a
        python-control system cannot store it.

    Returns
    -------
    system : StateSpace or TransferFunction
        The model. Roots and sections are returned in state space if polynomial coefficients would
        change their response. A model with E is converted by `from_descriptor`. State space whose
        dead time differs between the outputs is returned as a transfer function, because `c2d`
        takes a `delay` for each channel only in that form.
    delay : float or ndarray
        Only with `return_delay`. The dead time in seconds, as `c2d` takes it: one number, one for
        each input, or a matrix by output and input.

    Notes
    -----
    These variables beside the model, or properties of the object, are used too. Their letter case
    and underscores do not matter, and they may have the model's prefix and suffix.

    Ts, dt or tsam
        The period: 0 for continuous time, and −1 if it is unknown. Without it the model is
        continuous. There is a warning if the poles or the file's other variables suggest the other
        time domain. One Ts beside several sets, such as A, B, C and Ad, Bd, Cd, belongs to those
        whose poles look discrete.
    InputDelay, OutputDelay and IODelay
        Their sum is the dead time. As in MATLAB, a discrete model states it in samples. An
        InternalDelay is an error. Another variable with "delay" in its name gives a warning.
    TimeUnit
        From nanoseconds to weeks. The model, its period and its dead time are converted to seconds.
    InputName, OutputName and StateName
        The signal names.

    An object has the name of its variable, and a model in a struct that of the struct. A set with a
    prefix or a suffix has the name of its first variable. Other models are called ss, tf, zpk, sos
    or ABCD, and numbered if necessary: tf2, tf3. In the JSON of a ranking, the names are the labels
    of the methods. Without `name`, a complete set with the standard names is preferred to an
    object, and an object to any other set or to scalars a, b, c; a warning lists the other models.

    Signal names are kept. A dot in them becomes an underscore, as python-control requires, and a
    name that occurs twice gets its index.

    Examples
    --------
    >>> import scipy.io, tempfile, pathlib
    >>> with tempfile.TemporaryDirectory() as directory:
    ...     path = pathlib.Path(directory, "plant.mat")
    ...     scipy.io.savemat(path, {"motor": {"num": [2], "den": [1, 3, 5], "InputDelay": 0.2}})
    ...     G, delay = s2z.load(path, return_delay=True)
    >>> G.den[0][0], delay
    (array([1., 3., 5.]), 0.2)
    """
    return_delay = validate_bool(return_delay, "return_delay")
    model = read_model(path, name, "name=")
    with prefix_errors_with_path(path):
        if model.delays.any() and not return_delay:
            raise ValueError(
                f"the model has a dead time of up to {model.delays.max():g} s, which a "
                "python-control system cannot store. Write system, delay = load(path, "
                "return_delay=True), and pass it to c2d as delay=, or to a loop as plant_delay="
            )
        system = convert_model_to_control(model)
    return (system, simplify_delays(model.delays)) if return_delay else system


def simplify_delays(delays: Array) -> DeadTime:
    """Return a matrix of dead times as one number, or one for each input, if that is exact."""
    if (delays != delays[:1]).any():
        return delays
    return delays[0] if np.unique(delays).size > 1 else float(delays.max(initial=0))


def read_model(path: str | os.PathLike[str], name: str | None, keyword: str) -> LoadedModel:
    """Return the model in its stored form. Errors refer to `name` as `keyword`."""
    with prefix_errors_with_path(path):
        return build_model(select_model(find_models(read_variables(path)), name, keyword))


@contextmanager
def prefix_errors_with_path(path: str | os.PathLike[str]) -> Iterator[None]:
    """Re-raise a TypeError or ValueError as a ValueError whose message begins with `path`."""
    name = escape_control_characters(os.fspath(path))
    try:
        yield
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name}: {error}") from error


@translate_arithmetic_errors
def build_model(candidate: ModelCandidate) -> LoadedModel:
    """Validate the candidate's variables, and return its model."""
    values = candidate.values
    for key, name in (candidate.names | ATTRIBUTE_NAMES).items():
        if isinstance(value := values.get(key), UnreadableVariable):
            raise ValueError(f"{escape_control_characters(name):.60} {value.reason}")
    for message in candidate.warnings:
        warn(UserWarning(message))
    reject_internal_delay(values)
    system = _SYSTEM_BUILDERS[candidate.form](*map(values.get, candidate.names))
    if not _is_real(system):
        raise TypeError("the model must be real, and its complex roots must come in pairs")
    if candidate.priority is not Priority.OBJECT:
        values = values | {"ts": select_period(values, system)}
    warn_of_offsets(values)
    unit = parse_time_unit(values)
    dt = parse_period(values, unit, static=not get_order(system))
    delays = parse_delays(values, get_shape(system), dt, unit)
    if not dt and unit != 1:
        system = convert_time_unit(system, unit)
    names = parse_names(values, system)
    if isinstance(system, StateSpaceMatrices) and (delays != delays[:1]).any():
        channels = factor_system(system, discrete=bool(dt))
        system = [[*map(cancel_pole_zero_pairs, row)] for row in channels]
        names.pop("states", None)
    return LoadedModel(system, dt, delays, names)


def _is_real(system: System) -> bool:
    if isinstance(system, StateSpaceMatrices):
        return not any(map(np.iscomplexobj, system))
    return all(
        not any(map(np.iscomplexobj, channel)) if isinstance(channel, Polynomials) else channel.real
        for row in system
        for channel in row
    )


def _build_state_space(A: Any, B: Any, C: Any, D: Any, E: Any) -> System:
    """Build state space. A vector may be a row or a column. Without C, the outputs are x."""
    A, B = as_finite_array(A, "A"), as_finite_array(B, "B")
    n = len(np.atleast_2d(A))
    B = B.T if B.shape == (1, n) else B
    if C is not None:
        C = as_finite_array(C, "C")
        return convert_descriptor(A, B, C.T if C.shape == (n, 1) else C, D, E)
    try:
        return convert_descriptor(A, B, np.eye(n), D, E)
    except ValueError as error:
        raise ValueError(f"there is no C, so each state is an output, and then {error}") from error


def _split_block_matrix(ABCD: Any, nx: Any) -> System:
    block, count = np.atleast_2d(as_finite_array(ABCD, "ABCD")), as_real_array(nx, "nx")
    if block.ndim != 2 or count.size != 1 or count.item() not in range(min(block.shape) + 1):
        raise ValueError(f"nx must be the number of states in ABCD, of shape {block.shape}")
    n = int(count.item())
    return parse_system((block[:n, :n], block[:n, n:], block[n:, :n], block[n:, n:]))


def _build_polynomials(num: Any, den: Any) -> System:
    if _is_cell_array(num) or _is_cell_array(den):
        return _parse_cell_arrays(("num", num), ("den", den))
    numerator = as_finite_array(num, "num")
    # Several rows are one numerator for each output, as from ss2tf.
    if numerator.ndim != 2 or min(numerator.shape) <= 1:
        numerator = _validate_row_or_column(numerator, "num")
    return parse_system((numerator, _validate_row_or_column(den, "den")))


def _build_zpk(zeros: Any, poles: Any, gain: Any) -> System:
    if _is_cell_array(zeros) or _is_cell_array(poles):
        gains = [[*row] for row in np.atleast_2d(as_finite_array(gain, "k"))]
        return _parse_cell_arrays(("z", zeros), ("p", poles), ("k", gains))
    roots = _validate_row_or_column(zeros, "z"), _validate_row_or_column(poles, "p")
    return parse_system((*roots, gain))


def _build_sections(rows: Any, gains: Any) -> System:
    """Build sections. MATLAB stores the gain separately: one number, or one per section plus 1."""
    sections = np.atleast_2d(as_finite_array(rows, "sos")).copy()
    sections = sections.T if sections.shape == (6, 1) else sections
    if sections.ndim != 2 or sections.shape[1] != 6 or not len(sections):
        raise ValueError(f"sos must have six columns, and has the shape {sections.shape}")
    factors = _validate_row_or_column(() if gains is None else gains, "g")
    if len(factors) not in (0, 1, len(sections), len(sections) + 1):
        raise ValueError(f"g must be one gain, or one for each section, not {len(factors)}")
    sections[0, :3] = sections[0, :3] * factors.prod()
    return parse_system(sections)


_SYSTEM_BUILDERS: dict[str, Callable[..., System]] = {
    "ss": _build_state_space,
    "abcd": _split_block_matrix,
    "tf": _build_polynomials,
    "zpk": _build_zpk,
    "sos": _build_sections,
}


def _is_cell_array(value: Any) -> bool:
    """Return whether `value` has one array for each channel, as MATLAB's tfdata returns."""
    first = value[0] if isinstance(value, list) and value else None
    return isinstance(first, list) and bool(first) and isinstance(first[0], list | np.ndarray)


def _parse_cell_arrays(*variables: tuple[str, Any]) -> System:
    names, cells = zip(*variables, strict=True)
    shapes = {tuple(map(len, cell)) if isinstance(cell, list) else None for cell in cells}
    if len(shapes) > 1 or len({*(shapes.pop() or ())}) != 1:
        raise ValueError(f"{' and '.join(names)} must each have one entry for each channel")
    return [
        [
            parse_system(tuple(map(_validate_row_or_column, parts, names)))[0][0]
            for parts in zip(*rows, strict=True)
        ]
        for rows in zip(*cells, strict=True)
    ]


def _validate_row_or_column(value: Any, name: str) -> Array:
    values = as_finite_array(value, name)
    if values.size != max(values.shape, default=1) and values.size:
        raise ValueError(f"{name} must be a row or a column, not of shape {values.shape}")
    return values.ravel()


@translate_arithmetic_errors
def convert_model_to_control(model: LoadedModel) -> ControlSystem:
    """Return the model as a python-control system, which has no form for zeros and poles."""
    system, dt, _, names = model
    if isinstance(system, StateSpaceMatrices):
        return build_control_ss(system, dt, names)
    polynomials = [[_try_expand_channel(channel, bool(dt)) for channel in row] for row in system]
    if all(map(all, polynomials)):
        return build_control_tf(polynomials, dt, names)  # type: ignore[arg-type]
    realize = realize_discrete if dt else realize_continuous
    return build_control_ss(realize([[*map(factor_channel, row)] for row in system]), dt, names)


def _try_expand_channel(channel: Channel, discrete: bool) -> Polynomials | None:
    """Return None if float64 coefficients would change the response, and state space would not."""
    if isinstance(channel, Polynomials):
        return channel
    proper = len(channel.zeros) <= len(channel.poles)
    if proper and channel.order > MAX_POLYNOMIAL_ORDER:
        return None
    with mp.precision(choose_order_digits(channel.order)):
        exact = channel.to_factored().to_polynomials(True)
        num, den = (np.array(mp.to_floats(part)) for part in exact)
        if not proper:
            check_overflow(num, den)
        elif not (is_all_finite(num) and is_all_finite(den)) or (
            channel.gain and _compute_expansion_error(channel, num, den, discrete) > ZERO_RTOL
        ):
            return None
    return Polynomials(num, den)


def _compute_expansion_error(
    exact: ZerosPolesGain, num: Array, den: Array, discrete: bool
) -> float:
    if discrete:
        points = build_circle_points(exact)
        frequencies = np.angle(points)
    else:
        roots = np.append(exact.zeros, exact.poles)
        high = 10 * (np.abs(roots).max(initial=0) or 1.0)
        low, undamped = find_slowest_rate(roots, high) / 10, find_undamped_frequencies(exact.poles)
        frequencies = build_frequency_grid(
            low, high, _GRID_POINT_COUNT, exact.poles, excluded=undamped
        )
        points = 1j * frequencies
    mp_num, mp_den = mp.to_numbers(num), mp.to_numbers(den)
    values = [
        evaluate_polynomial(mp_num, x) / evaluate_polynomial(mp_den, x)
        for x in mp.to_numbers(points)
    ]
    logs = np.array([mp.complex_log(value) if value != 0 else -math.inf for value in values])
    return find_peak_error(frequencies, exact.evaluate_log(points), logs).value
