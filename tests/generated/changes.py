"""Changes to a problem that must not change its answer. Each maps a ``Draw`` to another."""

from dataclasses import replace

import numpy as np

from .spec import Limit
from .tools import pick, powers, sign

UNITS = 6  # powers of ten, either way
#: In stakes. The rounding of this is still a hundred times under the tolerance on the cost.
FIXED_COST = 8
#: In horizons: a few months, in calendar years. Times then keep 1e-8 of the narrowest pulse.
EPOCH = 4
#: From ten times the need, which is clear of every optimum and least relaxation, to a billion.
LOOSE = (1, 9)


def _framed(draw, **changes):
    return replace(draw, frame=replace(draw.frame, **changes))


def _units(draw, rng, names):
    chosen = [name for name in names if rng.random() < 0.5] or [pick(rng, names)]
    units = {name: draw.frame.unit(name) * powers(rng, -UNITS, UNITS) for name in chosen}
    return _framed(draw, units=draw.frame.units | units)


def _need(draw, name):
    return max([draw.best.peak(name), *map(abs, draw.spec.levels.get(name, ()))]) or 1.0


def state_units(draw, rng):
    return _units(draw, rng, [*draw.spec.initial, *draw.spec.roots.guesses])


def control_units(draw, rng):
    return _units(draw, rng, [*draw.spec.controls, *draw.spec.variables])


def time_units(draw, rng):
    return _framed(draw, time=powers(rng, -UNITS, UNITS))


def cost_units(draw, rng):
    return _framed(draw, cost=draw.frame.cost * powers(rng, -UNITS, UNITS))


def fixed_cost(draw, rng):
    return _framed(draw, fixed_cost=sign(rng) * draw.truth.stake * powers(rng, 0, FIXED_COST))


def time_shift(draw, rng):
    return _framed(draw, epoch=sign(rng) * draw.spec.horizon * powers(rng, -1, EPOCH))


def _loose(draw, name, limit):
    spec = replace(draw.spec, limits=draw.spec.limits | {name: limit})
    truth = replace(draw.truth, prices=draw.truth.prices | {name: 0.0})
    return replace(draw, spec=spec, truth=truth)


def loose_bound(draw, rng):
    spec = draw.spec
    names = [*spec.initial, *spec.controls, *(() if spec.roots.vector else spec.roots.guesses)]
    names = [name for name in names if f"{name}.bounds" not in spec.limits]
    if not names:
        return draw
    name = pick(rng, names)
    far = _need(draw, name) * powers(rng, *LOOSE)
    sides = pick(rng, [(-far, far), (-far, far), (None, far), (-far, None)])
    return _loose(draw, f"{name}.bounds", Limit(name, *sides))


def loose_limit(draw, rng):
    name = pick(rng, [*draw.spec.initial, *draw.spec.controls, *draw.spec.roots.guesses])
    far = _need(draw, name) * powers(rng, *LOOSE)
    at_end = name in draw.spec.initial and rng.random() < 0.3
    return _loose(draw, "loose", Limit(name, *pick(rng, [(None, far), (-far, None)]), at_end))


def unused_state(draw, rng):
    """A state that nothing depends on: a tally, a huge constant, or one that grows e^30-fold."""
    spec, truth, kind = draw.spec, draw.truth, pick(rng, ["tally", "huge", "growing"])
    longest = spec.free_time[1] if spec.free_time else spec.horizon
    growth = rng.uniform(5, 30) / longest if kind == "growing" else 0.0
    # Restarts of the known policy need every state in closed form, and a tally has none.
    tally = kind == "tally" and not truth.plan.states
    source = pick(rng, [*spec.initial, *spec.controls])
    weight = 1 / (_need(draw, source) * spec.horizon)

    def rates(z):
        rate = weight * getattr(z, source) if tally else growth * z.unused
        return spec.rates(z) | {"unused": rate}

    def states(t):
        return truth.plan.states(t) | {"unused": np.exp(growth * t)}

    wider = replace(
        spec,
        initial=spec.initial | {"unused": 0.0 if tally else 1.0},
        rates=rates,
        amounts=spec.amounts + ("unused",) * (not tally),
    )
    plan = replace(truth.plan, states=states if truth.plan.states else None)
    draw = replace(draw, spec=wider, truth=replace(truth, plan=plan))
    unit = powers(rng, 6, 15) if kind == "huge" else 1.0
    return _framed(draw, units=draw.frame.units | {"unused": unit})


def reordered(draw, rng):
    return _framed(draw, order=int(rng.integers(2**32)))


def poor_guess(draw, rng):
    """Constants up to a hundred times the need, of either sign, but within the bounds."""
    spec, guesses = draw.spec, {}
    names = [*spec.initial, *spec.controls, *spec.variables]
    names += [] if spec.roots.several else spec.roots.guesses
    for name in [name for name in names if rng.random() < 0.5] or [pick(rng, names)]:
        guess = _need(draw, name) * powers(rng, -1, 2) * (1 if name in spec.amounts else sign(rng))
        bounds = spec.limits.get(f"{name}.bounds", Limit(name))
        for side, bound in bounds.sides:
            guess = min(guess, bound) if side > 0 else max(guess, bound)
        guesses[name] = guess
    if spec.free_time:
        guesses["tf"] = rng.uniform(*spec.free_time)
    return _framed(draw, guesses=guesses)


def maximised(draw, rng):
    return _framed(draw, cost=-draw.frame.cost)


def in_windows(draw, rng):
    shortest = draw.spec.free_time[0] if draw.spec.free_time else draw.spec.horizon
    return _framed(draw, cuts=tuple(np.sort(rng.uniform(0.05, 0.95, 2)) * shortest))


def by_peaks(draw, rng):
    return _framed(draw, by_peaks=True)


def telescoped(draw, rng):
    """Not for an amount, whose rise under a poor policy leaves none of the cost's digits."""
    if (name := next(iter(draw.spec.initial))) in draw.spec.amounts:
        return draw
    if draw.spec.jumps:  # they are part of the rise, and not of the rate
        return draw
    return _framed(draw, telescoped=(name, draw.truth.stake / _need(draw, name)))


def chosen_method(draw, rng):
    return _framed(draw, method=pick(rng, ["collocation", "collocation", "shooting"]))


#: In the order in which they apply: guesses come after the bounds that they must respect.
CHANGES = (
    loose_bound,
    loose_limit,
    poor_guess,
    unused_state,
    state_units,
    control_units,
    time_units,
    cost_units,
    fixed_cost,
    time_shift,
    reordered,
    maximised,
    in_windows,
    by_peaks,
    telescoped,
    chosen_method,
)
