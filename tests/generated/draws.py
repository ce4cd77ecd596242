"""From a seed to a problem: a family, its numbers, and some changes."""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from . import (
    classical,
    exponential,
    impulses,
    planning,
    pontryagin,
    regulators,
    schedules,
    stores,
    timing,
    tracks,
)
from .changes import CHANGES
from .simulation import follow
from .spec import Spec, Truth
from .statement import Frame, state
from .tools import pick

#: Consecutive seeds take these in turn, so that a short run has them all.
FAMILIES = (
    regulators.stable_regulator,
    regulators.unstable_regulator,
    regulators.sampled_regulator,
    regulators.nonlinear_regulator,
    pontryagin.saturated,
    pontryagin.bang_bang,
    pontryagin.boundary_arc,
    pontryagin.touch_point,
    pontryagin.end_limit,
    pontryagin.harvest,
    exponential.runaway,
    exponential.eradication,
    exponential.moving_ceiling,
    exponential.milestones,
    exponential.overwhelmed,
    timing.pulse_in_rate,
    timing.pulse_in_cost,
    timing.pulse_in_limit,
    timing.tariff,
    timing.cyclic_gain,
    classical.wall,
    classical.least_time,
    classical.time_or_effort,
    classical.capacity,
    classical.discounted,
    classical.saddle,
    classical.out_of_reach,
    planning.deadline,
    planning.chosen_time,
    planning.two_openings,
    planning.flattened,
    planning.corridor,
    planning.ramp,
    planning.stairs,
    planning.reluctance,
    planning.price_list,
    schedules.tiers,
    stores.state_delay,
    impulses.pulses,
    tracks.implicit_input,
    schedules.ruled_tiers,
    schedules.no_schedule,
    schedules.tiers_and_jumps,
    schedules.late_tiers,
    schedules.implicit_tiers,
    schedules.tiers_and_time,
    stores.tiers_and_flow,
    stores.tiers_and_memory,
    stores.control_delay,
    stores.two_delays,
    stores.short_delay,
    stores.delay_and_jumps,
    stores.delay_and_phase,
    stores.delay_and_free_end,
    stores.timed_dose,
    stores.dose_and_free_end,
    stores.root_and_jumps,
    stores.root_and_time,
    impulses.doses,
    impulses.staging,
    tracks.delayed_arc,
    tracks.several_roots,
    tracks.coupled_roots,
    tracks.root_and_delay,
)
#: A draw takes one of these as the chance of each change: a quarter have none, a few have most.
CHANCES = (0.0, 0.1, 0.2, 0.2, 0.3, 0.5)


@dataclass(frozen=True)
class Draw:
    """A problem with a known answer. ``spec`` and ``truth`` are in natural units."""

    seed: int
    family: str
    spec: Spec
    truth: Truth
    frame: Frame = field(default_factory=Frame)
    changes: tuple = ()

    @cached_property
    def problem(self):
        """What the solver is given."""
        return state(self.spec, self.frame)

    @cached_property
    def best(self):
        """The path of the known policy."""
        return follow(self.spec, self.truth.plan, restart=self.truth.plan.states is not None)

    def __str__(self):
        return f"seed {self.seed} {self.family} [{', '.join(self.changes)}]"


def draw(seed, changes=None, family=None):
    """The ``Draw`` for a seed. ``changes`` names the changes to make in place of its own.

    Each change has its own random numbers, so a fault can be narrowed down by leaving some out.
    """
    numbers, chooser, *streams = np.random.default_rng(seed).spawn(2 + len(CHANGES))
    family = family or FAMILIES[seed % len(FAMILIES)]
    drawn = Draw(seed, family.__name__, *family(numbers))
    if changes is None:
        chance = pick(chooser, CHANCES)
        changes = [change.__name__ for change in CHANGES if chooser.random() < chance]
    if unknown := set(changes) - {change.__name__ for change in CHANGES}:
        raise ValueError(f"No such change: {', '.join(sorted(unknown))}")
    for change, rng in zip(CHANGES, streams, strict=True):
        if change.__name__ in changes and (changed := change(drawn, rng)) is not drawn:
            drawn = replace(changed, changes=(*drawn.changes, change.__name__))
    return drawn
