"""The best schedules of levels when all else is given, and whether no other can be better.

Fixed steps rank the schedules. Their error is measured, and each schedule that it leaves in doubt
is simulated on the true dynamics.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator, Sequence
from functools import cached_property

import numpy as np

from ..model.arrays import Floats, Ints
from ..model.piecewise import subdivided
from ..model.usage import used
from ..simulation.trajectory import Trajectory
from ..transcription.mesh import resolving
from ..transcription.rollout import corners
from ..verification.candidate import Duals
from ..verification.verify import certify, simulated
from .rules import Rule, places, planned
from .schedules import Schedules, Scored
from .settings import Settings, log

#: All schedules are tried up to this number, which takes in 4^10 and 2^20.
EXHAUSTIVE = 1_100_000
#: Steps begin at one of the fastest time constants, and are doubled, up to the most, until so many
#: schedules agree to this share of their costs and of the limits.
_FEWEST_STEPS, _MOST_STEPS, _SAMPLE, _AGREE = 32, 50_000, 96, 1e-4
#: An error may be so many times the largest that was seen; steps so many times finer rank the best.
_SAFETY, _FINER = 4, 4
#: So many of the best are ranked again, and up to so many of those are simulated.
_POOL, _MOST_SIMULATED = 2000, 40
#: The model's operations for one beam, about half a second's; and its fewest and most paths.
_OPERATIONS, _PATHS = 4e9, (100, 1500)
#: A search of all schedules that takes more operations than this first secures a good one.
_LONG = 2e10
#: The rounds of moves from the best schedule, and the most neighbours in each.
_ROUNDS, _NEIGHBOURS = 12, 8000
#: If no schedule meets the limits, they are widened by these shares in turn.
_WIDER = 0.01, 0.1, 1.0, 10.0, math.inf


class Enumeration:
    """Searches the elements with some ``rules``, while all else follows a ``reference``.

    Attributes:
        best: The cheapest schedule that was certified, on the true dynamics.
        closest: While there is none, the schedule that breaks the limits least.
        exhaustive: Whether every other schedule is shown to be no better.
    """

    def __init__(
        self, reference: Trajectory, duals: Duals, rules: Sequence[Rule], settings: Settings
    ) -> None:
        self.reference, self.duals, self.rules, self.settings = reference, duals, rules, settings
        self.best: Trajectory | None = None
        self.closest: Ints | None = None
        self.exhaustive, self._seen = False, set[bytes]()
        case, (start, end), statics = reference.case, reference.span, reference.plan.statics
        breaks = tuple(curve.breaks for curve in reference.plan.controls)
        times = case.kinks(end), case.moving_times(statics), *(rule.breaks for rule in rules)
        edges = corners(case, _with(breaks, rules), *times)
        steps = np.clip(reference.linearization.stiffness, _FEWEST_STEPS, _MOST_STEPS)
        self.stages = self._on(
            resolving(case, subdivided(edges, np.ceil(np.diff(edges) / (end - start) * steps)))
        )
        sample, self.errors = self._sample(), np.full(2, np.inf)
        coarse = self.stages.score(sample)
        while self.stages.rollout.steps < _MOST_STEPS:
            finer = self._on(subdivided(self.stages.nodes, 2))
            #: Those of the fixed steps, in a cost and in a relative violation.
            self.errors = _apart(coarse, fine := finer.score(sample))
            if (self.errors <= _AGREE * np.array([_spread(fine), 1])).all():
                break
            self.stages, coarse = finer, fine
        self.errors *= _SAFETY

    def _on(self, nodes: Floats) -> Schedules:
        return Schedules(self.reference, self.duals, self.rules, nodes, self.settings.clock)

    def _sample(self) -> Ints:
        """Schedules that keep the rules: near the reference, held at one level, and at random."""
        rng, found = np.random.default_rng(0), []
        for rule in self.rules:
            middles, (low, high) = (rule.breaks[:-1] + rule.breaks[1:]) / 2, rule.levels[[0, -1]]
            noise = rng.normal(size=(rule.pieces, _SAMPLE)) * np.linspace(0, 1, _SAMPLE) ** 2
            wanted = self.reference.controls(middles)[rule.row, :, None] + (high - low) * noise
            wanted[:, -min(len(rule.levels), _SAMPLE // 2) :] = rule.levels[: _SAMPLE // 2]
            tally = rule.first(self.reference.plan.statics[:, None].repeat(_SAMPLE, axis=1))
            found.append(rule.levels.searchsorted(rule.nearest(tally, wanted)))
        return np.vstack(found).astype(np.int8)

    @cached_property
    def count(self) -> float:
        """How many schedules the rules allow; infinite if they are too many to try."""
        counts = [rule.count(self.reference.plan.statics, EXHAUSTIVE) for rule in self.rules]
        return (
            total if (total := math.prod(counts) if all(counts) else 0) <= EXHAUSTIVE else math.inf
        )

    @property
    def choices(self) -> int:
        """The most that one stage offers."""
        stages = self.stages.slots
        return max(math.prod(len(self.rules[i].levels) for i, _ in slots) for slots in stages)

    def ranked(self, slack: float, effort: float = 1.0) -> Scored:
        """The best that a beam finds within some ``slack``; or as little beyond that as it can."""
        each = self.stages.operations * self.choices
        paths = int(np.clip(effort * _OPERATIONS / each / _SAFETY, _PATHS[0], effort * _PATHS[1]))
        for wider in (slack, *(share for share in _WIDER if share > slack)):
            found = self.stages.beam(wider, paths).best(_POOL, slack)
            if len(found) and found.violations[0] < math.inf:
                break
        return found

    def search(self, seeds: Sequence[Ints], by_beam: bool) -> None:
        """Find the ``best``. The ``seeds`` are further schedules to improve on."""
        tol = self.settings.tol
        if self.count * self.stages.operations / len(self.stages.slots) > _LONG:
            # An error of the steps may hide a violation that all the best paths share.
            for slack in (tol, -self.errors[1] - _AGREE):
                found = self.stages.score(np.array(seeds).T)
                found = (found + self.ranked(slack) if by_beam else found).best(_POOL, slack)
                self._verify(self._improved(found, slack), math.inf)
                if self.best or found.violations[0] > tol:
                    break
        if 0 < self.count < math.inf:
            self._exhaust()

    def _exhaust(self) -> None:
        stages, tol = self.stages, self.settings.tol
        slack, stages.broke_down = tol + self.errors[1], False
        pool = stages.every(slack, _POOL)
        sound, within = (
            not stages.broke_down and _one_pass(self.reference),
            pool[pool.violations <= slack],
        )
        # Whatever was left out of a full pool costs at least as much as its last, but for errors.
        floor = within.costs[-1] - self.errors[0] if len(within) == _POOL else math.inf
        self.exhaustive = self._verify(within, floor) and sound
        for wider in () if self.best else _WIDER:
            if len(pool := stages.every(wider, 1, closest=True)) and pool.violations[0] <= wider:
                break
        self.closest = pool.schedules[:, 0] if len(pool) else self.closest

    def _improved(self, found: Scored, slack: float) -> Scored:
        """Those schedules and better ones, by moves from the best for as long as any gains."""
        rng = np.random.default_rng(0)
        most = int(np.clip(_OPERATIONS / _ROUNDS / self.stages.operations, _PATHS[0], _NEIGHBOURS))
        for _ in range(_ROUNDS):
            first, near = found[:1], np.array([*_moves(self.rules, found.schedules[:, 0])]).T
            if not near.size:
                break
            pairs = rng.integers(near.shape[1], size=(2, most))
            both = np.where(
                near[:, pairs[0]] != first.schedules, near[:, pairs[0]], near[:, pairs[1]]
            )
            near = np.hstack([rng.permutation(near, axis=1)[:, :most], both])
            found = (found + self.stages.score(_distinct(near))).best(_POOL, slack)
            if (found.costs[0], found.violations[0]) == (first.costs[0], first.violations[0]):
                break
        self.closest = found.schedules[:, 0]
        return found[found.violations <= slack]

    def _verify(self, pool: Scored, floor: float) -> bool:
        """Simulate the best of a pool. Whether none beats it, if all others are above a floor."""
        settings, tol, case = self.settings, self.settings.tol, self.reference.case
        if not len(pool):
            return True
        fine = self._on(subdivided(self.stages.nodes, _FINER)).score(pool.schedules)
        errors, size = _apart(pool, fine), max(_spread(fine), abs(fine.costs).min())
        measured = bool((errors <= self.errors + tol * np.array([size, 1])).all())
        errors /= _FINER  # as if the steps had only the first order, as they have at a kink
        fine = fine[fine.violations <= tol + errors[1]].best(_POOL, math.inf)
        for turn, (schedule, cost) in enumerate(zip(fine.schedules.T, fine.costs, strict=True)):
            if self.best and cost - errors[0] >= self.best.cost - tol * size:
                break
            if turn == _MOST_SIMULATED:
                return False
            if schedule.tobytes() in self._seen:
                continue
            self._seen.add(schedule.tobytes())
            truth = simulated(
                case, planned(self.rules, schedule, self.reference.plan), tol, settings.clock
            )
            log.debug(
                "%.3f s: a schedule at %.10g truly costs %.10g",
                settings.clock.elapsed,
                cost,
                truth.cost,
            )
            if certify(truth, tol).ok and not (self.best and self.best.cost <= truth.cost):
                self.best = settings.effort.scheduled = truth
        return measured and floor >= (self.best.cost - tol * size if self.best else math.inf)


def _with(breaks: tuple[Floats, ...], rules: Sequence[Rule]) -> tuple[Floats, ...]:
    own = {rule.control: rule.breaks for rule in rules}
    return tuple(own.get(i, each) for i, each in enumerate(breaks))


def _spread(scored: Scored) -> float:
    costs = np.sort(scored.costs[np.isfinite(scored.costs)])
    return float(costs[len(costs) // 2] - costs[0]) if len(costs) else 0.0


def _apart(coarse: Scored, fine: Scored) -> Floats:
    """The largest differences in cost and in violation, among schedules near enough to matter."""
    near = np.isfinite(fine.violations) & (fine.violations <= 1 + fine.violations.min())
    differences = np.array([coarse.costs - fine.costs, coarse.violations - fine.violations])
    found = np.nan_to_num(abs(differences[:, near]), nan=np.inf, posinf=np.inf).max(
        axis=1, initial=0
    )
    rounding = 1e3 * np.finfo(float).eps * abs(fine.costs[near]).max(initial=0)
    return np.asarray(np.maximum(found - [rounding, 0], 0))


def _one_pass(reference: Trajectory) -> bool:
    """Whether no formula along the trajectory holds a measure, which takes a second pass."""
    model = reference.case.model
    along = used(model.every_formula.outputs)
    return not any(model.v[row].element_hash() in along for row in model.measured)


def _distinct(schedules: Ints) -> Ints:
    hashes = np.random.default_rng(0).integers(1 << 62, size=len(schedules)) @ schedules
    return schedules[:, np.unique(hashes, return_index=True)[1]]


def _moves(rules: Sequence[Rule], schedule: Ints) -> Iterator[Ints]:
    """The schedule with one piece or one run a level up or down, or with a change a piece away."""
    for rule, rows in zip(rules, places(rules), strict=True):
        own = schedule[rows]
        edges = [0, *(np.flatnonzero(np.diff(own)) + 1).tolist(), len(own)]
        spans = {*itertools.pairwise(edges), *((k, k + 1) for k in range(len(own)))}
        changed = [(a, b, own[a] + way) for a, b in sorted(spans) for way in (1, -1)]
        changed += [
            (k - back, k - back + 1, own[k - 1 + back]) for k in edges[1:-1] for back in (0, 1)
        ]
        for first, last, level in changed:
            if 0 <= level < len(rule.levels):
                moved = schedule.copy()
                moved[rows][first:last] = level
                yield moved
