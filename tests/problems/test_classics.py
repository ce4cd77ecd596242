"""The classics, and other problems from the literature, with default settings."""

import dataclasses

import pytest
from literature import LITERATURE
from models import METHODS

import transcribe as tr
from transcribe.problems.classics import CLASSICS

STIFF = {"hypersensitive", "bifunctional_catalyst", "stiff_actuator", "ethanol"}
SLOW = {
    "ethanol",
    "around_a_disc",
    "reorientation",
    "secreted_protein",
    "free_flying_robot",
    "bifunctional_catalyst",
}


def cases(names):
    for name in names:
        for method in [None, "collocation"] if name in STIFF else METHODS:
            yield pytest.param(name, method, marks=[pytest.mark.slow] * (name in SLOW))


def loss(solution, best):
    assert solution.status == "optimal"
    assert solution.certificate.ok
    return (solution.cost - best) / abs(best) * (-1 if solution._details.maximized else 1)


@pytest.mark.parametrize(("name", "method"), list(cases(CLASSICS)))
def test_classic(name, method):
    found = loss(tr.solve(CLASSICS[name].build(), method), CLASSICS[name].verified)
    if name == "free_flying_robot":  # it has a better local optimum
        assert min(abs(found), abs(found + 1 - 7.68862 / CLASSICS[name].verified)) < 1e-4
    elif name != "bifunctional_catalyst":  # it has a great many
        assert abs(found) < 1e-4


@pytest.mark.parametrize(("name", "method"), list(cases(LITERATURE)))
@pytest.mark.slow
def test_literature(name, method):
    build, best, rtol = LITERATURE[name]
    assert abs(loss(tr.solve(build(), method), best)) < rtol


@pytest.mark.parametrize(("method", "guess"), [("shooting", 2300), ("collocation", 1900)])
def test_a_problem_of_many_optima_does_not_hang_on_its_guess(method, guess):
    problem = CLASSICS["shuttle_reentry"].build()
    stated = problem._statement
    stated.horizon = dataclasses.replace(stated.horizon, guess=guess)
    assert loss(tr.solve(problem, method), CLASSICS["shuttle_reentry"].verified) < 1e-4
