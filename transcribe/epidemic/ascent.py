"""Climbing from one point to a local peak of a density, and testing that it is one."""

from __future__ import annotations

from collections.abc import Callable
from functools import lru_cache, partial
from typing import Any

import numpy as np

from ..model.arrays import Floats
from .density import Density

#: From z: a log density, its gradient, and minus its Hessian or an estimate of that.
Quadratic = Callable[[Floats], tuple[float, Floats, Floats]]

#: A point is a peak if the log density can rise by no more than this: it is then within 0.045
#: standard errors of the top.
GAIN = 1e-3
#: The last climb goes on until only this is left to gain, or rounding stops it.
_POLISHED = 1e-13
#: The log Jacobian is a barrier at each prior's bounds. As in an interior-point method, it is
#: lowered by stages, so that no unknown is stranded by a bound, where z has no slope.
BARRIERS = (1e-2, 1e-4)
#: A climb ends after so many trust-region steps; Newton's cost two gradients an unknown.
_STEPS, _NEWTON_STEPS = 300, 40
#: A trust region smaller than this, in z, holds only rounding.
_LEAST_RADIUS = 1e-13
#: As large as it can be, since the scale of a ``Flat`` prior may be wrong by any factor.
_MOST_RADIUS = 1e30
#: Relative to the diagonal: enough to outweigh rounding in a singular curvature.
_RIDGE = 1e-14
#: The lengths of the probes round a peak, in standard errors.
_PROBES = (0.1, 1.0)
#: How often a climb is taken up again from a probe that was higher.
_RESTARTS = 4


def climb(model: Quadratic, z: Floats, gain: float = GAIN, steps: int = _STEPS) -> Floats:
    """Trust-region steps from ``z``, until a full Newton step would add less than ``gain``."""
    from scipy.optimize import minimize

    @lru_cache(maxsize=2)  # the current point and the trial
    def negated(key: bytes) -> tuple[float, Floats, Floats]:
        log, gradient, curvature = model(np.frombuffer(key))
        return -log, -gradient, curvature + np.diag(_RIDGE * abs(np.diag(curvature)) + _RIDGE**2)

    best = last = z

    def objective(trial: Floats) -> tuple[float, Floats]:
        nonlocal last
        last = trial
        return negated(trial.tobytes())[:2]

    def stop(point: Floats) -> None:
        nonlocal best
        moved, best = not np.array_equal(point, best), point
        if moved and _newton(*negated(point.tobytes())[1:])[0] < gain:
            raise StopIteration
        if not moved and abs(last - point).max() < _LEAST_RADIUS:
            raise StopIteration

    if not np.isfinite(objective(z)[0]):
        return z
    options = {"gtol": _POLISHED, "maxiter": steps, "max_trust_radius": _MOST_RADIUS}
    method: dict[str, Any] = {"method": "trust-exact", "jac": True, "options": options}
    method |= {"hess": lambda point: negated(point.tobytes())[2], "callback": stop}
    with np.errstate(all="ignore"):
        minimize(objective, z, **method)
    return best


def _axes(curvature: Floats) -> Floats:
    """Conjugate directions as columns, each a standard error long if the density bends down."""
    scale = np.sqrt(abs(np.diag(curvature)) + _RIDGE**2)
    strengths, directions = np.linalg.eigh(curvature / np.outer(scale, scale))
    return np.asarray(directions / np.sqrt(abs(strengths) + _RIDGE) / scale[:, None])


def _newton(gradient: Floats, curvature: Floats) -> tuple[float, Floats]:
    """What a Newton step would gain, which is the gradient's size free of units; and that step."""
    axes = _axes(curvature)
    along = gradient @ axes
    return float(along @ along) / 2, axes @ along


def near_peak(density: Density, z: Floats, weight: float) -> Floats:
    """Near a peak, by Gauss-Newton steps from a peak of the density of z."""
    for barrier in BARRIERS if weight < 1 else ():
        z = climb(partial(density.quadratic, weight=barrier), z, min(barrier, GAIN))
    return z


def polished_peak(density: Density, z: Floats, weight: float) -> Floats:
    """The peak above ``z``, to full precision. Newton's steps finish, since a poor fit slows
    Gauss-Newton to a crawl."""

    highest = -np.inf

    def exact(point: Floats) -> tuple[float, Floats, Floats]:
        nonlocal highest
        log, gradient, estimate = density.quadratic(point, weight)
        if log <= highest:  # the step will be refused, so its Hessian is not worth the cost
            return log, gradient, estimate
        highest = log
        return log, gradient, density.curvature(point, weight)

    z = near_peak(density, z, weight)
    for _ in range(_RESTARTS):
        z = climb(partial(density.quadratic, weight=weight), z, _POLISHED)
        z = climb(exact, z, _POLISHED, _NEWTON_STEPS)
        if (higher := higher_nearby(density, z, weight)) is None:
            break
        if density.quadratic(higher, weight)[0] == -np.inf:  # out of the search's reach
            break
        z = higher
    return z


def remaining(density: Density, z: Floats, weight: float) -> float:
    """What the gradient says is left to gain."""
    _, gradient, estimate = density.quadratic(z, weight)
    return min(_newton(gradient, each)[0] for each in (estimate, density.curvature(z, weight)))


def higher_nearby(density: Density, z: Floats, weight: float) -> Floats | None:
    """A higher point, if there is one along the Hessian's axes or away from a prior's bound."""
    axes = _axes(density.curvature(z, weight)).T
    # Where it is flat a standard error is vast, and no longer near.
    axes = axes / np.maximum(1, np.linalg.norm(axes / np.maximum(1, abs(z)), axis=1))[:, None]
    steps = [sign * length * axis for axis in axes for length in _PROBES for sign in (1, -1)]
    # By a bound the value is exponential in z, so the way back is tried an e-fold at a time.
    for i in np.flatnonzero(density.shapes(z)[1]):
        backs = np.linspace(0, -z[i], int(min(abs(z[i]), -np.log(_RIDGE))) + 1)[1:]
        steps += [back * np.eye(len(z))[i] for back in backs]
    logs = np.array([density(z + step, weight)[0] for step in steps])
    higher = logs.max() > density(z, weight)[0] + GAIN
    return z + steps[logs.argmax()] if higher else None
