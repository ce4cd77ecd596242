"""Limits far from the start get no rows at first, which must not change any answer."""

import numpy as np
import pytest
from models import line
from pytest import approx

import transcribe as tr
from transcribe.optimizers import choice
from transcribe.transcription.program import Program


@pytest.fixture(params=["ipopt", "condensed"])
def runs(request, monkeypatch):
    """For each run of an optimiser: how many inequalities it had, and whether it was abandoned."""
    real, seen = choice._minimize, []

    def minimize(nlp, *arguments):
        result = real(nlp, *arguments)
        seen.append((int((nlp.sides[0] < nlp.sides[1]).sum()), nlp.abandoned))
        return result

    monkeypatch.setattr(choice, "_minimize", minimize)
    monkeypatch.setattr(choice, "condensable", lambda nlp: request.param == "condensed")
    return seen


def rising(cap, sign=1):
    """Unhindered, u = 1 and x = t. With the cap below 1, u = cap and the cost is (1 - cap)^2."""
    p, x, u = line(bounds=(-2, 2), guess=0.01, grid=tr.PiecewiseConstant(pieces=8))
    p.subject_to(x <= cap if sign > 0 else -x >= -cap, name="cap")
    p.minimize(p.integral((u - 1) ** 2))
    return p


@pytest.mark.parametrize("sign", [1, -1])
def test_a_limit_that_is_never_reached_has_no_rows_and_no_price(sign, runs):
    found = tr.solve(rising(5, sign))
    assert found.status == "optimal"
    assert found["x"](1) == approx(1, rel=1e-6)
    assert found.certificate["cap"].ok
    assert found.shadow_prices["cap"] == 0
    assert set(runs) == {(0, False)}


@pytest.mark.parametrize("sign", [1, -1])
def test_a_distant_limit_that_binds_gets_its_rows_back(sign, runs):
    found = tr.solve(rising(0.6, sign))
    assert found.status == "optimal"
    assert found.cost == approx(0.4**2, rel=1e-6)
    assert abs(found.shadow_prices["cap"]) == approx(2 * 0.4, rel=1e-4)
    assert runs[0] == (0, True)
    assert runs[1][0] > 0


def test_the_answer_is_then_the_one_without_screening(runs, monkeypatch):
    screened = tr.solve(rising(0.6))
    monkeypatch.setattr(Program, "distant", lambda self, z: np.zeros(len(self.assembly.live), bool))
    assert tr.solve(rising(0.6)).cost == screened.cost
    assert sum(abandoned for _, abandoned in runs) == 1


def test_a_distant_limit_may_be_all_that_bounds_the_cost(runs):
    p, x, _ = line(guess=0.01, grid=tr.PiecewiseConstant(pieces=4))
    p.subject_to(x <= 3)
    p.maximize(p.integral(x))
    assert tr.solve(p).cost == approx(3 * 7 / 8, rel=1e-6)
    assert runs[0] == (0, True)


def test_a_distant_limit_may_be_all_that_keeps_a_formula_defined(runs):
    # The slope 1 - 1 / (2 sqrt(4 - u)) is zero at u = 3.75, and Newton's first step passes 4.
    p, x, u = line(guess=0.01, grid=tr.PiecewiseConstant(pieces=1))
    p.subject_to(x <= 4)
    p.maximize(p.integral(u) + tr.sqrt(4 - p.final(x)))
    assert tr.solve(p).cost == approx(4.25, rel=1e-6)
    assert runs[0] == (0, True)


def test_only_the_distant_limit_is_left_out(runs):
    near = tr.solve(rising(0.015))
    alone, runs[:] = runs[0], []
    p = rising(0.015)
    p.subject_to(p["x"] ** 2 <= 100, name="far")
    both = tr.solve(p)
    assert runs[0] == alone
    assert alone[0] > 0
    assert both.cost == approx(0.985**2, rel=1e-6)
    assert both.shadow_prices["cap"] == approx(near.shadow_prices["cap"], rel=1e-5)


def test_collocation_keeps_all_its_rows(runs):
    assert tr.solve(rising(5), "collocation")["x"](1) == approx(1, rel=1e-6)
    assert min(rows for rows, _ in runs) > 0
