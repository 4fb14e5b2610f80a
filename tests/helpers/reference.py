"""Reference results from the definitions, in mpmath, and functions that compare with them."""

import inspect

import mpmath as mp
import numpy as np
import scipy.signal

REFERENCE_DIGITS = 80

FIFTH_ORDER = ([1, 2, 0.75], [1, 27.5, 261.5, 1039, 1668, 864])
"""Vatansever and Hatun, eq. 5."""
BUTTERWORTH = scipy.signal.butter(6, 1, analog=True)
"""Vatansever and Hatun, eq. 6."""
BRAILEANU = (
    4000 * np.poly1d([1, 6]) * [1, 7] * [1, 1, 8],
    np.poly1d([2, 1, 4]) * [2, 1, 8] * [1, 1, 380] * [1, 1, 400],
)
"""Braileanu, eq. 16."""
BRAILEANU = tuple(part.coeffs for part in BRAILEANU)


def get_required_options(method, T, order):
    """Return values for the options of `method` that have no default."""
    return {
        "gbt": {"alpha": 0.6},
        "bd_bl": {"r": 0.5},
        "compensated_trapezoidal": {"n": 4},
        "radisavljevic": {"epsilon": T / 8},
        "moebius": {"u": 2.1 / T, "v": 1, "w": -1.1},
        "multi_alpha": {"alphas": np.linspace(0.7, 0.5, order)},
        "closed_loop": {"plant": ([1], [1, 1])},
    }.get(method, {})


def _multiply_polynomials(polynomials):
    result = np.array([mp.mpf(1)], object)
    for polynomial in polynomials:
        result = np.convolve(result, np.array(polynomial, object))
    return result


def _round_to_monic(num, den):
    num = [0] * (len(den) - len(num)) + list(num)
    return tuple(np.array([float(mp.re(c / den[0])) for c in part]) for part in (num, den))


@mp.workdps(REFERENCE_DIGITS)
def compute_substitution(num, den, T, rho, sigma):
    """Return the polynomials of H(rho(z) / (T·sigma(z)))."""
    n = max(len(num), len(den)) - 1
    rho = [mp.mpf(c) for c in rho]
    sigma = [mp.mpf(c) * mp.mpf(T) for c in sigma]
    terms = [_multiply_polynomials([rho] * k + [sigma] * (n - k)) for k in range(n + 1)]
    discrete_num, discrete_den = (
        sum(term * mp.mpf(float(c)) for c, term in zip(part[::-1], terms, strict=False))
        for part in (num, den)
    )
    return _round_to_monic(discrete_num, discrete_den)


def _compute_exact_hold(zeros, poles, gain, T, method, delay):
    """Compute a hold by residues. Repeated poles are separated by 1e-40, within the precision."""
    T = mp.mpf(T)
    integrator_count = {"zoh": 1, "foh": 2, "causal_foh": 2}.get(method, 0)
    nodes = [mp.mpc(p) for p in [*poles, *[0] * integrator_count]]
    nodes = [p + k * mp.mpf("1e-40") for k, p in enumerate(nodes)]
    zeros = [*zeros, -1 / T] if method == "causal_foh" else zeros
    residues = [
        gain * mp.fprod(p - z for z in zeros) / mp.fprod(p - q for q in nodes if q is not p)
        for p in nodes
    ]

    def evaluate_response(k):
        t = k * T - mp.mpf(delay)
        value = sum(r * mp.exp(p * t) for r, p in zip(residues, nodes, strict=True)) * (t >= 0)
        return value / 2 if method == "impulse_corrected" and t == 0 else value

    weights = {
        "zoh": {0: 1, 1: -1},
        "foh": {-1: 1 / T, 0: -2 / T, 1: 1 / T},
        "causal_foh": {0: 1, 1: -2, 2: 1},
    }.get(method, {0: T})
    delay_samples = int(mp.ceil(mp.mpf(delay) / T)) + (method == "causal_foh")
    den = _multiply_polynomials(
        [[1, -mp.exp(p * T)] for p in nodes[: len(poles)]] + [[1, 0]] * delay_samples
    )
    samples = {k: evaluate_response(k) for k in range(-2, len(den) + 1)}
    pulse = [sum(w * samples[k - lag] for lag, w in weights.items()) for k in range(len(den))]
    return np.convolve(den, np.array(pulse, object))[: len(den)], den


def compute_hold(zeros, poles, gain, T, method, delay=0.0):
    with mp.workdps(REFERENCE_DIGITS + 45 * (len(poles) + 2)):
        return _round_to_monic(*_compute_exact_hold(zeros, poles, gain, T, method, delay))


def compute_hold_response(zeros, poles, gain, T, method, frequencies, delay=0.0):
    with mp.workdps(REFERENCE_DIGITS + 45 * (len(poles) + 2)):
        num, den = _compute_exact_hold(zeros, poles, gain, T, method, delay)
        points = [mp.expj(mp.mpf(w) * T) for w in frequencies]
        return np.array(
            [complex(evaluate_polynomial(num, z) / evaluate_polynomial(den, z)) for z in points]
        )


def evaluate_polynomial(coefficients, x):
    value = 0
    for coefficient in coefficients:
        value = value * x + coefficient
    return value


def expand_zpk(zeros, poles, gain=1.0):
    return gain * np.atleast_1d(np.poly(zeros)).real, np.atleast_1d(np.poly(poles)).real


def compute_relative_error(actual, expected):
    """Return the largest difference divided by the largest expected value."""
    actual, expected = np.squeeze(actual), np.squeeze(expected)
    assert actual.shape == expected.shape
    return np.abs(actual - expected).max() / np.abs(expected).max()


def evaluate_system(system, points):
    """Evaluate a scipy tuple without dt. State space gives the shape (points, outputs, inputs)."""
    points = np.asarray(points)
    if len(system) == 2:
        return np.polyval(np.ravel(system[0]), points) / np.polyval(system[1], points)
    if len(system) == 3:
        zeros, poles, gain = system
        return gain * (points[:, None] - zeros).prod(1) / (points[:, None] - poles).prod(1)
    A, B, C, D = system
    return np.array([C @ np.linalg.solve(x * np.eye(len(A)) - A, B) + D for x in points])


def evaluate_sos(sections, points):
    return np.prod([evaluate_system((row[:3], row[3:]), points) for row in sections], axis=0)


def make_random_roots(rng, count, decades=(-1, 1)):
    """Return real roots and pairs in the left half-plane, some repeated or at the origin."""
    roots = []
    while len(roots) < count:
        magnitude, selector = 10 ** rng.uniform(*decades), rng.random()
        if selector < 0.4 and count - len(roots) > 1:
            root = magnitude * np.exp(1j * rng.uniform(0.505, 0.99) * np.pi)
            group = [root, root.conjugate()]
        else:
            group = [0.0 if selector > 0.92 else -magnitude]
        roots += group * min(rng.choice([1, 1, 1, 2, 3]), (count - len(roots)) // len(group))
    return roots


def sample_with_control(system, *args, **kwargs):
    """Return python-control's own result, which `system.sample` is not after the import."""
    return inspect.unwrap(type(system).sample)(system, *args, **kwargs)
