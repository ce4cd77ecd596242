"""What a user must be told of a mode: that it may not be one, or that it is a poor fit."""

from __future__ import annotations

import numpy as np

from ..model.arrays import Floats
from . import ascent, residuals
from .density import Density
from .observations import Observations
from .series import DISPERSION, said_of

#: An unknown is on a bound if it is within this many standard errors of it, or priors' widths.
_ON_BOUND = 1e-2
#: The counts settle an unknown if its standard error is under this share of its prior's width.
_SETTLED = 0.05
#: Once a fit is known to be poor, a bound is named for a pull of this many standard errors.
_SUSPECT = 2.0
#: A direction is flat if its standard error is this many times the priors' widths.
_FLAT = 1e4
#: An unknown is named as part of a direction if it makes up this much of it.
_PART = 0.01
_TOTALS = (
    " The counts never fall: if they are running totals, read them with totals=True (--totals)."
)
_WEEKDAY = " The counts seem to depend on the day of the week: try weekday=True (--weekday)."


def doubts(density: Density, z: Floats) -> list[str]:
    """Why ``z`` may not be the one peak of the density in the user's units."""
    priors, view = density.kernels.priors, _View(density, z)
    if spikes := [
        k for i, (k, p) in enumerate(priors.items()) if view.on[i] and p._spike(view.x[i])
    ]:
        return [
            f"There is no mode: the prior of {', '.join(spikes)} is infinite at its edge, and the "
            "search ended there. Sample the posterior instead."
        ]
    steep = not ascent.remaining(density, z, 0) < ascent.GAIN
    if steep or ascent.higher_nearby(density, z, 0) is not None:
        return [
            "These values are not confirmed as the mode: the posterior density still has a slope "
            "where the search ended. Give tighter priors, or fit fewer unknowns."
        ]
    free = np.flatnonzero(~view.on)
    root = np.vstack([view.root, np.diag(np.sqrt(view.precision))])[:, free]
    _, strengths, directions = np.linalg.svd(root, full_matrices=False)
    flat = (directions[strengths < 1 / _FLAT] ** 2).sum(axis=0) > _PART
    if names := [list(priors)[i] for i in free[flat]]:
        return [
            f"Neither the counts nor the priors settle {', '.join(names)}: other values are as "
            "probable as these. Give tighter priors, or fit fewer unknowns."
        ]
    return []


def misfits(density: Density, z: Floats) -> list[str]:
    """How the fit at the mode ``z`` misses the counts, and which priors hold it back."""
    from scipy.special import ndtri

    notes, view = _lack_of_fit(density, z), _View(density, z)
    poor, marched = bool(notes), density.kernels.marched
    limit = -ndtri(residuals.FALSE_ALARM / (2 * marched))
    series = (part.data.series for part in density.parts)
    dispersions = {each.label(DISPERSION) for each in series}
    # The weekdays' prior is not the user's to widen, and a day without reports is no fault.
    for i, (name, prior) in enumerate(list(density.kernels.priors.items())[:marched]):
        pull, error = view.score[i], view.error(i)
        if name in dispersions and pull < 0:  # counts that are smoother than expected do no harm
            continue
        way, strong = "higher" if pull > 0 else "lower", abs(pull) * error > limit
        if view.on[i] and view.bound[i] == (prior.upper if pull > 0 else prior.lower):
            # Weak counts often leave a mode on a bound, and zero is where an absent effect belongs.
            settled = error < _SETTLED and view.bound[i] != 0
            if strong or settled or (poor and abs(pull) * error > _SUSPECT):
                notes.append(
                    f"The fit puts {name} at {view.bound[i]:g}, the edge of its prior {prior}, and "
                    f"the counts pull it {way}. Widen the prior, or check the counts and the model."
                )
        elif strong:
            notes.append(
                f"The counts conflict with the prior of {name}, {prior}: they pull it {way} than "
                f"{view.x[i]:.4g}. Widen the prior, or check the counts and the model."
            )
    return notes


def _lack_of_fit(density: Density, z: Floats) -> list[str]:
    """A sentence for each series that the fit misses, with its likely cause."""
    notes = []
    for part, fault, (mean, _, dispersion) in zip(
        density.parts, residuals.lack_of_fit(density, z), density.by_series(z), strict=True
    ):
        if fault:
            data = part.data
            weekly = not part.week and residuals.follows_weekday(data, mean, dispersion)
            text = (
                f"The fit does not describe the counts: {fault}. Check what the counts are, the "
                f"model, its noise and the priors.{_TOTALS * _like_totals(data)}{_WEEKDAY * weekly}"
            )
            notes.append(said_of(data.series.name, text))
    return notes


def _like_totals(data: Observations) -> bool:
    """Whether counts that are fitted as rises might be a running total."""
    steps, rises = np.diff(data.ranges, axis=0), np.isfinite(data.since).any()
    return bool(rises and not data.differenced and steps.any() and steps.min() >= 0)


class _View:
    """The density round ``z``, in terms of the values and in units of the priors' widths.

    Attributes:
        x: The values.
        bound: The nearer bound of each, and ``on`` whether it is on it.
        score: The gradient of the log likelihood.
        root: A square root of the Fisher information.
        precision: How sharply each log prior bends down.
    """

    def __init__(self, density: Density, z: Floats) -> None:
        priors = density.kernels.priors.values()
        lower, upper, width = np.array([(p.lower, p.upper, p._width) for p in priors]).T
        self.x = x = density.kernels.values(z[:, None], np.empty(0))[:, 0]
        slope, stretch, _, prior_slope, prior_bend = density.shapes(z)
        # A prior without two bounds is as wide as the way that the fit has gone.
        gone = abs(x - [p._centre for p in priors])
        width = np.where(np.isfinite(upper - lower), upper - lower, np.maximum(width, gone))
        unit = np.divide(width, slope, out=np.zeros(len(z)), where=slope != 0)
        self.root = np.linalg.qr(density.information(z) * unit).R
        self.precision = np.maximum(prior_slope * stretch - prior_bend, 0) * unit**2
        self.bound = np.where(x - lower < upper - x, lower, upper)
        sharpness = np.sqrt(1 + (self.root**2).sum(axis=0) + self.precision)
        self.on = abs(x - self.bound) / width * sharpness < _ON_BOUND
        # Off the bounds, a mode's gradient is only rounding, which large counts magnify.
        self.score = (density(z, 0)[1] * self.on - prior_slope) * unit

    def error(self, i: int) -> float:
        """The standard error of one unknown without its prior, as the others adapt within theirs.

        Times the score, it is Rao's statistic for dropping that prior. No error exceeds one width,
        since the curvature here says little of what lies further off.
        """
        rows = np.vstack([self.root, np.diag(np.sqrt(self.precision + 1))])
        rows[len(self.root) + i, i] = 1
        others = np.flatnonzero(~self.on & (np.arange(len(self.x)) != i))
        return float(1 / abs(np.linalg.qr(rows[:, [*others, i]]).R[-1, -1]))
