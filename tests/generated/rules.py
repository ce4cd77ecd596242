"""Schedules of levels on equal pieces, a row for each, and which of them keep the rules."""

import numpy as np

from .spec import Gradual
from .tools import pick

#: Values this close, against the largest level, differ only by a change of units.
SAME = 1e-12
#: No schedule comes this close to a limit, so the tolerance cannot decide which is best.
CLEAR = 2e-4


def kept(rules, values, length):
    """By the name of each rule, whether each schedule keeps it."""
    same = SAME * np.abs(rules.levels).max()
    before = values[:, :1] if rules.initial is None else rules.initial
    changed = abs(np.diff(values, prepend=before)) > same
    off = abs(np.subtract.outer(values, rules.levels)).min(axis=-1)
    found = {"levels": (off <= same).all(axis=1)}
    if rules.max_changes is not None:
        found["max_changes"] = changed.sum(axis=1) <= rules.max_changes
    if rules.min_dwell:
        # The first run may be short, whatever came before it.
        found["min_dwell"], changed = np.ones(len(values), bool), changed[:, 1:]
        for apart in range(1, int(np.ceil(rules.min_dwell / length - 1e-9))):
            found["min_dwell"] &= ~(changed[:, apart:] & changed[:, :-apart]).any(axis=1)
    return found


def admissible(rules, pieces, length):
    """Every schedule that keeps the rules."""
    values = np.array(rules.levels)[np.indices([len(rules.levels)] * pieces).reshape(pieces, -1).T]
    good = np.all(list(kept(rules, values, length).values()), axis=0)
    if rules.max_step:
        before = values[:, :1] if rules.initial is None else rules.initial
        good &= (abs(np.diff(values, prepend=before)) <= rules.max_step * (1 + SAME)).all(axis=1)
    return values[good]


def random_rules(rng, horizon, chance):
    """Levels from zero to one, each further rule by some chance, and a number of pieces."""
    count = pick(rng, [2, 3, 3, 4])
    pieces = int(rng.integers(4, {2: 14, 3: 9, 4: 8}[count]))
    levels = np.cumsum([0, *pick(rng, [np.ones(count - 1), rng.uniform(0.5, 1, count - 1)])])
    levels /= levels[-1]
    options = {
        "max_step": np.diff(levels).max() * pick(rng, [1, 1.1]),
        "initial": pick(rng, levels),
        "min_dwell": horizon / pieces * pick(rng, [1, 2, 3, rng.uniform(1.1, 1.9), 2.5]),
        "max_changes": int(rng.integers(1, 4)),
    }
    chosen = {key: value for key, value in options.items() if rng.random() < chance}
    return Gradual(levels=tuple(levels), **chosen), pieces


def in_a_gap(values, near):
    """The number closest to ``near`` that lies between two of some values, clear of both."""
    values = np.unique(values)
    middles = ((values[1:] + values[:-1]) / 2)[np.diff(values) > 2 * CLEAR * abs(values[1:])]
    return float(middles[abs(middles - near).argmin()]) if len(middles) else 1.1 * values[-1]
