"""Levels, delays, jumps and equations that make no sense get an error that says why."""

import datetime
import math

import pytest

import transcribe as tr

WEEKLY = tr.PiecewiseConstant(every=1)


def level(p, **given):
    return p.control("w", **{"levels": [0, 1], "grid": WEEKLY} | given)


def equations(p, *make, unknowns=1):
    own = [p.algebraic(f"z{i}") for i in range(unknowns)]
    for each in make:
        p.equation(each(*own))


def neutral(p, x, u):
    p.state("y", initial=0)
    p.dynamics(y=p.delayed(p.rate(p["y"]), 1))


NONSENSE = {
    "negative: -1": lambda p, x, u: p.delayed(x, -1),
    "negative: -2": lambda p, x, u: p.delayed(x, p.parameter("by", -2)),
    "A delay is NaN": lambda p, x, u: p.delayed(x, math.nan),
    "needs history=": lambda p, x, u: p.delayed(x * u, 1),
    "numbers and parameters there": lambda p, x, u: p.delayed(x, p.variable("by")),
    "Cannot use x in the length": lambda p, x, u: p.delayed(x, x),
    "Cannot use x in the history": lambda p, x, u: p.delayed(x, 1, history=x),
    "history of a delay must be numeric": lambda p, x, u: p.delayed(x, 1, history="none"),
    "unit of time": lambda p, x, u: p.delayed(x, datetime.timedelta(days=1)),
    "defined in terms of itself": neutral,
    "rate of a delayed value": lambda p, x, u: p.subject_to(p.rate(p.delayed(x, 1)) <= 1),
    "level 2 of 'w' lies outside": lambda p, x, u: level(p, levels=[0, 2], bounds=(0, 1)),
    "level 1 of 'w' lies outside": lambda p, x, u: level(p, bounds=(0, p.parameter("top", 0.5))),
    "list of 1 to": lambda p, x, u: level(p, levels=[]),
    "1 repeats": lambda p, x, u: level(p, levels=[0, 1, 1]),
    "must be numbers": lambda p, x, u: level(p, levels=[0, p.parameter("top", 1)]),
    "times at which it may change": lambda p, x, u: level(p, grid=None),
    "min_dwell of 'w' needs levels": lambda p, x, u: level(p, levels=None, min_dwell=2),
    "min_dwell cannot be -1": lambda p, x, u: level(p, min_dwell=-1),
    "max_changes cannot be 1.5": lambda p, x, u: level(p, max_changes=1.5),
    "no slope": lambda p, x, u: level(p, max_rate=1),
    "min_length=": lambda p, x, u: level(
        p, min_dwell=1, grid=tr.PiecewiseConstant(pieces=2, free_breaks=True)
    ),
    "jump, 6, lies outside": lambda p, x, u: p.jump(6, x=0),
    "jump, -1, lies outside": lambda p, x, u: p.jump([1, -1], x=0),
    "jump, 7, lies outside": lambda p, x, u: p.jump(p.parameter("day", 7), x=0),
    "jump, 6 to 8, lies outside": lambda p, x, u: p.jump(p.variable("t1", bounds=(6, 8)), x=0),
    "2 repeats": lambda p, x, u: p.jump([2, 2], x=0),
    "at least one time": lambda p, x, u: p.jump([], x=0),
    "changes no state": lambda p, x, u: p.jump(1),
    "state.*'u'": lambda p, x, u: p.jump(1, u=0),
    "has shape": lambda p, x, u: p.jump(1, x=[1, 2]),
    "Cannot use x in the time": lambda p, x, u: p.jump(x, x=0),
    "which is free": lambda p, x, u: p.jump(1, x=x + u),
    "too few equations: 0 for 1": lambda p, x, u: equations(p),
    "too few equations: 1 for 2": lambda p, x, u: equations(p, lambda a, b: a + b == x, unknowns=2),
    "too many equations": lambda p, x, u: equations(p, lambda z: z == x, lambda z: z == 1),
    "written with ==": lambda p, x, u: equations(p, lambda z: z <= x),
    "no algebraic unknown.*index": lambda p, x, u: p.equation(x == 1),
    "do not fix 'z1'.*index": lambda p, x, u: equations(
        p, lambda a, b: a == x, lambda a, b: a**3 == 2, unknowns=2
    ),
    "singular.*index": lambda p, x, u: equations(
        p, lambda a, b: a + b == x, lambda a, b: 2 * a + 2 * b == 1, unknowns=2
    ),
}


@pytest.mark.parametrize("said", NONSENSE)
def test_it_is_refused_before_any_search(said):
    p = tr.Problem(5)
    x, u = p.state("x", initial=1), p.control("u")
    p.dynamics(x=u)
    lines = []

    def state_and_solve():
        NONSENSE[said](p, x, u)
        tr.solve(p, progress=lines.append)

    with pytest.raises(tr.ModelError, match=said):
        state_and_solve()
    assert not lines


def test_a_policy_cannot_set_an_algebraic_unknown():
    p = tr.Problem(1)
    x, z = p.state("x", initial=1), p.algebraic("z")
    p.equation(z == x)
    p.dynamics(x=z)
    with pytest.raises(tr.ModelError, match="'z'"):
        tr.simulate(p, {"z": 1})
