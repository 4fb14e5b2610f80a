"""The comparison of a discretized system with its continuous reference.

Every warning about a result, the ranking and the constraints of the optimizing methods use this
package. It applies four criteria:

1. Relative error: how large is it, outside stopbands and the bottoms of notches? See
   `accuracy.TustinBaseline`, which finds where an approximation can be expected to be accurate.
2. High-frequency gain: is the gain from π/4T to the Nyquist frequency far above the system's? See
   `robustness.find_excess_gain`.
3. Modes: did the method add a mode that grows, is undamped or rings? See
   `robustness.adds_instability` and `robustness.adds_ringing`.
4. Extrema: did the result lose a notch or a resonance? See `accuracy.find_extrema`.

`_linalg.frequency_grid` builds the frequencies for these tests and defines the relative error.
`robustness.equilibrate_channels` weights the channels of a MIMO system, and
`accuracy.estimate_rounding_error` determines when rounding cannot matter. The criteria and their
thresholds are this project's own.

Responses are passed as complex logarithms, so that no gain overflows.
"""
