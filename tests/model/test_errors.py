"""Bad input is refused at once, with the cause, the user's line and what to try."""

import math
from pathlib import Path

import numpy as np
import pytest
from models import METHODS, line, mass, sir

import transcribe as tr
from transcribe.problems import lockdown, vaccination

NAN = math.nan

#: What a user might write, given a problem with x' = u, and the words that the error must have.
MISTAKES = [
    (lambda p, x, u: (p.state("y", 0), tr.solve(p)), "'y' has no rate"),
    (lambda p, x, u: p.control("x"), "'x' is already taken by a state"),
    (lambda p, x, u: [p.subject_to(x <= k, name="a") for k in (1, 2)], "'a' is already taken"),
    (lambda p, x, u: p.dynamics(x=1), "already has a rate"),
    (lambda p, x, u: p.dynamics(X=1), "Did you mean 'x'"),
    (lambda p, x, u: p.control("w", bounds=(1, 0)), "'w' are crossed"),
    (lambda p, x, u: (p.control("w", (p.parameter("a", 2), 1)), tr.solve(p)), "'w' are crossed"),
    (lambda p, x, u: p.control("w", bounds=1), "must be a pair"),
    (lambda p, x, u: p.control("w", bounds=(0, NAN)), "upper bound of 'w' is NaN"),
    (lambda p, x, u: p.control("w", bound=(0, 1)), "Did you mean 'bounds'"),
    (lambda p, x, u: p.control("w", grid=7), "PiecewiseConstant"),
    (lambda p, x, u: p.parameter("k", NAN), "'k' is NaN"),
    (lambda p, x, u: p.parameter("k", "0.5"), "must be numeric"),
    (lambda p, x, u: p.state("y", initial=NAN), "initial value of 'y' is NaN"),
    (lambda p, x, u: p.state("y", initial=[1, 2]), "shape"),
    (lambda p, x, u: p.state("y", scale=0), "above zero"),
    (lambda p, x, u: p.subject_to(x <= NAN), "NaN"),
    (lambda p, x, u: p.subject_to(x), "not a constraint"),
    (lambda p, x, u: p.subject_to(1 < 2), "simply True"),
    (lambda p, x, u: (p.minimize(u**2), tr.solve(p)), "integral"),
    (lambda p, x, u: (p.minimize(p.final(line()[1])), tr.solve(p)), "another problem"),
    (lambda p, x, u: p.signal("d", [0, 2, 1], [1, 2, 3]), "must increase"),
    (lambda p, x, u: p.signal("d", [0, 1], [1, 2], "qubic"), "Did you mean 'cubic'"),
    (lambda p, x, u: tr.solve(sir(), values={"betta": 1}), "Did you mean 'beta'"),
    (lambda p, x, u: tr.solve(sir(), values={"beta": NAN}), "'beta' is NaN"),
    (lambda p, x, u: tr.solve(p, "colocation"), "Did you mean 'collocation'"),
    (lambda p, x, u: tr.solve(p, timelimit=3), "Did you mean 'time_limit'"),
    (lambda p, x, u: tr.solve(p, tol=0), "tol must"),
    (lambda p, x, u: tr.solve(p, grid={"v": tr.Free()}), "Unknown control 'v'"),
    (lambda p, x, u: tr.solve(p, grid=tr.PiecewiseConstant(every=1e-9)), "1e\\+09 pieces"),
    (lambda p, x, u: tr.solve(p, grid=tr.PiecewiseConstant(breaks=[3])), "outside the horizon"),
    (lambda p, x, u: tr.PiecewiseConstant(pieces=10**9), "100,000"),
    (lambda p, x, u: tr.PiecewiseConstant(every=1, pieces=2), "exactly one"),
    (lambda p, x, u: tr.Collocation(intervals=10**9), "100,000"),
    (lambda p, x, u: tr.Collocation(degre=2), "Did you mean 'degree'"),
    (lambda p, x, u: tr.Shooting("rk45"), "Did you mean"),
    (lambda p, x, u: tr.Problem(-1), "must end after"),
    (lambda p, x, u: tr.Problem(tr.FreeTime(2, 1)), "crossed"),
    (lambda p, x, u: x ^ 2, "x\\*\\*2"),
    (lambda p, x, u: tr.solve(p, values={"x": 1}), "'x' is a state"),
    (lambda p, x, u: tr.simulate(p, "policy.csv"), "read_csv"),
    (lambda p, x, u: tr.simulate(p, {"u": [0, 1]}), "when each value holds"),
    (lambda p, x, u: tr.simulate(p, {}), "nothing for control 'u'"),
    (lambda p, x, u: tr.simulate(p, {"u": lambda t: NAN}), "'u' at t = .* is NaN"),
    (lambda p, x, u: vaccination("scn2-ef90"), "Did you mean 'scn2-eff90'"),
    (lambda p, x, u: lockdown(covrage=0.3), "Did you mean 'coverage'"),
    (lambda p, x, u: lockdown(cost="dalys"), "Did you mean 'daly'"),
    (lambda p, x, u: math.exp(x), "tr.exp"),
    (lambda p, x, u: float(x), "float"),
    (lambda p, x, u: max(x - 1, 0), "tr.maximum"),
    (lambda p, x, u: 1 if x > 0 else 0, "tr.where"),
    (lambda p, x, u: p.subject_to(0 <= x <= 1), "tr.between"),
    (lambda p, x, u: np.sort(x), "numpy.sort"),
]


@pytest.mark.parametrize(("mistake", "words"), MISTAKES, ids=[words for _, words in MISTAKES])
def test_mistake(mistake, words):
    with pytest.raises(tr.ModelError, match=words) as caught:
        mistake(*line())
    assert "tests" in Path(caught.value.origin.file).parts


def test_an_error_quotes_the_line_that_caused_it():
    p = tr.Problem(1)
    p.state("forgotten", initial=0)
    with pytest.raises(tr.ModelError, match=r'line \d+: p.state\("forgotten", initial=0\)'):
        tr.solve(p)


def test_a_refused_statement_changes_nothing():
    p = mass()
    for mistake in (lambda: p.state("z", bounds=(1, 0)), lambda: p.dynamics(q=1)):
        with pytest.raises(tr.ModelError):
            mistake()
    assert tr.solve(p).cost == pytest.approx(6)


@pytest.mark.parametrize("method", METHODS)
def test_an_impossible_problem_is_never_optimal(method):
    with pytest.raises(tr.Infeasible) as caught:
        tr.solve(sir(most=0.25, cap=0.05), method)
    assert caught.value.solution.status == "infeasible"
    assert not caught.value.solution.certificate.ok


def test_the_time_limit_returns_what_there_is():
    with pytest.raises(tr.SolveError, match="time limit") as caught:
        tr.solve(lockdown("table2"), "collocation", time_limit=0.2)
    assert caught.value.solution.status == "limit"
    assert caught.value.solution.policy.span == (0, 360)


def test_an_unbounded_problem_is_never_optimal():
    p, x, _ = line()
    p.maximize(p.final(x))
    assert tr.solve(p, strict=False).status not in ("optimal", "infeasible")
