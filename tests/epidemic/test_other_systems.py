"""Reproduction numbers and fits with stays, delays, jumps, algebraic unknowns and levels."""

import numpy as np
import pytest
from pytest import approx
from scipy import stats
from scipy.optimize import brentq

import transcribe as tr
from transcribe.epidemic import Calibration, Compartments, Uniform


def exactly(value):
    return approx(value, rel=1e-9)


def completing(hazard, length, stages):
    """The chance of ending a stay before a hazard does: the Laplace transform of its length."""
    return (1 + hazard * length / stages) ** -stages if stages else np.exp(-hazard * length)


def seir(stages, mu=0.05):
    p = tr.Problem(120)
    m = Compartments(p)
    S, E, I, R = m.add(S=1 - 1e-9, E=1e-9, I=0, R=0)
    m.infection(S, E, p.parameter("beta", 0.5) * S * I / (S + E + I + R))
    m.birth(S, mu)
    for each in (S, E, I, R):
        m.death(each, mu * each)
    m.counter("onsets", m.stay(E, I, p.parameter("latent", 3), stages))
    m.stay(I, R, 5, stages)
    return p, m


def transmitted(hazard, stages, latent=3):
    """The days of infectiousness that follow an infection."""
    return completing(hazard, latent, stages) * (1 - completing(hazard, 5, stages)) / hazard


@pytest.mark.parametrize("stages", [None, 1, 4])
def test_deaths_during_the_stays(stages):
    _, m = seir(stages)
    assert m.R0() == exactly(0.5 * transmitted(0.05, stages))
    assert m.Rv({"latent": 9}) == exactly(0.5 * transmitted(0.05, stages, 9))
    assert m.equilibrium() == approx({"S": 1, "E": 0, "I": 0, "R": 0}, abs=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("stages", [None, 4])
@pytest.mark.parametrize("number", [0.9, 1, 1.3])
def test_a_small_outbreak_grows_as_the_euler_lotka_equation_says(stages, number):
    p, m = seir(stages)
    beta = 0.5 * number / m.R0()
    rate = brentq(lambda r: beta * transmitted(0.05 + r, stages) - 1, -0.04, 1)
    assert rate == approx(0, abs=1e-9) if number == 1 else (rate > 0) == (number > 1)
    run = tr.simulate(p, values={"beta": beta})
    assert np.log(run["I"](120) / run["I"](80)) / 40 == approx(rate, abs=1e-5)
    assert m.Rt(run)(100) == approx(number, rel=1e-5)


@pytest.mark.parametrize("stages", [None, 3])
def test_those_who_wait_for_immunity_can_be_infected(stages):
    p = tr.Problem(50)
    m = Compartments(p)
    S, W, V, I = m.add(S=0.9, W=0.05, V=0, I=0.05)
    force = 0.6 * I + 0.01  # imported cases are no part of the infection-free state
    m.infection(S, I, force * S)
    m.infection(W, I, force * W)
    m.vaccination(S, W, 0.02 * S)
    m.flow(W, S, 0.03 * W)
    m.stay(W, V, 14, stages)
    m.flow(V, S, V / 100)
    m.flow(I, S, I / 5)
    through = completing(0.03, 14, stages)
    sizes = np.array([1, 0.02 * (1 - through) / 0.03, 0.02 * through * 100, 0])
    sizes /= sizes.sum()
    assert list(m.equilibrium().values()) == approx(sizes, abs=1e-9)
    assert m.R0() == exactly(3)
    assert m.Rv() == exactly(3 * sizes[:2].sum())


def test_R0_leaves_out_vaccination_during_a_stay():
    p = tr.Problem(50)
    m = Compartments(p)
    M, S, V, I = m.add(M=0, S=1, V=0, I=0.01)
    m.birth(M, 0.01)
    for each, rate in ((M, 0.01), (S, 0.01), (V, 0.01), (I, 0.2)):
        m.death(each, rate * each)
    m.vaccination(M, V, 0.05 * M)
    m.stay(M, S, 20)
    m.infection(S, I, S * I)
    assert m.R0() == exactly(5 * np.exp(-0.01 * 20))
    assert m.Rv() == exactly(5 * np.exp(-0.06 * 20))


def sir(force, recovery=lambda p, I: I / 5, **control):
    p = tr.Problem(40)
    m = Compartments(p)
    u = p.control("u", grid=tr.PiecewiseConstant(every=10), **control)
    S, I, R = m.add(S=0.999, I=0.001, R=0)
    new = m.infection(S, I, p.parameter("beta", 0.5) * S * force(p, I, u))
    m.flow(I, R, recovery(p, I))
    m.counter("cases", 1e6 * new)
    return p, m


def fit(p, observed="cases"):
    return Calibration(p, {"beta": Uniform(0.1, 1)}, observed, noise="poisson")


def test_a_control_that_acts_late():
    p, m = sir(lambda p, I, u: (1 - p.delayed(u, 7, history=0.1)) * I)
    assert m.R0(controls={"u": 0.4}) == exactly(1.5)
    run, t = tr.simulate(p, {"u": lambda t: 0.2 if t < 10 else 0.6}), np.array([3, 12, 18])
    assert m.Rt(run)(t) == exactly(2.5 * run["S"](t) * [0.9, 0.8, 0.4])
    with pytest.raises(tr.ModelError, match="does not support fixed delays"):
        fit(p)


def test_infections_that_come_late():
    p, m = sir(lambda p, I, u: p.delayed(I, 4, history=0))
    assert m.R0() == exactly(2.5)
    with pytest.raises(tr.ModelError, match=r"delayed by p\.delayed"):
        m.Rt(tr.simulate(p, {"u": 0}))
    with pytest.raises(tr.ModelError, match="stages="):
        fit(p)


def test_a_recovery_that_is_delayed_by_hand():
    _, m = sir(lambda p, I, u: I, lambda p, I: p.delayed(I, 4) / 5)
    for number in (m.R0, m.Rv, m.equilibrium):
        with pytest.raises(tr.ModelError, match=r"use stay\(\)"):
            number()


def test_a_delay_that_bears_on_nothing_else():
    p, m = sir(lambda p, I, u: I)
    m.counter("reported", p.delayed(p["I"], 4))
    run = tr.simulate(p, {"u": 0})
    assert [m.R0(), m.Rt(run)(20)] == exactly([2.5, 2.5 * run["S"](20)])
    with pytest.raises(tr.ModelError, match="fixed delays"):
        fit(p, "reported")


def test_jumps():
    p, m = sir(lambda p, I, u: I)
    p.jump(10, cases=0)
    assert m.R0() == exactly(2.5)
    p.jump(20, S=p["S"] / 2, R=p["R"] + p["S"] / 2)
    for number in (m.R0, m.Rv, m.equilibrium):
        with pytest.raises(tr.ModelError, match="A jump changes S"):
            number()
    assert m.R0(at={"S": 1}) == exactly(2.5)
    run = tr.simulate(p, {"u": 0})
    assert m.Rt(run)([19, 21]) == exactly(2.5 * run["S"]([19, 21]))
    with pytest.raises(tr.ModelError, match="does not support jumps"):
        fit(p)


def algebraic(left):
    def force(p, I, u):
        p.equation(left(z := p.algebraic("z")) == I)
        return z

    return force


def test_an_unknown_that_needs_newtons_method():
    p, m = sir(algebraic(lambda z: z + z**3))
    for refused in (m.R0, m.Rv, m.equilibrium, lambda: m.Rt(None), lambda: fit(p)):
        with pytest.raises(tr.ModelError, match="not linear in it alone"):
            refused()


def test_a_linear_unknown_and_levels():
    p, m = sir(algebraic(lambda z: 2 * z), levels=[0, 1], min_dwell=20, max_changes=1)
    run = tr.simulate(p, {"u": 0})
    assert [m.R0(), m.Rt(run)(20)] == exactly([1.25, 1.25 * run["S"](20)])
    counts = np.round(np.diff(run["cases"](range(30))))
    assert fit(p).mode(counts)["beta"] == approx(0.5, rel=1e-3)


def test_the_mean_of_an_erlang_stay_is_fitted():
    p = tr.Problem(20)
    m = Compartments(p)
    A, B = m.add(A=1e6, B=0)
    m.stay(A, B, p.parameter("mean", 3), stages=4)
    counts = np.round(1e6 * np.diff(stats.gamma(4, scale=7 / 4).cdf(range(20))))
    setup = Calibration(p, {"mean": Uniform(2, 15)}, B, noise="poisson")
    assert setup.mode(counts)["mean"] == approx(7, rel=1e-4)
