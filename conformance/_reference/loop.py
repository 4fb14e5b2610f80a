"""The stability and the loop error of a SISO loop around a strictly proper plant. T = 1.

Every signal is a sum of modes, which come from the residues of its transform. A mode is μ^k·f(τ) at
the time k + τ, where f is a sum of exponentials, so the integral of a square is a finite sum.

With a fractional delay, the plant's input is updated within a period. `pre` and `post` name the
intervals before and after the update.
"""

from collections.abc import Callable
from dataclasses import dataclass, field

from conformance._reference import polynomials as poly
from conformance._reference.polynomials import Number, Poly, Rational, mp

_POLE_SHIFT = mp.mpf("1e-9")  # makes the plant's poles distinct and nonzero
_RESIDUE_OFFSET = mp.mpf("1e-45")  # the distance from a pole at which its residue is evaluated
_PADE_ORDER = 4


@dataclass(frozen=True)
class _Mode:
    """`weights` has the weights of the exponentials, before and after the controller's update."""

    ratio: Number
    weights: tuple[list[Number], list[Number]]


def _integrate_exponential(rate: Number, time: Number) -> Number:
    """The integral of e^(rate·t) up to `time`."""
    return mp.expm1(rate * time) / rate if rate else time


def _make_cofactor(roots: list[Number], excluded_index: int) -> Poly:
    return poly.polyfromroots(roots[:excluded_index] + roots[excluded_index + 1 :])


def _multiply_rationals(first: Rational, second: Rational) -> Rational:
    return Rational.from_polynomials(
        poly.polymul(first.num, second.num), poly.polymul(first.den, second.den)
    )


def _make_pade_delay(delay: Number) -> Rational:
    """Return the diagonal Padé approximant of e^(−s·delay), or 1 if there is no delay."""
    n = _PADE_ORDER if delay else 0
    terms = [mp.binomial(n, k) * mp.factorial(2 * n - k) * delay**k for k in range(n + 1)]
    alternating = [(-1) ** k * term for k, term in enumerate(terms)]
    return Rational.from_polynomials(poly.to_poly(alternating[::-1]), poly.to_poly(terms[::-1]))


@dataclass(frozen=True)
class LoopPlant:
    """The plant with its dead time in periods, and the sensor that measures its output."""

    system: Rational
    delay: Number = 0
    sensor: Rational = field(default_factory=lambda: _make_pade_delay(0))

    def is_stabilized_by(self, digital: Rational, latency: Number, scale: Number = 1) -> bool:
        """Return whether the digital loop around P(s/scale) is stable, with the exact dead time."""
        sensed = _multiply_rationals(self.system.normalize_time(scale), self.sensor)
        poles = _SampledPlant(sensed, latency + self.delay).compute_closed_loop_poles(digital)
        return bool(poly.max_abs(poles) < 1)

    def build_loop(self, controller: Rational, latency: Number) -> ReferenceLoop:
        """Return the loop for computing errors, with a Padé approximant of the dead time.

        That is accurate only if the dead time is short relative to the loop's response.
        """
        plant = _multiply_rationals(self.system, _make_pade_delay(self.delay))
        return ReferenceLoop(controller, plant, latency, self.sensor)


class _SampledPlant:
    """A plant in partial fractions, with a zero-order hold and a delay of `latency` periods."""

    def __init__(self, plant: Rational, latency: Number) -> None:
        self.delay_samples = int(mp.floor(latency))
        self.delay_fraction = poly.to_mp(latency) - self.delay_samples
        self.poles = [
            pole - _POLE_SHIFT * (k + 1) for k, pole in enumerate(poly.polyroots(plant.den))
        ]
        self.residues = self._compute_residues(plant.num)
        self._discrete_poles = [mp.exp(pole) for pole in self.poles]
        self._pre_integrals = [
            _integrate_exponential(pole, self.delay_fraction) for pole in self.poles
        ]
        self._post_integrals = [
            _integrate_exponential(pole, 1 - self.delay_fraction) for pole in self.poles
        ]
        self._full_integrals = [_integrate_exponential(pole, 1) for pole in self.poles]

    def _compute_residues(self, num: Poly) -> list[Number]:
        return [
            poly.polyval(num, pole) / poly.polyval(_make_cofactor(self.poles, k), pole)
            for k, pole in enumerate(self.poles)
        ]

    def compute_closed_loop_poles(self, digital: Rational) -> Poly:
        """Return the poles of the loop that this discrete controller closes."""
        # With a fractional delay, each mode is driven by two outputs of the controller.
        extra = int(self.delay_fraction > 0)
        input_terms = [
            (post, full - post)[: 1 + extra]
            for post, full in zip(self._post_integrals, self._full_integrals, strict=True)
        ]
        sampled = poly.combine_linearly(
            self.residues,
            [
                poly.polymul(input_term, _make_cofactor(self._discrete_poles, k))
                for k, input_term in enumerate(input_terms)
            ],
        )
        den = poly.polymul(
            digital.den,
            poly.polyfromroots(self._discrete_poles + [0] * (self.delay_samples + extra)),
        )
        return poly.polyroots(poly.polyadd(den, poly.polymul(digital.num, sampled)))


class ReferenceLoop(_SampledPlant):
    """The analog loop, whose poles must be simple, and the sampled plant with its sensor."""

    def __init__(
        self,
        controller: Rational,
        plant: Rational,
        latency: Number = 0,
        sensor: Rational | None = None,
    ) -> None:
        sensor = sensor or _make_pade_delay(0)
        sensed, output = _multiply_rationals(plant, sensor), poly.polymul(plant.num, sensor.den)
        super().__init__(sensed, latency)
        self._output_residues = self._compute_residues(output)
        characteristic = poly.polyadd(
            poly.polymul(controller.den, poly.polyfromroots(self.poles)),
            poly.polymul(controller.num, sensed.num),
        )
        self.analog_poles = list(poly.polyroots(characteristic))
        self.transients = [
            [
                poly.polyval(num, pole)
                / pole
                / poly.polyval(_make_cofactor(self.analog_poles, k), pole)
                for k, pole in enumerate(self.analog_poles)
            ]
            for num in (poly.polymul(part, output) for part in (controller.num, controller.den))
        ]
        rates = [*self.analog_poles, *self.poles, mp.zero]
        self._products = [
            [[_integrate_exponential(a + b, span) for b in rates] for a in rates]
            for span in (self.delay_fraction, 1 - self.delay_fraction)
        ]

    def _evaluate_signals(self, digital: Rational, load: int, z: Number) -> list[Number]:
        """Return the z-transforms of the input before and after the update, and of the states."""
        step, by_output, by_load = z / (z - 1), [], []
        for discrete_pole, post, full in zip(
            self._discrete_poles, self._post_integrals, self._full_integrals, strict=True
        ):
            by_output.append(
                (post + (full - post) / z) / (z - discrete_pole) / z**self.delay_samples
            )
            by_load.append(load * step * full / (z - discrete_pole))
        error = (1 - load) * step - mp.fdot(self.residues, by_load)
        output = error / (1 / digital(z) + mp.fdot(self.residues, by_output))
        post = output / z**self.delay_samples
        return [post / z, post, *(a * output + b for a, b in zip(by_output, by_load, strict=True))]

    def _compute_digital_mode(
        self, pole: Number, transform: Callable[[Number], list[Number]]
    ) -> _Mode:
        z = pole + _RESIDUE_OFFSET
        pre, post, *states = (value * _RESIDUE_OFFSET / z for value in transform(z))
        switch_states = [
            x + (p * x + pre) * ramp
            for x, p, ramp in zip(states, self.poles, self._pre_integrals, strict=True)
        ]

        def compute_weights(start: list[Number], held_input: Number) -> list[Number]:
            terms = list(zip(self._output_residues, start, self.poles, strict=True))
            level = -held_input * mp.fsum(r / p for r, _, p in terms)
            return (
                [0] * len(self.analog_poles)
                + [r * (x + held_input / p) for r, x, p in terms]
                + [level]
            )

        return _Mode(pole, (compute_weights(states, pre), compute_weights(switch_states, post)))

    def _compute_analog_modes(self, load: int) -> list[_Mode]:
        """Return the modes of −y, which are added to those of y_d."""
        modes, size = [], len(self._products[0])
        for k, (pole, weight) in enumerate(
            zip(self.analog_poles, self.transients[load], strict=True)
        ):
            pre = [-weight * (i == k) for i in range(size)]
            post = [value * mp.exp(pole * self.delay_fraction) for value in pre]
            modes.append(_Mode(mp.exp(pole), (pre, post)))
        return modes

    def _integrate_square(self, modes: list[_Mode]) -> Number:
        total = mp.zero
        for part, products in enumerate(self._products):
            for first in modes:
                weighted = [mp.fdot(row, first.weights[part]) for row in products]
                total += mp.fsum(
                    mp.fdot(weighted, second.weights[part]) / (1 - first.ratio * second.ratio)
                    for second in modes
                )
        return total.real

    def compute_error(self, digital: Rational, load_weight: float = 0.5) -> Number:
        """Return the loop error. The loop must have simple poles and the analog final values."""
        poles, total = self.compute_closed_loop_poles(digital), mp.zero
        if poly.max_abs(poles) >= 1:
            return mp.inf
        for load, weight in enumerate((1 - load_weight, load_weight)):

            def transform(z: Number, load: int = load) -> list[Number]:
                return self._evaluate_signals(digital, load, z)

            analog = self._compute_analog_modes(load)
            modes = analog + [self._compute_digital_mode(pole, transform) for pole in poles]
            total += weight * self._integrate_square(modes) / self._integrate_square(analog)
        return mp.sqrt(total)
