"""Models whose counts have closed forms, and counts as the reader makes them."""

import warnings

import numpy as np

import transcribe as tr
from transcribe import epidemic as ep
from transcribe.epidemic import checks
from transcribe.formats.periods import Periods


def ramp(horizon=400, **options):
    """Cases arrive at ``a * t`` a day, so their total is ``a * t**2 / 2``."""
    p = tr.Problem(horizon)
    p.dynamics({p.state("C", 0): p.parameter("a", 1) * p.t})
    return ep.Calibration(p, {"a": ep.Flat(1, lower=0)}, "C", **{"noise": "poisson"} | options)


def steady(horizon=400, **options):
    """Cases arrive at ``a`` a day."""
    p = tr.Problem(horizon)
    p.dynamics({p.state("C", 0): p.parameter("a", 1)})
    return ep.Calibration(p, {"a": ep.Flat(1, lower=0)}, "C", **{"noise": "poisson"} | options)


def counts_of(least, most=None, edges=None, totals=None, dated=False):
    """Counts between some ``edges`` in time; by default, daily."""
    ranges = np.array([least, least if most is None else most], float).T
    edges = np.array(range(len(ranges) + 1) if edges is None else edges, float)
    totals = None if totals is None else np.array(totals, float)
    periods = Periods(edges[:-1], edges[1:])
    return ep.Counts._of(ranges, periods, dated, lambda i, what: tr.ModelError(what), totals)


def told(setup, counts):
    """The warnings of a mode, as one text."""
    with warnings.catch_warnings(record=True, action="always") as caught:
        setup.mode(counts)
    assert all(each.category is ep.ConvergenceWarning for each in caught)
    return " ".join(str(each.message) for each in caught)


def slopes(density, z, step=1e-5):
    """The gradient by central differences."""
    return [(density(z + h)[0] - density(z - h)[0]) / (2 * step) for h in step * np.eye(len(z))]


def density_of(setup, counts, step_rate=1):
    """The density, and a function that gives the named values at a point."""
    data = setup._observations(counts)

    def named(z):
        return {name: each[0] for name, each in setup._named(z[None], data).items()}

    return setup._densities(data)(step_rate), named


def misfits(setup, counts, a):
    """The warnings on a fit of the one unknown ``a``, without the cost of a search."""
    return " ".join(checks.misfits(density_of(setup, counts)[0], np.log([a])))


def hiding(counts, below=5):
    """With each small count hidden."""
    small = counts < below
    return counts_of(np.where(small, 0, counts), np.where(small, below - 1, counts))
