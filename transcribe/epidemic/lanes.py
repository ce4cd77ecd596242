"""The kernels of a calibration.

Each lane carries the states and their derivative in one unknown, through the same RK4 steps.
"""

from __future__ import annotations

from collections.abc import Container, Sequence
from dataclasses import dataclass

import casadi as ca

from ..formats.periods import WEEK
from ..kernels.kernel import Kernel, compiled
from ..kernels.march import rk4
from ..model.arrays import column
from ..model.case import Case
from ..model.declarations import Kind
from ..model.formula import Formula
from ..model.model import Model
from . import weekday
from .priors import Prior
from .series import DISPERSION, Series


@dataclass(frozen=True)
class Kernels:
    """What is compiled for a calibration, whatever its data.

    Attributes:
        start: From a direction and (z, the weight of the change of variables): what ``step``
            carries, then the log prior and each series' ``Measurement.own``, each followed by its
            derivative.
        step: Carries each observed quantity followed by its derivative, and all that goes into
            those.
        values: The unknowns in the user's units, from z.
        shapes: From z, in blocks of a row for each unknown: the slope of its value, the first and
            second derivatives of the log of that slope, and the same two of its log prior.
        priors: By name, in the order of z: the model's unknowns, the dispersions, the weekdays'.
        marched: The number of unknowns before the weekdays', which need no lane in the march.
    """

    start: Kernel
    step: Kernel
    values: Formula
    shapes: Formula
    priors: dict[str, Prior]
    marched: int

    @classmethod
    def of(cls, case: Case, given: dict[str, Prior], series: Sequence[Series]) -> Kernels:
        """Compile for priors on elements of parameters and of the initial state, by label."""
        model, observed = case.model, column(each.observed for each in series)
        priors = given | {
            each.label(DISPERSION): each.dispersion for each in series if each.dispersion
        }
        marched = len(priors)
        weeks = {
            each: [each.label(weekday.WEEKDAY, day) for day in weekday.POSITIONS]
            for each in series
            if each.weekday
        }
        priors |= {name: weekday.UNSCALED for week in weeks.values() for name in week}
        z, way, weight = ca.SX.sym("z", len(priors)), ca.SX.sym("way", len(priors)), ca.SX.sym("w")
        mapped = {name: prior._mapped(z[i]) for i, (name, prior) in enumerate(priors.items())}
        values = {name: value for name, (value, _) in mapped.items()}
        log = sum(
            priors[name]._log(value) + weight * slope for name, (value, slope) in mapped.items()
        )
        names = spelled(model, "parameter", given)
        fitted = ca.SX.sym("fitted", len(used := [name for name in names if name in given]))
        theta = column(
            fitted[used.index(k)] if k in used else ca.SX(v)
            for k, v in zip(names, case.theta, strict=True)
        )
        first = ca.vertsplit(ca.substitute(model.start, model.theta, theta))
        states = spelled(model, "state", given)
        first = column(
            values[k] if k in given else row for k, row in zip(states, first, strict=True)
        )

        x, h = ca.SX.sym("x", model.counts[0]), ca.SX.sym("h")
        driven = column([model.u, model.t, model.s])
        stages = [ca.SX.sym("stage", driven.numel()) for _ in range(3)]

        def at(formula: ca.SX, state: ca.SX, stage: int) -> ca.SX:
            old, new = [model.x, driven, model.theta], [state, stages[stage], theta]
            return ca.substitute(formula, column(old), column(new))

        after = x + rk4(lambda state, stage: at(model.rates, state, stage), x, h)

        def carried(
            state: ca.SX, stage: int, unknowns: ca.SX, direction: ca.SX, known: ca.SX
        ) -> ca.SX:
            rows = ca.substitute(column([at(observed, state, stage), state, fitted]), fitted, known)
            moves = ca.jtimes(rows, unknowns, direction)
            k = len(series)
            return column([_paired(rows[:k], moves[:k]), rows[k:], moves[k:]])

        own, spare = column([x, fitted]), ca.SX.sym("observed", 2 * len(series))
        moved = ca.SX.sym("moved", own.numel())
        step = carried(after, 2, own, moved, fitted)
        extras = [log]
        for each in series:
            extras.append(values[each.label(DISPERSION)] if each.dispersion else ca.SX(0))
            if each.weekday:
                days = column(values[name] for name in weeks[each])
                extras.append(WEEK * days / ca.sum1(days))
        extra = column(extras)
        start = carried(first, 0, z, way, column(values[name] for name in used))
        start = column([start, _paired(extra, ca.jtimes(extra, z, way))])
        formulas = [
            Formula(way, column([z, weight, stages[0]]), start),
            Formula(column([spare, own, moved]), column([h, *stages]), ca.cse(step)),
        ]
        kernels = compiled(formulas, 2)
        shapes = [ca.gradient(ca.sum1(column(values.values())), z)]
        for total in (
            sum(slope for _, slope in mapped.values()),
            sum(priors[name]._log(value) for name, value in values.items()),
        ):
            shapes += [once := ca.gradient(total, z), ca.gradient(ca.sum1(once), z)]
        of_z = (Formula(z, ca.SX(0, 1), column(rows)) for rows in (values.values(), shapes))
        return cls(kernels[0], kernels[1], next(of_z), next(of_z), priors, marched)


def _paired(values: ca.SX, slopes: ca.SX) -> ca.SX:
    """Each value followed by its slope."""
    return ca.vec(ca.horzcat(values, slopes).T)


def spelled(model: Model, kind: Kind, priors: Container[str]) -> list[str]:
    """The names of some elements, by label or by position as the priors have them."""
    return [label for item in model.of(kind) for label in item.spelled(priors)]
