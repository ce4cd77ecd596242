"""Schedules worth a programme: the staged search's best, while all else follows an answer."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from ..model.arrays import Ints
from ..model.piecewise import Piecewise
from ..rewrites.chain import Chain
from ..simulation.trajectory import Trajectory
from ..verification.candidate import Duals
from . import rules
from .branching import Branching
from .enumeration import Enumeration
from .iteration import MeshIteration

#: One beam takes the elements whose levels make up to so many choices.
MOST_CHOICES = 27
#: With continuous unknowns to make up for it, proposals may pass the limits by these shares.
SLACKS = 1e-4, 0.03, 0.15
#: So many of each beam's best are proposed; and those beams are this much narrower than others.
_PROPOSALS, _EFFORT = 3, 0.25


def stated_duals(reference: Trajectory, answer: MeshIteration | None) -> Duals:
    """An answer's, as far as they rank paths of the case as it was stated; without one, zeros."""
    model, none = reference.case.model, np.empty((2, 0))
    if not (answer and answer.converged):
        zeros = Piecewise.constant(*reference.span, np.zeros(model.counts[0]))
        limits = len(reference.case.limits)
        return Duals(zeros, (none,) * limits, np.zeros(model.integrands.numel()))
    duals, paths = answer.iterate.duals, len(answer.program.case.model.path)
    masses = (none,) * len(model.path) + duals.masses[paths:][: len(model.end)]
    return Duals(duals.costates, masses, duals.integrals)


def proposals(rewrite: Chain, tree: Branching, answer: MeshIteration, slack: float) -> list[Ints]:
    """From a beam for each group of elements in turn, after which the rest is solved again."""
    places, found = rules.places(tree.rules), [tree.unchosen]
    for turn, group in enumerate(_groups(tree.rules)):
        if turn and (later := tree.solve(found[0], answer.start())).converged:
            answer = later
        reference = rewrite.back(answer.iterate.trajectory)
        own = [_on(tree.rules[i], reference) for i in group]
        stages = Enumeration(reference, stated_duals(reference, answer), own, tree.settings)
        best = stages.ranked(slack, _EFFORT).schedules[:, :_PROPOSALS]
        best = best if best.size else rules.rounded(own, reference.plan)[:, None]
        found = [found[0].copy() for _ in best.T]
        for schedule, chosen in zip(found, best.T, strict=True):
            for i, rows in zip(group, rules.places(own), strict=True):
                missing = max(tree.rules[i].pieces - len(chosen[rows]), 0)
                schedule[places[i]] = np.pad(chosen[rows], (0, missing), "edge")[
                    : tree.rules[i].pieces
                ]
    return found


def _groups(every: Sequence[rules.Rule]) -> Iterator[list[int]]:
    group: list[int] = []
    for i in range(len(every)):
        if group and math.prod(len(every[k].levels) for k in [*group, i]) > MOST_CHOICES:
            yield group
            group = []
        group.append(i)
    yield group


def _on(rule: rules.Rule, reference: Trajectory) -> rules.Rule:
    """A rule with the breaks of an answer, which may have optimised them or its final time."""
    return replace(rule, breaks=reference.plan.controls[rule.control].breaks)
