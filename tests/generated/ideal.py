"""What a faultless solver would return, for testing the judge."""

from dataclasses import dataclass
from types import SimpleNamespace

import numpy as np

import transcribe as tr

from .judge import TOL, worst
from .spec import evaluated


class Curves(dict):
    """Functions of time by name, with the ``breaks`` of a policy."""

    breaks = ()


@dataclass(frozen=True)
class Ideal:
    """The public parts of a ``tr.Solution``, in the units of the stated problem."""

    status: str
    cost: float
    tf: float
    policy: Curves
    states: Curves
    variables: dict
    certificate: tr.Certificate
    shadow_prices: dict
    sensitivities: dict
    diagnosis: SimpleNamespace | None
    bound: float | None

    def __getitem__(self, name):
        return self.states[name]


def ideal(draw):
    """The known policy of a draw, with the truth about it."""
    spec, truth, frame, path = draw.spec, draw.truth, draw.frame, draw.best

    def curves(source, names):
        def curve(name):
            return lambda t: frame.unit(name) * source(frame.natural_time(t))[name]

        return Curves({name: curve(name) for name in names})

    policy = curves(truth.plan.controls, spec.controls)
    policy.breaks = frame.stated_time(np.array([0, *truth.plan.breaks, spec.horizon]))
    checks = {name: _check(draw, name) for name in spec.limits}
    units = {name: frame.unit(limit.of) for name, limit in spec.limits.items()}
    units |= {f"{name}.{side}": units[name] for name in units for side in ("lower", "upper")}
    relaxations = {name: amount * units[name] for name, amount in truth.relaxations.items()}
    prices = {} if spec.levels else truth.prices
    return Ideal(
        "optimal" if truth.feasible else "infeasible",
        frame.stated_cost(truth.cost),
        frame.stated_time(spec.horizon),
        policy,
        curves(lambda t: vars(path.at(t)), [*spec.initial, *spec.roots.guesses]),
        {name: value * frame.unit(name) for name, value in truth.plan.variables.items()},
        tr.Certificate(truth.feasible, TOL, checks, restarts=int(truth.plan.states is not None)),
        {name: price * frame.cost / units[name] for name, price in prices.items()},
        {name: slope * frame.cost for name, slope in truth.sensitivities.items()},
        SimpleNamespace(relaxations=relaxations) if relaxations else None,
        None if truth.bound is None else frame.stated_cost(truth.bound),
    )


def _check(draw, name):
    limit = draw.spec.limits[name]
    excess, time = worst(draw.best, limit)
    z, unit = draw.best.at(np.array([time])), draw.frame.unit(limit.of)
    value = unit * np.ravel(getattr(z, limit.of))[0]
    sides = [(sign, unit * np.ravel(evaluated(side, z))[0]) for sign, side in limit.sides]
    beyond, side = max((sign * (value - side), side) for sign, side in sides)
    time = draw.frame.stated_time(time)
    return tr.Check(name, excess <= TOL, max(beyond, 0), max(excess, 0), time, value, side)
