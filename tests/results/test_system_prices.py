"""Costates, prices and sensitivities across delays, jumps and roots."""

import numpy as np
import pytest
from pytest import approx

import transcribe as tr

METHODS = pytest.mark.parametrize("method", ["shooting", "collocation"])


@METHODS
def test_the_costate_of_a_delayed_state(method):
    """It is 3 from t = 2 - lag on, and grows backwards at that rate before."""
    p = tr.Problem(2)
    x, u = p.state("x", initial=p.parameter("x0", 1)), p.control("u")
    p.dynamics(x=p.delayed(x, p.parameter("lag", 1.2)) + u)
    p.minimize(3 * p.final(x) + p.integral(u**2))
    found, times = tr.solve(p, method), np.linspace(0.01, 1.99, 57)
    assert found.costate("x")(times) == approx(3 + 3 * np.maximum(0.8 - times, 0), rel=1e-4)
    assert found.sensitivities["lag"] == approx(-3 * 0.8 - 9 / 4 * (1 - 1.8**2), rel=1e-4)
    assert found.sensitivities["x0"] == approx(3 * (3 + 0.8**2 / 2), rel=1e-4)


@METHODS
def test_the_costate_across_a_jump(method):
    """Before the state is tripled, it is worth three times as much."""
    p = tr.Problem(2)
    x, u = p.state("x", initial=0), p.control("u")
    p.dynamics(x=u)
    p.jump(p.parameter("day", 0.7), x=p.parameter("factor", 3) * x)
    p.minimize(p.integral(u**2) - 2 * p.final(x))
    found = tr.solve(p, method)
    assert found.costate("x")([0.1, 0.69, 0.7, 2]) == approx([-6, -6, -2, -2], rel=1e-5)
    assert found.sensitivities == approx({"day": -8, "factor": -4.2}, rel=1e-4)


def epidemic(kinds):
    p = tr.Problem(84)
    S, I = p.state("S", initial=0.99), p.state("I", initial=0.01)
    u = p.control("u", bounds=(0, 0.9), grid=tr.PiecewiseConstant(every=14))
    effect = p.delayed(u, p.parameter("response", 4.3), history=0.3) if "control" in kinds else u
    new = (1 - effect) * p.parameter("beta", 0.35) * S * I
    if "root" in kinds:
        contact = p.algebraic("contact", guess=1)
        p.equation(contact == tr.exp(-p.parameter("fear", 10) * contact * new))
        new = contact * new
    ill = p.delayed(new, p.parameter("latency", 2.6), history=0.002) if "state" in kinds else new
    p.dynamics(S=-new, I=ill - I / 7)
    if "jump" in kinds:
        p.jump(p.parameter("day", 31.5), S=S * (1 - p.parameter("share", 0.1)))
    p.subject_to(I <= p.parameter("beds", 0.05), name="limit")
    p.minimize(p.integral(u**2 + I))
    return p


@pytest.mark.slow
@METHODS
@pytest.mark.parametrize("kinds", ["state", "control", "jump", "root", "state control jump root"])
def test_prices_agree_with_solving_again(kinds, method):
    p = epidemic(kinds)
    usual, found = tr.solve(p, method), tr.solve(p, method, tol=1e-7)
    assert usual.status == found.status == "optimal"
    # A slope carries the policy's error, where the cost has its square; a price is false from 1 %.
    assert usual.sensitivities == approx(found.sensitivities, rel=1e-2)
    assert found.shadow_prices["limit"] == approx(found.sensitivities["beds"])
    absent = found.values.keys() - found.sensitivities.keys()
    assert absent == ({"day"} if " " in kinds else set())
    assert all(f"{name} has no sensitivity" in str(found) for name in absent)
    for name, slope in found.sensitivities.items():
        values = found.values[name] * np.array([0.997, 1.003])
        low, high = (tr.solve(p, values={name: v}, guess=found, tol=1e-7).cost for v in values)
        assert slope == approx((high - low) / np.ptp(values), rel=3e-3), name
