"""The Pareto front of two quantities.

With each scaled to run from 0 to 1 between the ends, a point minimises ``max(f - d/2, g + d/2)``,
and so lies where ``f - g = d`` (the scalarisation of Pascoletti and Serafini). Even steps in ``d``
give even steps along the front, whether or not it is convex. A little of ``f + g`` is added, so
that neither is left higher than it need be.
"""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import casadi as ca
import numpy as np

from ..model.arrays import Floats, column
from ..model.case import Case
from ..model.clock import Clock
from ..model.declarations import Declared, Wording
from ..model.errors import ModelError, caller, checked_name, count, reject_options, unknown
from ..model.expression import Expr, wrap
from ..model.freeze import freeze
from ..model.functions import maximum
from ..model.grids import Grid
from ..model.outputs import Output
from ..model.problem import Problem
from ..results.outputs import check_baselines, rescored
from ..results.solution import Solution
from ..simulation.plan import Plan
from ..simulation.timeline import Timeline
from ..solve import Solver, required
from ..transcription import guess
from ..transcription.cost_size import FLOOR
from . import workers as working
from .front import Front
from .rest import CERTIFIED, local_solver

MOST_POINTS = 1000
#: The weight of the sum. An end then misses the least of its quantity by at most this share of the
#: range; with much less, the other quantity would be lost in the tolerance.
_AUGMENTED = 1e-3
#: The ends are solved again until their ranges change by less than this factor, at most so often.
_SETTLED, _MOST_ROUNDS = 3, 4
#: Two values differ if they are so many tolerances of their size apart.
_DISTINCT = 30
#: With an executor, one point in so many starts from an end, so more can run at once.
_STRIDE = 7
#: A point is solved again from another that does its job better by this share of the range.
_BETTER = 1e-4
_WEIGHTS, _LARGER = "\nweights", "(the larger of the two)"


def tradeoff(
    problem: Problem,
    quantities: Mapping[str, Any] | Sequence[str],
    points: int = 11,
    *,
    values: Mapping[str, Any] | None = None,
    method: Any = None,
    grid: Grid | Mapping[str, Grid] | None = None,
    tol: float = 1e-6,
    time_limit: float | None = 300.0,
    executor: Any = None,
    progress: Callable[[str], None] | None = None,
    **options: Any,
) -> Front:
    """The policies under which neither of two quantities can fall unless the other rises.

    They meet the problem's constraints; its own objective is ignored. Each is a local optimum that
    starts from its neighbour.

    Args:
        problem: The model and its constraints. In an ensemble, a quantity is its mean.
        quantities: Two numbers to minimise, as a dict from names to formulas; or the names of two
            of the problem's outputs. The label of an objective that is minimised counts as one.
        points: How many to spread along the front, both ends included. With gaps in the front, as
            levels leave, there may be fewer.
        values: As for ``solve``.
        method: As for ``solve``, but not evolution.
        grid: As for ``solve``.
        tol: As for ``solve``.
        time_limit: Seconds for each point.
        executor: A ``concurrent.futures.Executor`` or a Dask ``Client`` to solve the points on.
        progress: Called with a line of text after each.

    Raises:
        SolveError: An end was not found. ``Infeasible`` if no policy meets the constraints.
    """
    known = ("quantities", "points", "values", "method", "grid", "tol", "time_limit", "executor")
    reject_options(options, (*known, "progress"))
    working.check(executor)
    named, solver = _quantities(problem, quantities), local_solver(method, tol, time_limit)
    points = count("points", points, least=2, most=MOST_POINTS)
    return _Search(problem, named, values, grid, solver, executor, progress).front(points)


def _quantities(problem: Problem, given: Any) -> dict[str, Output]:
    model = freeze(problem)
    said, listed = model.statement, isinstance(given, list | tuple)
    if listed and all(isinstance(name, str) for name in given):
        given = dict(zip(given, given, strict=True))
    if not (isinstance(given, Mapping) and len(given) == 2):
        raise ModelError(
            f"A trade-off is between two different quantities, not {given!r}.",
            'Give a dict such as {"deaths": p.final(D), "days closed": p.integral(u)}.',
        )
    found, known = {}, dict(said.outputs)
    if said.objective and said.wording.label and said.sense > 0:
        stated = Output(said.objective.expression, said.objective.origin, said.wording.unit)
        known.setdefault(said.wording.label, stated)
    for name, value in given.items():
        checked_name(name)
        if isinstance(value, str) and value not in known:
            raise unknown("output", value, known)
        own = (
            known[value]
            if isinstance(value, str)
            else Output(wrap(value).frozen(), caller(), Wording().unit)
        )
        if not isinstance(value, str) and said.draws:
            own = replace(own, drawn=own.expression.shape == (said.draws,))
        what, size = (
            f"The quantity {name!r}",
            own.expression.size // (said.draws if own.drawn else 1),
        )
        if Timeline(freeze(problem), ()).varies(own.expression.sx):
            raise ModelError(
                f"{what} varies with time.", "Put it inside integral(), peak(), at() or final()."
            )
        if size != 1:
            raise ModelError(f"{what} has shape {own.expression.shape}.", "Sum it to one number.")
        found[name] = own
    return found


def _bare(problem: Problem, weights: int) -> tuple[Problem, Expr]:
    """The problem with no objective and nothing to show; and some hidden parameters of it."""
    own = problem.__copy__()
    said, symbol = own._statement, Expr(ca.SX.sym("weight", weights), (weights,))
    said.objective, said.outputs, said.baselines = None, {}, {}
    said.declared[_WEIGHTS] = Declared("parameter", _WEIGHTS, symbol, None, value=np.ones(weights))
    return own, symbol


def _weighted(problem: Problem, f: Expr, g: Expr) -> Problem:
    """For the ends: a weighted sum, which the search can treat as it does any cost."""
    own, weights = _bare(problem, 2)
    own.minimize(weights[0] * f + weights[1] * g)
    return own


def _balanced(problem: Problem, f: Expr, g: Expr) -> Problem:
    """For the rest. Its parameters are the quantities' scales and least values, and the place."""
    own, w = _bare(problem, 5)
    f, g = w[0] * (f - w[2]), w[1] * (g - w[3])
    if freeze(problem).leveled:  # a variable would keep schedules from being enumerated
        own.minimize(_scalarised(f, g, w[4]))
        return own
    # The solver would make the same of a maximum, but would then have to simulate once more.
    larger = own.variable(_LARGER, scale=1)
    own.subject_to([f - w[4] / 2, g + w[4] / 2] <= larger + np.zeros(2), name=_LARGER)
    own.minimize(1 + larger + _AUGMENTED * (f + g))
    return own


def _solved(
    problems: tuple[Problem, Problem],
    which: int,
    values: Any,
    grid: Any,
    solver: Solver,
    start: Any,
) -> Solution:
    problem = problems[which]
    return solver.solve(problem, lambda: Case.of(freeze(problem), values, grid), start)


@dataclass(frozen=True, eq=False)
class _Point:
    """What a solve gave; the same on the problem itself; and the two quantities, if certified."""

    raw: Solution
    solution: Solution
    values: Floats


class _Search:
    def __init__(
        self,
        problem: Problem,
        named: dict[str, Output],
        values: Any,
        grid: Any,
        solver: Solver,
        executor: Any,
        progress: Callable[[str], None] | None,
    ) -> None:
        self.named, self.grid, self.solver = named, grid, solver.where(unpriced=True)
        self.executor, self.progress, self.solves = executor, progress, 0
        f, g = (each.expression.sum() / each.expression.size for each in named.values())
        self.formulas = column([f.sx, g.sx])
        self.problems = _weighted(problem, f, g), _balanced(problem, f, g)
        plain, (second, last) = problem.__copy__(), list(named.items())[1]
        plain._statement.objective = None
        plain.minimize(g, second, last.unit)
        plain._statement.outputs = named | {
            k: v for k, v in plain._statement.outputs.items() if k not in named
        }
        self.case = Case.of(freeze(plain), values, grid)
        check_baselines(self.case)

    def solve(self, which: int, jobs: list[tuple[Floats, _Point | None]]) -> list[_Point]:
        """One of the ``problems`` for each of some weights, from some point or from none."""
        # An end's cost may be near zero, but its weights make 1 the size that matters.
        solver = self.solver if which else self.solver.where(cost_size=1.0)
        given = [
            (
                which,
                self.case.values | {_WEIGHTS: weights},
                self.grid,
                solver,
                start and start.raw,
            )
            for weights, start in jobs
        ]
        found: dict[int, _Point] = {}
        pending = working.results(_solved, self.problems, given, self.executor, 1)
        with contextlib.closing(pending):
            for i, result in pending:
                if not isinstance(result, Solution):
                    raise result if isinstance(result, BaseException) else ModelError(result)
                found[i], self.solves = self.point(result), self.solves + 1
                if self.progress:
                    self.progress(f"{self.solves} solves done")
        return [found[i] for i in range(len(jobs))]

    def point(self, raw: Solution) -> _Point:
        if raw.status not in CERTIFIED:
            return _Point(raw, raw, np.full(2, np.nan))
        variables = {k: v for k, v in raw.policy.variables.items() if k != _LARGER}
        plan = Plan.read(self.case, replace(raw.policy, variables=variables))
        found = rescored(self.case, plan, raw, self.solver.tol)
        if not found.certificate.ok or found._trajectory is None:
            return _Point(raw, replace(found, status="inaccurate"), np.full(2, np.nan))
        with np.errstate(all="ignore"):
            values = Timeline.of(found._trajectory).constants(self.formulas)
        first, second = self.named
        message = f"Near this policy, neither {first} nor {second} can fall unless the other rises."
        if raw.status != "optimal":
            message = (
                "The policy is certified, but it was not shown that no other is better in both."
            )
        return _Point(
            raw, replace(found, status=raw.status, message=message, stats=raw.stats), values
        )

    def ends(self) -> list[_Point]:
        """The least of each quantity, with the least of the other that it allows; or one point."""
        first = (np.eye(2) + _AUGMENTED**2) / self.spread
        ends, used = self.solve(0, [(weights, None) for weights in first]), np.full(2, np.nan)
        for name, end in zip(self.named, ends, strict=True):
            if end.solution.status not in CERTIFIED and not end.solution.diagnosis:
                message = f"The least of {name!r} was not found. {end.solution.message}"
                required(replace(end.solution, message=message))
            required(end.solution)
        for _ in range(_MOST_ROUNDS):
            ranges = (ends[1].values - ends[0].values) * [1, -1]
            level = ranges <= self.resolution(ends)
            if level.any():  # one policy is as good as the other in both
                return [ends[int(level[0])]]
            if (ranges * _SETTLED > used).all():
                break
            weights = (np.eye(2) + _AUGMENTED) / (used := ranges)
            again = self.solve(0, list(zip(weights, ends, strict=True)))
            ends = [
                new if w @ new.values <= w @ old.values else old
                for w, new, old in zip(weights, again, ends, strict=True)
            ]
        return ends

    @cached_property
    def spread(self) -> Floats:
        """Roughly, how far a policy moves each quantity: their range under some constant ones."""
        plans = (guess.plan(self.case, share, 2 * share - 1, own=False) for share in (0, 0.5, 1))
        with np.errstate(all="ignore"):
            runs = [guess.simulated(self.case, plan, Clock()) for plan in plans]
            found = [Timeline.of(run).constants(self.formulas) for run in runs if not run.failure]
        values = np.array([each for each in found if np.isfinite(each).all()] or [np.zeros(2)])
        ranges, sizes = np.ptp(values, axis=0), abs(values).max(axis=0)
        return np.where(ranges > FLOOR**2 * sizes, ranges, np.where(sizes > 0, sizes, 1))

    def resolution(self, points: list[_Point]) -> Floats:
        """The least difference that counts in each quantity."""
        values = np.array([point.values for point in points])
        sizes = np.minimum(abs(values).max(axis=0), np.maximum(self.spread, np.ptp(values, axis=0)))
        return np.asarray(_DISTINCT * self.solver.tol * np.maximum(sizes, FLOOR * self.spread))

    def front(self, count: int) -> Front:
        ends, missing = self.ends(), []
        points = ends
        if len(ends) == 2 and count > 2:
            points = self.between(ends, count)
            missing = [point.solution.message for point in points if np.isnan(point.values).any()]
        kept = _undominated(
            [p for p in points if np.isfinite(p.values).all()], self.resolution(ends)
        )
        units = tuple(each.unit for each in self.named.values())
        found = tuple(point.solution for point in kept), np.array([point.values for point in kept])
        return Front(self.case.model.name, tuple(self.named), *found, units, count, tuple(missing))

    def between(self, ends: list[_Point], count: int) -> list[_Point]:
        least = np.array([ends[0].values[0], ends[1].values[1]])
        ranges, places = abs(ends[1].values - ends[0].values), np.linspace(-1, 1, count)
        known = {0: ends[0], count - 1: ends[1]}

        def solve(starts: dict[int, int]) -> dict[int, _Point]:
            jobs = [(np.r_[1 / ranges, least, places[i]], known[k]) for i, k in starts.items()]
            return dict(zip(starts, self.solve(1, list(jobs)), strict=True))

        def score(point: _Point, i: int) -> float:
            f, g = (point.values - least) / ranges
            return float(np.nan_to_num(_scalarised(f, g, places[i]), nan=np.inf))

        def nearest(i: int) -> int:
            return min(
                (k for k in known if np.isfinite(known[k].values).all()), key=lambda k: abs(k - i)
            )

        todo = (
            np.linspace(0, count - 1, (count - 1) // _STRIDE + 1).round().astype(int)[1:-1].tolist()
        )
        todo = todo if self.executor else []
        while len(known) < count:
            todo = todo or [
                i for i in range(count) if i not in known and {i - 1, i + 1} & known.keys()
            ]
            known |= solve({i: nearest(i) for i in todo})
            todo = []
        # Where two in a row coincide, a start from the other side may reach further.
        same = self.resolution(ends)
        stuck = [
            i for i in range(1, count) if (abs(known[i].values - known[i - 1].values) <= same).all()
        ]
        sides = {i: i + 1 for i in stuck if i + 1 < count and i + 1 not in stuck}
        sides |= {i - 1: i - 2 for i in stuck if i > 1 and i - 1 not in stuck}
        for i, point in solve({} if self.case.model.leveled else sides).items():
            known[i] = min(known[i], point, key=lambda each: score(each, i))
        # Another point may lie in a better basin.
        for _ in range(count):
            best = {i: min(known, key=lambda k: score(known[k], i)) for i in range(1, count - 1)}
            worse = {
                i: k for i, k in best.items() if score(known[k], i) < score(known[i], i) - _BETTER
            }
            better = {
                i: p for i, p in solve(worse).items() if score(p, i) < score(known[i], i) - _BETTER
            }
            if not better:
                break
            known |= better
        return [known[i] for i in range(count)]


def _scalarised(f: Any, g: Any, place: Any) -> Any:
    """The 1 keeps it away from zero, against which a tolerance would mean nothing."""
    return 1 + maximum(f - place / 2, g + place / 2) + _AUGMENTED * (f + g)


def _undominated(points: list[_Point], resolution: Floats) -> list[_Point]:
    """In order of the first quantity, those that differ and that no other beats in both."""
    kept: list[_Point] = []
    for point in sorted(points, key=lambda each: tuple(each.values)):
        if kept and (abs(point.values - kept[-1].values) <= resolution).all():
            continue
        if not kept or point.values[1] < kept[-1].values[1]:
            kept.append(point)
    return kept
