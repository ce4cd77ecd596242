"""Stays of a fixed or an Erlang length, against closed forms and SciPy."""

import pickle
from datetime import timedelta

import numpy as np
import pandas as pd
import pytest
from pytest import approx
from scipy import stats
from scipy.integrate import quad, solve_ivp
from scipy.optimize import brentq

import transcribe as tr
from transcribe.epidemic import Compartments

TIGHT = {"method": "DOP853", "rtol": 1e-11, "atol": 1e-14, "dense_output": True}


def start(horizon=20, groups=None):
    p = tr.Problem(horizon, time_unit="days")
    return p, Compartments(p, groups)


@pytest.mark.parametrize("stages", [1, 4])
def test_a_cohort_leaves_by_the_gamma_distribution(stages):
    p, m = start()
    A, B, C, D = m.add(A=1, B=0, C=0, D=0)
    m.flow(A, D, 0.05 * A)
    share = p.parameter("share", 0.3)
    rate = m.stay(A, {B: share, "C": 1 - share}, p.parameter("mean", 3), stages)
    run, t = tr.simulate(p, values={"mean": 6}), np.linspace(0, 20, 9)
    time = stats.gamma(stages, scale=6 / stages)
    assert run["A"](t) == approx(time.sf(t) * np.exp(-0.05 * t), abs=1e-7)
    assert run[rate](t) == approx(time.pdf(t) * np.exp(-0.05 * t), abs=1e-7)
    arrived = quad(lambda s: time.pdf(s) * np.exp(-0.05 * s), 0, 20)[0]
    assert [run["B"](20), run["C"](20)] == approx([0.3 * arrived, 0.7 * arrived], rel=1e-6)
    assert run[A + B + C + D](t) == approx(1, rel=1e-9)


@pytest.mark.parametrize("slope", [0, 0.01])
def test_a_fixed_stay_holds_the_survivors_of_its_window(slope):
    """Those at the start are spread over the stay; the hazard is constant, or rises with time."""
    p, m = start((2, 20))
    A, B, D = m.add(A=3, B=0, D=0)
    m.birth(A, 1 + np.sin(p.t))
    m.flow(A, D, (0.1 + slope * p.t) * A)
    m.stay(A, B, timedelta(days=4))
    run = tr.simulate(p)

    def alive(a, b):
        return np.exp(-0.1 * (b - a) - slope * (b**2 - a**2) / 2)

    for t in (3, 6, 7.5, 20):
        came = quad(lambda s, t=t: (1 + np.sin(s)) * alive(s, t), max(t - 4, 2), t)[0]
        assert run["A"](t) == approx(came + 3 * max(6 - t, 0) / 4 * alive(2, t), rel=1e-6)
        assert run[A + B + D](t) == approx(1 + t + np.cos(2) - np.cos(t), rel=1e-7)


@pytest.mark.parametrize("stages", [None, 3])
def test_groups_have_their_own_lengths(stages):
    p, m = start(6, ["young", "old"])
    A, B = m.add(A=pd.Series({"old": 2.0, "young": 1.0}), B=0)
    m.death(A["old"], 0.1 * A["old"])
    m.stay(A, B, pd.Series({"old": 8.0, "young": 4.0}), stages)
    left = stats.gamma(3, scale=[4 / 3, 8 / 3]).sf(3) if stages else [1 / 4, 5 / 8]
    found = tr.simulate(pickle.loads(pickle.dumps(p)))["A"](3)
    assert [found["young"], found["old"]] == approx([left[0], 2 * left[1] * np.exp(-0.3)], rel=1e-6)


def test_a_fixed_latency_against_the_method_of_steps():
    p, m = start(30)
    S, E, I, R = m.add(S=0.97, E=0.02, I=0.01, R=0)
    m.infection(S, E, 0.6 * S * I)
    m.stay(E, I, 3)
    m.flow(I, R, I / 4)

    def rates(t, y, past):
        new, onsets = 0.6 * y[0] * y[2], 0.6 * past(t - 3)[[0, 2]].prod() if past else 0.02 / 3
        return [-new, new - onsets, onsets - y[2] / 4, y[2] / 4]

    y, past = [0.97, 0.02, 0.01, 0], None
    for a in range(0, 30, 3):
        step = solve_ivp(rates, (a, a + 3), y, args=(past,), **TIGHT)
        y, past = step.y[:, -1], step.sol
    run = tr.simulate(p)
    assert [run[name](30) for name in "SEIR"] == approx(y, rel=1e-6)


@pytest.mark.parametrize("stages", [None, 3])
def test_the_final_size_is_that_of_any_stays(stages):
    """Kermack and McKendrick's relation, with one stay after another."""
    p, m = start(150)
    S, E, I, R = m.add(S=0.99, E=0.01, I=0, R=0)
    m.infection(S, E, 0.5 * S * I)
    m.stay(E, I, 3, stages)
    m.stay(I, R, 5, stages)
    left = brentq(lambda s: np.log(s / 0.99) + 2.5 * (1 - s), 0.01, 0.5)
    run = tr.simulate(p)
    assert [run["S"](150), run["R"](150)] == approx([left, 1 - left], rel=1e-6)
    assert m.R0() == approx(2.5, rel=1e-9)


@pytest.mark.slow
def test_one_policy_for_draws_of_the_length_and_of_those_at_the_start():
    """With no price on time, the pump works evenly while its water can still arrive."""
    p, m = start(10)
    u = p.control("u", (0, 5), tr.PiecewiseConstant(every=1))
    A, B = m.add(A=1, B=0)
    m.birth(A, u)
    m.stay(A, B, p.parameter("length", 4))
    p.subject_to(p.final(B) >= 7)
    p.minimize(p.integral(u**2))
    assert tr.solve(p).cost == approx(6, rel=1e-5)
    safe = tr.solve(tr.ensemble(p, [{"length": 2, "A": 3}, {"length": 5, "A": 2}]))
    assert safe.cost == approx(5, rel=1e-5)
    assert safe["B"](10) == approx([8, 7], rel=1e-3)


def test_the_diagram_shows_lengths_and_no_stages():
    p, m = start()
    S, E, I, R = m.add(S=0.99, E=0.01, I=0, R=0)
    m.infection(S, E, S * I)
    m.stay(E, I, p.parameter("latent", 3))
    m.stay(I, R, 5, stages=3)
    axes = m.diagram().axes[0]
    assert {t.get_text() for t in axes.texts} == {*"SEIR", "after\nlatent", "mean 5\n3 stages"}
    assert axes.get_title() == "problem"


@pytest.mark.parametrize(
    ("mistake", "words"),
    [
        (lambda p, m: m.stay("A", "B", 0), "above zero, not 0"),
        (lambda p, m: m.stay("A", "B", p.parameter("k", -1), 2), "above zero, not -1"),
        (lambda p, m: m.stay("A", "B", np.inf), "length of the stay"),
        (lambda p, m: m.stay("A", "B", 1 + p["B"]), "cannot vary"),
        (lambda p, m: m.stay("A", "B", 1, 2.5), "whole number"),
        (lambda p, m: m.stay("A", "A", 1), "another compartment"),
        (lambda p, m: m.stay("A", "V", 1), "shapes"),
        (lambda p, m: m.stay("A", {}, 1), "needs a target"),
        (lambda p, m: m.stay(p["V"][0], "B", 1), "whole compartment"),
        (lambda p, m: m.stay("A", {"B": 0.3, "C": 0.6}, 1), "add up to 1, not 0.9"),
        (lambda p, m: m.stay("A", {"B": -1, "C": 2}, 1), "negative"),
        (lambda p, m: (m.death("A", 1), m.stay("A", "B", 1)), "not a multiple"),
        (lambda p, m: (m.stay("A", "B", 1), m.birth("A", 1)), "State those first"),
        (lambda p, m: (m.stay("A", "B", 1, 2), m.death("A", p["A"])), "State those first"),
        (lambda p, m: (m.stay("A", "B", 1, 2), m.stay("A", "C", 1)), "one stay"),
        (lambda p, m: (p.jump(1, A=0), m.stay("A", "B", 1)), "A jump changes"),
        (lambda p, m: (m.stay("A", "B", 1), p.jump(1, A=0)), "A jump changes"),
    ],
)
def test_mistakes(mistake, words):
    p, m = start()
    m.add(A=1, B=0, C=0, V=[0, 0])
    with pytest.raises(tr.ModelError, match=words):
        mistake(p, m)
