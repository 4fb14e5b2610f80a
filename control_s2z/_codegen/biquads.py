"""Quantization and bit-exact simulation of CMSIS-DSP's direct form I biquads.

A row of a table is b0, b1, b2, a1, a2. In q15 and q31 the stages are scaled so that no input within
full scale can overflow any of them. The output of a stage is bounded by the sum of |impulse
response| up to it, plus the effect of the preceding truncations. Each numerator is as large as that
bound allows, computed with the rounded coefficients.

The simulations reproduce the arm_biquad_cascade_df1 functions from a zero initial state.
"""

import itertools
import math
from typing import Any, NamedTuple

import numpy as np
import scipy.signal

from control_s2z._codegen.ir import (
    compute_section_margin,
    expand_section,
    pair_roots_into_sections,
    scale_sections,
    sort_sections_by_noise,
)
from control_s2z._linalg.cascade import Section, round_gain
from control_s2z._linalg.frequency_grid import build_channel_angles
from control_s2z._linalg.modal import DeltaChannel, evaluate_delta_log_response
from control_s2z._utils import multiprecision as mp
from control_s2z._utils.validation import Array

_IMPULSE_TIME_CONSTANT_COUNT = 40
_IMPULSE_BUDGET = 2**22
_POST_SHIFT_LIMIT = 6
_NUMERATOR_CANDIDATE_COUNT = 32


class BiquadTable(NamedTuple):
    """Rounded rows, which in fixed point are integers over `unit`."""

    rows: Array
    estimated_error: float
    """The steady-state error, estimated from the rounded response."""
    unit: int = 1
    output_scale: float = 1.0


class NormalizedResponse:
    """A channel's exact frequency response divided by its peak, to compare rounded rows with."""

    def __init__(self, channel: DeltaChannel) -> None:
        self.angles = build_channel_angles(channel)
        logs = evaluate_delta_log_response(channel.zeros, channel.poles, self.angles)
        self.values = np.exp(logs - logs.real.max()) * (-1 if channel.gain < 0 else 1)
        self.peak = abs(channel.gain) * mp.exp(mp.to_number(float(logs.real.max())))
        self._powers = np.exp(-1j * np.arange(3)[:, None] * self.angles)

    def evaluate_polynomials(self, coefficients: Array) -> Array:
        """Return the response of polynomials in 1/z, whose coefficients are the last axis."""
        result: Array = coefficients @ self._powers
        return result

    def compute_replacement_errors(self, factor: Array, divisor: Array) -> Array:
        """Return the errors at the best scale after multiplying by ratios of polynomials."""
        numerators = self.values * self.evaluate_polynomials(factor)
        return self.fit_scale(numerators / self.evaluate_polynomials(divisor))[0]

    def evaluate_cascade(self, rows: Array) -> Array:
        denominators = np.column_stack([np.ones(len(rows)), rows[:, 3:]])
        stages = self.evaluate_polynomials(rows[:, :3]) / self.evaluate_polynomials(denominators)
        result: Array = stages.prod(axis=0)
        return result

    def fit_scale(self, actual: Array) -> tuple[Array, Array]:
        """Return the largest error of each response at its best scale, and that scale."""
        scale = (actual.conj() @ self.values).real / (np.abs(actual) ** 2).sum(axis=-1)
        error = np.abs(scale[..., None] * actual - self.values).max(axis=-1)
        return np.nan_to_num(error, nan=math.inf), scale


def build_biquads(channel: DeltaChannel) -> list[Section]:
    """Return biquads. Two slow real poles are not merged, since rounding would move them."""
    parts = pair_roots_into_sections(channel, biquads=True)
    result = [part for part in parts if len(part.poles) == 2]
    first_order = sorted(
        (part for part in parts if len(part.poles) == 1), key=compute_section_margin
    )
    while first_order:
        slow = first_order.pop(0)
        if first_order:
            merged = Section(slow.poles + first_order[-1].poles, slow.zeros + first_order[-1].zeros)
            if all(abs(math.prod(roots)) > 0.01 for roots in (merged.poles, merged.zeros)):
                slow, first_order = merged, first_order[:-1]
        result.append(slow)
    return result or [Section([])]


def compute_biquad_coefficients(section: Section) -> tuple[Array, Array]:
    """Return the numerator and the denominator, as three coefficients each in 1/z."""
    b, a = (np.pad(part, (0, 3 - len(part))) for part in expand_section(section, 0))
    return b, a


def quantize_float32(channel: DeltaChannel) -> BiquadTable:
    response = NormalizedResponse(channel)
    ordered = sort_sections_by_noise(build_biquads(channel), response.angles)
    chain = scale_sections([s for s in ordered if s.poles], channel.gain, response.angles)
    rows = np.array([_round_biquad(section) for section in chain])
    if any(compute_section_margin(section) <= 0 for section in chain) or not channel.gain:
        return BiquadTable(rows, 0.0)
    rounded = response.evaluate_cascade(rows) / mp.to_float(response.peak)
    response_error = np.abs(rounded - response.values).max()
    # A slow section has a deadband, in which its change per sample is below half an ulp.
    deadband = 2.0**-25 / np.abs(1 + rows[:, 3:].sum(axis=1))
    return BiquadTable(rows, float(response_error + deadband.sum()))


def _round_biquad(section: Section) -> Array:
    largest = np.finfo(np.float32).max
    b, a = (
        np.clip(p, -largest, largest).astype(np.float32)
        for p in compute_biquad_coefficients(section)
    )
    if len(section.poles) == 2 and 0 in section.poles:
        # Keep the pole at exactly z = 1.
        a[1] = -1 - a[2]
        a[2] = -1 - a[1]
    return np.concatenate([b, a[1:]]).astype(float)


def compute_jury_margin(a1: Array, a2: Array, unit: int = 1) -> Array:
    """Return a number that is positive if both poles are stable, and zero if one is undamped."""
    result: Array = np.minimum(unit - a2, unit + a2 - np.abs(a1))
    return result


def append_delay(table: BiquadTable, delay: int) -> BiquadTable:
    """Add a delay exactly: numerators with b2 = 0 are shifted, and stages are appended."""
    rows = table.rows.copy()
    for row in rows:
        while delay and not row[2]:
            row[:3], delay = np.roll(row[:3], 1), delay - 1
    shifts = [2] * (delay // 2) + [1] * (delay % 2)
    return table._replace(rows=np.vstack([rows, table.unit * np.eye(5, dtype=int)[shifts]]))


def compute_stage_dc_gains(table: BiquadTable) -> Array | None:
    """Return each stage's numerator and denominator at z = 1, or None if it has a pole there."""
    numerators = table.rows[:, :3].sum(axis=1)
    denominators = table.unit + table.rows[:, 3:].sum(axis=1)
    return np.column_stack([numerators, denominators]) if denominators.all() else None


def quantize_fixed_point(channel: DeltaChannel, bits: int) -> BiquadTable:
    """Quantize a stable channel to `bits` fraction bits, with the best order and post-shift."""
    if not channel.gain:
        return BiquadTable(np.zeros((1, 5), int), 0.0, 2 ** (bits - 1))
    response = NormalizedResponse(channel)
    low_noise = sort_sections_by_noise(build_biquads(channel), response.angles)
    damped_first = sorted(low_noise, key=compute_section_margin, reverse=True)
    orders = [low_noise, damped_first, damped_first[::-1]]
    max_coefficient = max(
        np.abs(compute_biquad_coefficients(section)[1][1:]).max() for section in low_noise
    )
    # A stage of dead time needs the coefficient 1.
    min_shift = int(max_coefficient > 1 - 2.0**-bits or channel.delay > 0)
    candidates = []
    for order in (order for k, order in enumerate(orders) if order not in orders[:k]):
        for shift in range(min_shift, _POST_SHIFT_LIMIT):
            table, needs_more_shift = _scale_biquads(order, response, bits, shift)
            candidates.append(table)
            if not needs_more_shift:
                break
    return min(candidates, key=lambda table: table.estimated_error)


def _scale_biquads(
    order: list[Section], response: NormalizedResponse, bits: int, shift: int
) -> tuple[BiquadTable, bool]:
    """Return the table, and whether a larger shift would allow a larger numerator."""
    unit, max_integer, lsb = 2 ** (bits - shift), 2**bits - 1, 2.0**-bits
    exact = [compute_biquad_coefficients(section) for section in order]
    denominators = [_quantize_denominator(a, response, unit, max_integer) for _, a in exact]
    bound = _OverflowBound([a / unit for a in denominators], lsb)
    rows, needs_more_shift = [], False
    for section, (b, _), a in zip(order, exact, denominators, strict=True):
        # An all-zero numerator would block the signal, so its peak is at least 1.
        headroom = max(1 - lsb - bound.bound_stage_noise(a / unit), 0.5)
        peak = unit * headroom / bound.bound_output(b / np.abs(b).max(), a / unit)
        needs_more_shift |= peak > max_integer
        peak = min(peak, max_integer - 1)
        while True:
            integers = _quantize_numerator(section, b, max(int(peak), 1), response)
            excess = bound.bound_output(integers / unit, a / unit) / headroom
            if excess <= 1 or peak < 2:
                break
            peak = min(peak - 1, peak / excess)
        bound.add_stage(integers / unit, a / unit)
        rows.append([*integers, *a[1:]])
    table = np.array(rows, np.int64)
    response_error, scale = response.fit_scale(response.evaluate_cascade(table / unit))
    estimate = float(response_error + abs(scale) * bound.estimate_noise())
    if not (math.isfinite(estimate) and scale):
        estimate, scale = math.inf, np.ones(())
    output_scale = round_gain(response.peak * mp.to_number(abs(float(scale)))).real
    if scale < 0:
        table[0, :3] *= -1
    return BiquadTable(table, estimate, unit, output_scale), needs_more_shift


def _quantize_denominator(
    a: Array, response: NormalizedResponse, unit: int, max_integer: int
) -> Array:
    """Return the stable integers near the denominator that change the whole response least."""
    neighbors = [[round(c * unit) + k for k in range(-2, 3)] if c else [0] for c in a[1:]]
    candidates = np.array([(unit, *pair) for pair in itertools.product(*neighbors)])
    candidates = candidates[np.abs(candidates[:, 1:]).max(axis=1) <= max_integer]
    errors = response.compute_replacement_errors(a, candidates / unit)
    unstable = compute_jury_margin(candidates[:, 1], candidates[:, 2], unit) <= 0
    distance = np.abs(candidates - a * unit).sum(axis=1)
    result: Array = candidates[np.lexsort([distance, errors, unstable])[0]]
    return result


def _quantize_numerator(
    section: Section, b: Array, peak: int, response: NormalizedResponse
) -> Array:
    """Return integers up to `peak` in the ratios of b. A lower gain often rounds better."""
    peaks = np.arange(peak, max(peak - _NUMERATOR_CANDIDATE_COUNT, int(0.8 * peak)), -1)
    candidates = np.rint(peaks[:, None] * b / np.abs(b).max())
    if 0 in section.zeros:
        # Keep the zero at exactly z = 1.
        candidates[:, 1] = -candidates[:, 0] - candidates[:, 2]
    errors = response.compute_replacement_errors(candidates, b)
    # A relative reduction of the gain is penalized by the same fraction of one LSB.
    result: Array = candidates[np.argmin(errors + (peak - peaks) / peak**2)]
    return result


class _OverflowBound:
    """Impulse responses to the end of the stages so far: from the input, and from each truncation.

    Poles too slow to simulate get a looser bound, the product of the bounds of the stages.
    """

    def __init__(self, denominators: list[Array], lsb: float) -> None:
        min_decay = 1 - max(np.abs(np.roots(a)).max() for a in denominators)
        time_constant_count = _IMPULSE_TIME_CONSTANT_COUNT + 4 * len(denominators)
        sample_count = 2 * len(denominators) + 3 + time_constant_count / max(min_decay, 1e-12)
        self.is_simulated = sample_count * len(denominators) <= _IMPULSE_BUDGET
        # The floor keeps the tails out of the subnormal numbers, which are slow.
        self.impulse = np.eye(1, int(sample_count) if self.is_simulated else 4096) + 1e-100
        self.responses, self.bound, self.lsb = self.impulse, 1.0, lsb
        self.bias = 0.0

    def bound_output(self, b: Array, a: Array) -> float:
        """Return the largest output of a next stage, without its own truncation errors."""
        if not self.is_simulated:
            return self.bound * _bound_l1_norm(b, a)
        return float(np.abs(scipy.signal.lfilter(b, a, self.responses)).sum())

    def bound_stage_noise(self, a: Array) -> float:
        if not self.is_simulated:
            return self.lsb * _bound_l1_norm(np.eye(3)[0], a)
        return self.lsb * float(np.abs(scipy.signal.lfilter([1.0], a, self.impulse)).sum())

    def add_stage(self, b: Array, a: Array) -> None:
        self.bound = self.bound * _bound_l1_norm(b, a) + self.bound_stage_noise(a)
        self.bias = (self.bias * b.sum() + self.lsb / 2) / a.sum()
        noise = scipy.signal.lfilter([self.lsb], a, self.impulse)
        self.responses = np.vstack([scipy.signal.lfilter(b, a, self.responses), noise])

    def estimate_noise(self) -> float:
        """Truncation has a bias of LSB/2 and a standard deviation below LSB/3."""
        return abs(self.bias) + float(np.linalg.norm(self.responses[1:]))


def _bound_l1_norm(b: Array, a: Array) -> float:
    """Return a bound on Σ|impulse response|, from b/a = b0 + (c1·z + c2)/((z − p)(z − q))."""
    p, q = sorted(np.roots(a), key=abs, reverse=True)
    if abs(p) >= 1:
        return 1e30
    c1, c2 = b[1:] - b[0] * a[1:]
    series_bound = (abs(c1) + abs(c1 * q + c2) / (1 - abs(q))) / (1 - abs(p))
    partial_fractions = sum(abs(c1 * r + c2) / (1 - abs(r)) for r in (p, q))
    parallel_bound = partial_fractions / abs(p - q) if p != q else series_bound
    return float(abs(b[0]) + min(series_bound, parallel_bound))


def _apply_numerator(b: Array, x: Array) -> Array:
    padded = np.concatenate([np.zeros(2, x.dtype), x])
    result: Array = b[0] * x + b[1] * padded[1:-1] + b[2] * padded[:-2]
    return result


def simulate_float32_biquads(rows: Array, signal: Array) -> Array:
    x = signal.astype(np.float32)
    for row in rows.astype(np.float32):
        x, (a1, a2) = _apply_numerator(row[:3], x), row[3:]
        if a1 or a2:
            y1 = y2 = np.float32(0)
            outputs = []
            for total in x:
                y1, y2 = total - a1 * y1 - a2 * y2, y1
                outputs.append(y1)
            x = np.array(outputs, np.float32)
    return x


def simulate_fixed_biquads(rows: Array, unit: int, bits: int, signal: Array) -> Array:
    """Each stage truncates its sum. Beyond full scale q15 saturates, and q31 wraps around."""
    x: Any = signal.astype(np.int64)
    shift, full_scale = unit.bit_length() - 1, 2**bits
    for row in rows:
        totals, (a1, a2) = _apply_numerator(row[:3], x), row[3:].tolist()
        if not (a1 or a2):
            x = totals >> shift
            continue
        y1 = y2 = 0
        outputs = []
        for total in totals.tolist():
            y1, y2 = (total - a1 * y1 - a2 * y2) >> shift, y1
            if not -full_scale <= y1 < full_scale:
                y1 = (
                    min(max(y1, -full_scale), full_scale - 1)
                    if bits == 15
                    else (y1 + full_scale) % (2 * full_scale) - full_scale
                )
            outputs.append(y1)
        x = np.array(outputs, np.int64)
    return np.asarray(x)
