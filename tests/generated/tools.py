"""What the families share: random numbers and curves, quadrature and roots."""

import itertools
from dataclasses import dataclass

import numpy as np
from scipy.optimize import brentq

#: Gauss's rule of this many points is exact to rounding on a panel of one period or less.
POINTS, WEIGHTS = np.polynomial.legendre.leggauss(16)
PANELS = 128
#: Samples in which to look for a change of sign: hundreds for each period of a ``Wave``.
SCAN = 4001


def pick(rng, options):
    return options[rng.integers(len(options))]


def sign(rng):
    return pick(rng, [-1.0, 1.0])


def powers(rng, low, high):
    """A number between two powers of ten, uniform in its logarithm."""
    return float(10 ** rng.uniform(low, high))


def integral(function, start, end, breaks=()):
    """The integral of a function of an array of times, which is smooth between the breaks."""
    edges = np.union1d(np.linspace(start, end, PANELS + 1), np.clip(breaks, start, end))
    halves = np.diff(edges)[:, None] / 2
    times = edges[:-1, None] + halves * (1 + POINTS)
    return float((function(times.ravel()).reshape(times.shape) * halves * WEIGHTS).sum())


def crossings(function, level, horizon):
    """The times at which a function passes through a level."""
    times = np.linspace(0, horizon, SCAN)
    found = np.flatnonzero(np.diff(function(times) > level))
    return [brentq(lambda t: function(t) - level, *times[i : i + 2], xtol=1e-15) for i in found]


def means(function, edges, breaks=()):
    """The mean of a function between each two edges."""
    pairs = itertools.pairwise(edges)
    return np.array([integral(function, a, b, breaks) / (b - a) for a, b in pairs])


def held(edges, values):
    """The step function that takes each value between two edges."""
    return lambda t: np.asarray(values)[np.searchsorted(edges[1:-1], t, side="right")]


def dot(weights, terms):
    """A weighted sum, of symbols or of arrays."""
    return sum(float(w) * term for w, term in zip(weights, terms, strict=True) if w)


def vector(z, names):
    return [getattr(z, name) for name in names]


def chain(rng, count):
    """Names of states, and a tridiagonal A that an input to the last of them can control."""
    A = np.diag(rng.uniform(-1, 1, count)) + np.diag(rng.uniform(0.7, 1.5, count - 1), 1)
    return [f"x{i}" for i in range(count)], A + np.diag(rng.uniform(-1.5, 0.5, count - 1), -1)


def shifted(A, abscissa):
    """A plus the multiple of the identity that gives its fastest mode this rate of growth."""
    return A + (abscissa - np.linalg.eigvals(A).real.max()) * np.eye(len(A))


@dataclass(frozen=True)
class Wave:
    """A sinusoid, of symbols or of arrays."""

    mean: float
    amplitude: float
    frequency: float
    phase: float

    @classmethod
    def random(cls, rng, horizon, mean=0.0, amplitude=1.0, periods=(0.3, 2.5)):
        frequency = 2 * np.pi * rng.uniform(*periods) / horizon
        return cls(mean, amplitude * rng.uniform(0.5, 1), frequency, rng.uniform(0, 2 * np.pi))

    def __call__(self, t):
        return self.mean + self.amplitude * np.sin(self.frequency * t + self.phase)

    def slope(self, t):
        return self.amplitude * self.frequency * np.cos(self.frequency * t + self.phase)


def cubic_root(value):
    """The w for which w^3 + w is this value."""
    return 2 / np.sqrt(3) * np.sinh(np.arcsinh(1.5 * np.sqrt(3) * value) / 3)
