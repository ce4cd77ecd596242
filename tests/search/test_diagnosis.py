"""Why a problem is infeasible, and how far each constraint must give way."""

import numpy as np
import pytest
from claims import solve
from models import line
from pytest import approx

import transcribe as tr
from transcribe.problems import lockdown, vaccination


@pytest.mark.slow
def test_too_few_beds_for_the_vaccination_problem():
    with pytest.raises(tr.Infeasible) as caught:
        tr.solve(vaccination("bed-nat90-3000"))
    needed = 3000 + caught.value.diagnosis.relaxations["beds"] * 26_446_435
    assert needed == approx(4083.5, rel=1e-3)
    assert "4083." in str(caught.value)


@pytest.mark.slow
def test_the_lockdown_problem_as_printed():
    found = tr.solve(lockdown("table2"), strict=False)
    relaxations = found.diagnosis.relaxations
    assert 1 + relaxations["beds"] / found.values["B"] == approx(1.3721, rel=1e-3)
    assert 0.2 + relaxations["coverage"] == approx(0.2806, rel=1e-3)


def test_a_constraint_that_cannot_help_alone_is_absent():
    p, x, _ = line(bounds=(-1, 1))
    p.subject_to(p.final(x) >= 3, name="far")
    p.subject_to(x <= 2, name="wall")
    p.subject_to(x >= -5, name="floor")
    found = tr.solve(p, strict=False).diagnosis
    assert found.relaxations == approx({"far": 2}, rel=1e-4)
    assert "floor" not in found.conflicts


def test_a_relaxation_of_a_vector_is_enough():
    def wards(extra):
        p = tr.Problem(10)
        x, u = p.state("x", initial=0, size=2), p.control("u", bounds=(0, 1))
        p.dynamics(x=np.array([1e6, 3]) - u * np.array([10, 1]))
        p.subject_to(x <= np.array([1e8, 10]) + extra, name="beds")
        p.minimize(p.integral(u**2))
        return p

    needed = solve(wards(0)).diagnosis.relaxations["beds"]
    assert needed == approx(10, rel=1e-3)
    assert solve(wards(1.001 * needed)).status == "optimal"


def test_a_relaxation_names_a_new_limit_only_if_that_is_one_number():
    p, x, u = line(30, bounds=(0, 1))
    p.subject_to(p.final(x) >= 25, name="target")
    p.subject_to(x <= p.signal("cap", [0, 20], [5, 40], "step"), name="supply")
    p.minimize(p.integral(u**2))
    message = solve(p).message
    assert "loosen target alone by 10, to 15 " in message
    assert "loosen supply alone by 10, everywhere" in message
