"""`compare`, the `Comparison` that it returns, and the recommendation of one result.

The command line and the explorer both present the `Recommendation`.
"""

import json
import os
from collections.abc import Iterator, Sequence
from typing import Any, Literal, NamedTuple

import numpy as np
from numpy.typing import ArrayLike
lazy from matplotlib.figure import Figure

from control_s2z._api.catalog import find_method_definition, find_skip_reason, parse_method_choices
from control_s2z._compare import tables
from control_s2z._compare.reference import (
    HERTZ,
    RADIANS_PER_SECOND,
    LoopOptions,
    Reference,
    build_reference,
)
from control_s2z._compare.rows import (
    Row,
    build_row,
    generate_ranked_rows,
    get_ranked_error,
    is_less_stable,
    passes_quality_checks,
)
from control_s2z._core.problem import warn_if_period_is_rate
from control_s2z._interop import SystemLike
from control_s2z._methods import registry
from control_s2z._utils.frequencies import warn_if_band_is_hertz
from control_s2z._utils.output import encode_for_stdout, write_atomically
from control_s2z._utils.progress import iter_with_progress
from control_s2z._utils.validation import resolve_period
lazy from control_s2z._compare.plots import draw_comparison

_MAX_PLOTTED_ROWS = 6
"""By default, `plot` draws all results if there are at most this many."""
_TOP_PLOTTED_ROWS = 3
"""If there are more, it draws this number of the best ones."""


def compare(
    system: SystemLike,
    Ts: float | None = None,
    methods: Any = None,
    band: Any = None,
    *,
    by: Literal["error", "magnitude", "phase", "step"] = "error",
    samples: int | None = None,
    plant: SystemLike | None = None,
    latency: float = 0,
    latency_periods: float = 0,
    load_weight: float = 0.5,
    plant_delay: ArrayLike = 0,
    sensor: SystemLike | None = None,
    fs: float | None = None,
    Hz: bool | None = None,
) -> Comparison:
    """Discretize a system by several methods, and rank the results by their error.

    The default error is ``max |H(jω) − Hd(e^(jωT))|`` over a frequency band. The results are sorted
    into four groups, and by their error within each group. First come the results that have
    none of the following defects. Second come results that have a relative error above
    50% where that of Tustin's method is within 1%, a lost notch or resonance, excess high-frequency
    gain, or ringing. Third come results with an added undamped or growing mode; those that are less
    stable than the system are at the end of this group. Last come the methods that do not apply,
    each with the reason. Errors within 1% of each other are tied, and a tie goes to the more common
    method. The channels of a MIMO system are scaled so that their units do not affect the order.

    Warnings are stored in the rows instead of being issued. `Comparison.recommended` is the best
    row that has no defect and no more states than the system.

    With a `plant`, the system is the controller of that plant under negative feedback, and
    the results are ranked by `Row.loop_error`. Stable loops whose steady state differs from that
    of the analog loop come after the other stable loops, and unstable loops come after them.
    A controller with more inputs than the plant has outputs has two degrees of freedom:
    u = K·[r; y], with no sign added. Reference i belongs to output i.

    Parameters
    ----------
    system : any real system that `c2d` takes
    Ts : float
        The sampling period in seconds. Or pass the rate `fs`, in Hz.
    methods : list or dict, optional
        Names and (name, options) pairs, or a dict from name to options. By default all methods
        are run, but the z-forms, extended window designs and fits, and "auto" on a transfer
        matrix, are left out if channels·order² exceeds 10,000; their rows say so.
    band : (low, high), optional
        In rad/s, or with units as in ``("20 Hz", "20 kHz")``. By default it runs up to half of the
        Nyquist frequency. A band given here is also passed to each method that has the option
        `band`, unless you set that or `frequencies`.
    by : {"error", "magnitude", "phase", "step"}
        What to rank by: the largest ``|H − Hd|`` in the band, the largest error in dB or in degrees
        there, or the largest error of the step response. With a plant, the loop error is used.
    samples : int, optional
        The number of samples of the step response. The default covers about the settling time.
    plant : any real, proper system that `c2d` takes, optional
        The controller drives it through a zero-order hold. The analog loop must be stable.
    latency : float
        The delay in seconds from each sampling instant to the update of the controller's output.
        It applies to the digital loop only.
    latency_periods : float
        A further latency, in sampling periods.
    load_weight : float
        The weight of the load step in the loop error, from 0 to 1. The reference step has the
        weight 1 − `load_weight`.
    plant_delay : float or list of float
        The plant's dead time in seconds: one number, or one for each input. The analog loop has it
        too. It need not be a whole number of periods, and may be up to 500 periods.
    sensor : any real, proper system that `c2d` takes, optional
        A system in the feedback path, such as an anti-alias filter. The loop error and the
        overshoot are those of the plant's output, not of the sensor's. A SISO sensor is used for
        each output of a MIMO plant.
    Hz : bool, optional
        Whether the table and the plots show Hz instead of rad/s; by default if `fs` is given.
        A `band` without units is in rad/s either way.

    Notes
    -----
    A tie goes to zoh, tustin, foh, matched, backward_diff, euler, impulse, gbt, matched_modified,
    matched_nyquist or al_alaoui, in that order, then to fewer states, then by the order of
    `methods()`. MIMO signals are scaled so that each has the same peak of ``ω·|H|`` in the band.

    A notch is a dip of at least 6 dB from the gain within an octave on both sides, outside a
    stopband. It is lost if the result's gain there is over 1.5 times the system's, and less than
    40 dB of its depth remains. The same holds for a resonance, with the gains inverted. Both are
    tested up to the Nyquist frequency, whatever the band.

    The analog loop is refused as unstable if the real part of a pole is above about −1e-15 times
    the fastest pole, or if its gain reaches 1 where the dead time lags by over 200 rad.

    Examples
    --------
    >>> G = ct.tf(1, [1, 0.4, 0.68])
    >>> ranking = s2z.compare(G, 1, ["euler", "tustin", "foh", ("gbt", {"alpha": 0.6})])
    >>> [row.label for row in ranking]
    ['foh', 'tustin', 'gbt(alpha=0.6)', 'euler']
    >>> ranking.best.system.dt, ranking["euler"].stability
    (1.0, 'unstable')
    >>> K, P = ct.tf([70, 140], [1, 10]), ct.tf(1, [1, 1, 0])
    >>> ranking = s2z.compare(K, 0.1, ["zoh", "tustin"], plant=P)
    >>> round(ranking["tustin"].loop_error, 3), round(ranking.analog.phase_margin, 1)
    (0.316, 49.5)
    """
    with np.errstate(all="ignore"):
        unit = HERTZ if (fs is not None if Hz is None else Hz) else RADIANS_PER_SECOND
        reference = build_reference(system, resolve_period(Ts, fs), band, samples, by, unit)
        warn_if_period_is_rate(reference.parsed_system, reference.T)
        if by != "error" and plant is not None:
            raise ValueError(
                f"with a plant the ranking uses the loop error, so by={by!r} cannot apply"
            )
        if by == "step" and reference.step is None:
            raise ValueError(
                'by="step" needs a step response, but the system is improper or overflows'
            )
        method_band = None if band is None else reference.band
        loop = {}
        options = LoopOptions(plant, latency, load_weight, plant_delay, sensor, latency_periods)
        if plant is not None:
            reference, loop = reference.close_loop(options), options.to_method_options()
        elif (
            (latency, latency_periods, load_weight) != (0, 0, 0.5)
            or np.any(plant_delay)
            or sensor is not None
        ):
            raise ValueError(
                "latency, latency_periods, load_weight, plant_delay and sensor describe a loop; "
                "give its plant too"
            )
        rows = []
        choices = parse_method_choices(methods, reference.T, loop)
        for edges in (band, *(choice.options.get("band") for choice in choices)):
            warn_if_band_is_hertz(edges, fs)
        for choice in iter_with_progress(choices, "compare"):
            if methods is None and (reason := find_skip_reason(choice, reference.parsed_system)):
                rows.append(Row(choice.method, choice.label, choice.options, reason))
            else:
                bound_choice = choice.bind_band(method_band).bind_loop(loop)
                rows.append(build_row(system, reference, bound_choice, choice.label))
        return Comparison(reference, rows)


class Comparison:
    """The result of `compare`: the rows, best first, indexed by position, label or method name.

    Attributes
    ----------
    rows : tuple of Row
    dt, band, samples
        The sampling period, the band in rad/s and the length of the step response.
    peak_gain
        The maximum of ``|H|`` over the band. Divide `Row.error` by it to get a relative error.
    analog
        The analog loop's `gain_margin`, `phase_margin`, `sensitivity_peak`, `overshoot` and
        `plant_tolerance`, as a named tuple. None without a plant.
    """

    def __init__(self, reference: Reference, rows: Sequence[Row]) -> None:
        self._reference = reference
        self.rows = tuple(generate_ranked_rows(rows, reference))
        self.dt, self.band, self.samples = reference.T, reference.band, reference.samples
        self.peak_gain, self.analog = reference.peak, reference.analog

    @property
    def best(self) -> Row | None:
        """The first row, or None if no method applies or all are less stable than the system.

        This row may be `far_off`, or have more states than the system; `recommended` excludes both.
        With a plant, it is None if no loop is stable.
        """
        row = self.rows[0]
        if row.loop_stable is not None:
            return row if row.loop_stable else None
        return None if row.reason is not None or is_less_stable(row, self._reference) else row

    @property
    def recommended(self) -> Row | None:
        """The best row with no defect and no more states than the system, or else None.

        A result has no defect if it is not `far_off` and adds no undamped or growing mode. With a
        plant, it has none if it has a finite `loop_error` and its conversion gave no
        `ApproximationWarning` or `StabilityWarning`. A method that drops the system's hidden modes
        may not use their states for anything else.
        """
        eligible = (
            row for row in self.rows if passes_quality_checks(row) and row._added_order <= 0
        )
        return next(generate_ranked_rows(eligible, self._reference), None)

    def __len__(self) -> int:
        return len(self.rows)

    def __iter__(self) -> Iterator[Row]:
        return iter(self.rows)

    def __contains__(self, key: object) -> bool:
        return bool(self._find_rows(key)) if isinstance(key, str) else key in self.rows

    def __getitem__(self, key: Any) -> Any:
        if not isinstance(key, str):
            return self.rows[key]
        if matches := self._find_rows(key):
            return matches[0]
        raise KeyError(f"{key!r} is not among the methods that were compared")

    def _find_rows(self, key: str) -> list[Row]:
        """Return the rows that match `key`: by label, or else by method name, or else by alias."""
        if matches := [row for row in self.rows if row.label == key]:
            return matches
        try:
            name, method = registry.normalize_method_name(key), find_method_definition(key)
        except ValueError:
            return []
        # An alias may fix an option, as "schneider" fixes the order of "adams_moulton". So if the
        # method has options, only its main name matches the rows of its other names.
        return [row for row in self.rows if row.method == name] or [
            row
            for row in self.rows
            if find_method_definition(row.method) is method
            and (name == method.name or not method.options)
        ]

    def __repr__(self) -> str:
        return self.to_text()

    def __str__(self) -> str:
        return encode_for_stdout(repr(self))

    def _repr_html_(self) -> str:
        return tables.format_table_html(self.rows, self._reference)

    def to_text(self, top: int | None = None) -> str:
        """Return the table as text, limited to the first `top` rows if that is given."""
        return tables.format_table_text(self.rows, self._reference, self.rows[:top])

    def to_csv(self, path: str | os.PathLike[str] | None = None) -> str:
        """Return the table as CSV in full precision, and write it to `path` if that is given."""
        return _save_if_requested(tables.format_table_csv(self.rows), path)

    def to_json(self, path: str | os.PathLike[str] | None = None, *, systems: bool = True) -> str:
        """Return the table as JSON, and write it to `path` if that is given.

        The coefficients of each result are included unless `systems` is false.
        """
        rows = [
            record
            | {"options": row.options}
            | ({"system": tables.extract_coefficients(row.system)} if systems else {})
            for row, record in zip(self.rows, tables.build_records(self.rows), strict=True)
        ]
        data = {name: getattr(self, name) for name in ("dt", "band", "samples", "peak_gain")}
        if self.analog and (loop := self._reference.loop):
            data |= {"latency": loop.latency, "load_weight": loop.load_weight}
            data |= {"plant_delay": loop.analog.plant.delays}
            data |= {"analog": self.analog._asdict()}
        data |= {"by": self._reference.by, "best": self.best and self.best.label}
        data |= {"recommended": self.recommended and self.recommended.label, "rows": rows}
        return _save_if_requested(json.dumps(tables.to_json_value(data), indent=2) + "\n", path)

    def plot(
        self,
        kind: str | Sequence[str] | None = None,
        *,
        methods: Any = None,
        channel: tuple[int, int] = (0, 0),
        ax: Any = None,
    ) -> Figure:
        """Plot the continuous system together with the discrete results, and return the figure.

        Parameters
        ----------
        kind : str or list of str, optional
            "s_plane", "z_plane", "impulse", "step", "magnitude", "phase", "error" or "region";
            "pzmap" is both planes, and "bode" is magnitude and phase. By default all eight.
            If roots are close to z = 1, a magnified view of them is drawn next to the z-plane,
            unless you give `ax`. The kind "z_zoom" draws that view as a panel of its own.
            With a plant there are four more: "reference" and "load" for the plant's output after a
            reference step or a load step, "control" for the control signal, and "sensitivity".
            "loop" selects these four, and is the default with a plant.
        methods : list, optional
            Labels, names or rows. By default all results are drawn if there are at most six, and
            otherwise the best three.
        channel : (output, input)
            The channel of a MIMO system. In a closed-loop plot, the indices of the signal and of
            the step input. A panel that lacks one of these indices uses 0, and its title says so.
        ax : Axes or array of Axes, optional
            One for each panel. By default they are made in a new pyplot figure.
        """
        return draw_comparison(self._reference, self._select_plot_rows(methods), kind, channel, ax)

    def _select_plot_rows(self, methods: Any) -> list[Row]:
        """Return the rows that the argument `methods` of `plot` selects."""
        if methods is None:
            rows = [row for row in self.rows if row.reason is None]
            return rows if len(rows) <= _MAX_PLOTTED_ROWS else rows[:_TOP_PLOTTED_ROWS]
        keys = [methods] if isinstance(methods, str | Row) else methods
        rows = [key if isinstance(key, Row) else self[key] for key in keys]
        for row in rows:
            if row.reason is not None:
                raise ValueError(f"{row.label} has no result to plot: {row.reason}")
        return rows


def _save_if_requested(text: str, path: str | os.PathLike[str] | None) -> str:
    """Write the text to `path` unless that is None, and return the text."""
    if path is not None:
        write_atomically(path, text.encode())
    return text


_NOTABLE_ERROR_RATIO = 3
"""A higher-order result is mentioned if its error is smaller by more than this factor."""
_TOP_ROW_COUNT = 10
_COMMON_METHODS = "zoh", "tustin", "matched"


class Recommendation(NamedTuple):
    """The row to present to the user, with the sentences to print about it."""

    row: Row
    defect: str
    """A sentence about the row's large error or added instability; empty if it has neither."""
    notes: list[str]


def build_recommendation(ranking: Comparison) -> Recommendation | None:
    """Return the recommendation of `ranking.recommended`, or for `ranking.best` if there is none.

    Return None if both are None. If a row with more states satisfies `passes_quality_checks` and
    has less than a third of the recommended row's error, a note names it.
    """
    best, row = ranking.best, ranking.recommended
    if row is None:
        return Recommendation(best, _describe_defects(best), []) if best else None
    notes = ["It is the most accurate result that has no defect and adds no states."]
    if index := ranking.rows.index(row):
        notes[0] += f" It is row {index + 1} of the ranking."
    most_accurate = next(filter(passes_quality_checks, ranking))
    min_error, row_error = (
        get_ranked_error(candidate, ranking._reference) for candidate in (most_accurate, row)
    )
    if min_error * _NOTABLE_ERROR_RATIO < row_error:
        notes.append(
            f"With {most_accurate.order} states instead of {row.order}, {most_accurate.label} is "
            f"much closer: its error is {min_error:.3g} instead of {row_error:.3g}."
        )
    return Recommendation(row, "", notes)


def _describe_defects(best: Row) -> str:
    """Return a sentence that names the row's large error or added instability, or else ""."""
    defects = ["is far from the system"] if best.far_off else []
    if best.adds_instability and best.loop_stable is None:
        defects.append("adds an undamped or growing mode")
    return f"Even this result {' and '.join(defects)}. Try other methods." if defects else ""


def select_summary_rows(ranking: Comparison) -> list[Row]:
    """Return the first ten rows, the recommended row, and the rows of zoh, tustin and matched.

    The rows stay in the order of the ranking. Methods that were not compared are omitted.
    """
    common_rows = [ranking[name] for name in _COMMON_METHODS if name in ranking]
    required = [ranking.recommended, *common_rows]
    return [row for k, row in enumerate(ranking) if k < _TOP_ROW_COUNT or row in required]
