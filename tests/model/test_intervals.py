"""Interval bounds hold every value, for every operation that has a rule."""

import casadi as ca
import numpy as np
import pytest

from transcribe.model import intervals
from transcribe.model.formula import Formula

NAMES = {getattr(ca, name): name for name in dir(ca) if name.startswith("OP_")}


@pytest.mark.parametrize("op", intervals.RULES, ids=NAMES.get)
def test_bounds_hold_all_values_and_close_in_on_a_point(op):
    z, rng = ca.SX.sym("z", 2), np.random.default_rng(op)
    unary = intervals.RULES[op].__code__.co_argcount == 1
    node = ca.SX.unary(op, z[0]) if unary else ca.SX.binary(op, z[0], z[1])
    formula, none = Formula(z, ca.SX(0, 1), node), np.empty(0)
    ends = rng.normal(size=(2, 2, 300)) * 10 ** rng.uniform(-1, 1, 300)
    low, high = np.sort(np.where(rng.random(ends.shape) < 0.2, ends.round(), ends), axis=0)
    least, most = intervals.bounds(formula.function, low, high, none)[:, 0]
    points = [low + share * (high - low) for share in rng.random((30, 2, 1))]
    for point in (low, high, np.clip(0, low, high), *points):
        values = formula(point, none)[0]
        values = np.where(np.isfinite(values), values, np.nan)
        slack = 1e-12 * abs(values)
        assert not ((values < least - slack) | (values > most + slack)).any()
    values = formula(low, none)[0]
    finite = np.isfinite(values) & (low != 0).all(axis=0)
    for side in intervals.bounds(formula.function, low, low, none)[:, 0]:
        assert side[finite] == pytest.approx(values[finite])
