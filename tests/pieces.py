"""What the tests of levels, delays, jumps and equations share."""

from itertools import pairwise

import numpy as np
from scipy.integrate import solve_ivp

CERTIFIED = ("optimal", "feasible")
TIGHT = {"method": "DOP853", "rtol": 1e-11, "atol": 1e-14}


def held_values(solution, name, edges):
    """A control's value on each piece."""
    return np.array([float(solution.policy[name]((a + b) / 2)) for a, b in pairwise(edges)])


def resimulate(rates, start, edges, inputs):
    """States by SciPy, a row for each, under one input per piece."""
    blocks = [np.array(start, float)[:, None]]
    for (a, b), u in zip(pairwise(edges), inputs, strict=True):
        times, state = np.linspace(a, b, 200), blocks[-1][:, -1]
        blocks.append(solve_ivp(rates, (a, b), state, t_eval=times, args=(u,), **TIGHT).y)
    return np.hstack(blocks)


def on_levels(values, levels):
    """Whether every value is one of the levels."""
    return np.abs(np.subtract.outer(values, levels)).min(axis=1).max() < 1e-9
