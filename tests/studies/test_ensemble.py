"""One policy for many draws, and any policy scored over many."""

import numpy as np
import pandas as pd
import pytest
from claims import solved
from models import METHODS, line, sir
from pytest import approx
from scipy.integrate import quad

import transcribe as tr

GAINS = np.array([0.5, 1, 2.5])


def pushed(final=None):
    p = tr.Problem(1)
    gain = p.parameter("gain", 1)
    x, u = p.state("x", initial=0, final=final), p.control("u", bounds=(-9, 9 * gain))
    p.dynamics(x=gain * u)
    p.minimize(p.integral(gain * u**2))
    return p, x


@pytest.mark.parametrize("method", METHODS)
def test_end_equalities_hold_in_the_mean_and_inequalities_in_every_draw(method):
    draws = pd.DataFrame({"gain": GAINS})
    for relation, level in (
        (None, 1 / GAINS.mean()),
        (np.equal, 1 / GAINS.mean()),
        (np.greater_equal, 2),
    ):
        p, x = pushed(None if relation else 1)
        if relation:
            p.subject_to(relation(p.final(x), 1))
        solution = tr.solve(tr.ensemble(p, draws), method)
        assert solution.cost == approx(GAINS.mean() * level**2, rel=1e-6)
        assert solution["x"](1) == approx(GAINS * level, rel=1e-5)


def test_the_tightest_bound_holds_and_the_diagnosis_applies():
    found = tr.solve(tr.ensemble(pushed(8)[0], [{"gain": k} for k in GAINS]), strict=False)
    assert found.diagnosis.relaxations["x.final"] == approx(8 - 4.5 * GAINS.mean(), rel=1e-4)


def test_drawn_initial_values():
    p, x, u = line()
    p.minimize(p.integral(u**2) + p.final(x) ** 2)
    assert tr.solve(tr.ensemble(p, [{"x": 1}, {"x": 3}])).cost == approx(3, rel=1e-6)
    with pytest.raises(tr.ModelError, match="Unknown parameter 'y'"):
        tr.ensemble(p, [{"y": 1}])
    assert tr.solve(p).cost == approx(0, abs=1e-12)


@pytest.mark.slow
def test_many_draws_agree_across_methods_and_with_their_scores(tmp_path):
    p = sir(cap=0.1, grid=tr.PiecewiseConstant(every=10))
    draws = [{"beta": beta} for beta in np.linspace(0.455, 0.545, 10)]
    safe, other = (tr.solve(tr.ensemble(p, draws), method) for method in METHODS)
    assert safe.cost == approx(other.cost, rel=2e-6)
    assert safe.costate("S")(5) == approx(
        other.costate("S")(5), abs=2e-3 * abs(other.costate("S")(5)).max()
    )
    scores, nominal = tr.score(p, safe, draws), tr.score(p, tr.solve(p).policy, draws)
    assert (scores.chance("beds"), scores.costs.mean()) == (0, approx(safe.cost, rel=1e-9))
    assert nominal.chance("beds") == (nominal.to_frame()["beds:worst"] > 0.1).mean() >= 0.5
    nominal.report(tmp_path / "r.html")
    assert "beds is broken in" in (tmp_path / "r.html").read_text()


def test_one_loading_dose_for_all_draws():
    """The dose is chosen before the clearance is known, so it must last at the fastest: exp(3)."""
    p = tr.Problem(10)
    c = p.state("c", bounds=(0, 100))
    p.dynamics(c=-p.parameter("k", 0.1) * c)
    p.subject_to(p.final(c) >= 1, name="trough")
    p.minimize(p.initial(c))
    s = solved(tr.ensemble(p, [{"k": 0.1}, {"k": 0.2}, {"k": 0.3}]), np.exp(3))
    assert s["c"](0) == approx([np.exp(3)] * 3, rel=1e-4)


def test_one_start_and_one_infusion_for_all_draws():
    """The level is linear in the two choices, so the normal equations give the least mean error."""
    clearances = (0.1, 0.2, 0.3)
    p = tr.Problem(10)
    c = p.state("c", bounds=(0, 100))
    u = p.control("u", bounds=(0, 5), grid=tr.PiecewiseConstant(pieces=1))
    p.dynamics(c=u - p.parameter("k", 0.1) * c)
    p.minimize(p.integral((c - 1) ** 2))
    parts = [lambda t, k: np.exp(-k * t), lambda t, k: -np.expm1(-k * t) / k, lambda t, k: 1.0]

    def mean(f, g):
        return np.mean([quad(lambda t, k: f(t, k) * g(t, k), 0, 10, (k,))[0] for k in clearances])

    G = np.array([[mean(f, g) for g in parts] for f in parts])
    best = np.linalg.solve(G[:2, :2], G[:2, 2])
    s = solved(tr.ensemble(p, [{"k": k} for k in clearances]), G[2, 2] - G[2, :2] @ best)
    assert s["c"](0) == approx([best[0]] * 3, rel=1e-3)


def test_a_control_keeps_the_tightest_of_each_bound_over_the_draws():
    p = tr.Problem(1)
    k = p.parameter("k", 1)
    x, u = p.state("x", initial=0), p.control("u", bounds=([-k, -3], [5, 2 * k]), size=2)
    p.dynamics(x=u[0] - u[1])
    p.minimize(p.final(x))  # so the first is as low as it may be, and the second as high
    solution = tr.solve(tr.ensemble(p, [{"k": 2}, {"k": 1.5}, {"k": 4}]))
    assert solution.cost == approx(-1.5 - 3, rel=1e-6)
