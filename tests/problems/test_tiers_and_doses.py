"""Lockdown in tiers, and two doses of two vaccines, against their equations written for SciPy."""

from itertools import pairwise
from types import SimpleNamespace

import independent
import numpy as np
import pytest
from pytest import approx
from scipy.integrate import solve_ivp

import transcribe as tr
from transcribe.epidemic import Compartments
from transcribe.problems import lockdown, vaccination_by_age

CONTROLS = ("u1_A", "u2_A", "u1_B", "u2_B")


def score_tiers(solution):
    """The cost, the doses and the peak of the beds."""
    c, policy = SimpleNamespace(**solution.values), solution.policy
    place = {name: i for i, name in enumerate(policy)}

    def rates(_, x, u):
        controls = (u[place["tier"]] - 1) * c.delta_L, u[place["u_V"]]
        flow, cost, _ = independent.lockdown_rates(x[:-1], controls, c)
        return [*flow, cost]

    first = [solution[name](0) for name in independent.LOCKDOWN]
    last, pieces = independent.integrate(rates, [*first, 0], policy)
    return last[-1], last[-3], independent.peak(lambda x: x[5], pieces)


def test_a_tier_is_a_multiple_of_the_base_rate_of_release():
    run = tr.simulate(lockdown("tiers"), {"tier": 0.5, "u_V": 0}, values={"delta_L": 0.02})
    same = tr.simulate(lockdown(delta_L=0.02), {"u_L": -0.01, "u_V": 0})
    assert run.cost == approx(same.cost, rel=1e-6)
    with pytest.raises(tr.ModelError, match="needs levels"):
        lockdown(min_dwell=28)


@pytest.mark.slow
def test_the_tiers_keep_their_rules_and_cost_little():
    solution = tr.solve(lockdown("tiers"))
    assert solution.status in ("optimal", "feasible")
    tiers = solution["tier"](np.arange(7, 360, 14))
    assert set(tiers) <= {0.25, 0.5, 1}
    assert solution["tier"](np.arange(360)).tolist() == tiers.repeat(14)[:360].tolist()
    assert 14 * np.diff(np.flatnonzero(np.diff(tiers))).min() >= 28
    cost, doses, beds = score_tiers(solution)
    assert [solution.cost, doses] == approx([cost, 0.2], rel=1e-6)
    assert beds <= solution.values["B"] * (1 + 1e-6)
    relaxed = tr.solve(lockdown(every=14, u_L=(-0.75 / 90, 0)))
    assert solution.bound == approx(relaxed.cost, rel=1e-4)
    assert solution.bound < solution.cost < 1.05 * solution.bound


def resimulated(solution, groups):
    """The years lost, and each vaccine's doses by the end of each period, with three stages."""
    c, age = SimpleNamespace(**solution.values), (np.arange(groups) + 0.5) * 80 / groups
    share = (weights := 1 / (1 + np.exp((age - 58) / 12))) / weights.sum()
    apart, active = abs(age[:, None] - age), 0.5 + np.exp(-(((age - 22) / 25) ** 2))
    meetings = 3 * np.exp(-((apart / 6) ** 2)) + np.exp(-(((apart - 28) / 7) ** 2)) + 0.5
    meetings *= np.outer(active, active)
    meetings /= np.linalg.eigvals(meetings * share).real.max()
    symptoms = 0.1 + age / 200
    # For each vaccine, a chain: three stages of waiting, protected, three more, protected again.
    efficacies = [[0, c.first_A, c.second_A], [0, c.first_B, c.second_B]]
    risks = 1 - np.repeat(efficacies, [3, 4, 1], axis=1)[..., None]

    def rates(_, y, u):
        rows = y[:-3].reshape(-1, groups)
        (S, E, I, H), chains = rows[:4], rows[4:].reshape(2, 8, groups)
        force, speeds = c.beta * meetings @ I, np.full(chains.shape, 3 / c.onset)
        speeds[:, 3], speeds[:, 7] = u[:, 1], 0
        moving, first, infected = speeds * chains, u[:, 0] * S, risks * force * chains
        entering = np.concatenate([first[:, None], moving[:, :-1]], axis=1)
        lost = (86 - 0.95 * age) @ H * c.theta / c.stay + c.a_S * symptoms @ E / c.latent
        return np.r_[
            -force * S - first.sum(axis=0),
            force * S + infected.sum(axis=(0, 1)) - E / c.latent,
            E / c.latent - I / c.infectious,
            symptoms * 0.004 * np.exp(age / 22) * I / c.infectious - H / c.stay,
            (entering - moving - infected).ravel(),
            (first + moving[:, 3]).sum(axis=1),
            lost + c.effort * (u**2).sum(),
        ]

    y, doses = np.r_[np.outer([0.797, 1e-3, 2e-3], share).ravel(), np.zeros(17 * groups + 3)], []
    for a, b in pairwise(range(0, int(solution.tf) + 1, 14)):
        u = np.reshape([solution[name]((a + b) / 2) for name in CONTROLS], (2, 2, groups))
        y = solve_ivp(rates, (a, b), y, "DOP853", args=(u,), rtol=1e-10, atol=1e-14).y[:, -1]
        doses.append(y[-3:-1])
    return y[-1], np.array(doses)


def everyone(solution, t):
    names = [
        *"SEIHRD",
        *(f"{kind}{dose}_{name}" for kind in "WV" for dose in "12" for name in "AB"),
    ]
    return sum(np.sum(solution[name](t)) for name in names)


def test_two_doses_at_fixed_rates():
    problem = vaccination_by_age("two-doses", groups=2, T=56)
    run = tr.simulate(problem, dict(zip(CONTROLS, (0.002, 0.03, [0.001, 0.02], 0.01), strict=True)))
    cost, doses = resimulated(run, 2)
    assert [run.cost, run["X_A"](56), run["X_B"](56)] == approx([cost, *doses[-1]], rel=1e-6)
    assert everyone(run, 56) == approx(1, rel=1e-9)
    assert Compartments(problem).R0() == approx(0.3 * 7, rel=1e-9)


@pytest.mark.slow
def test_an_exact_wait_protects_no_one_sooner():
    problem = vaccination_by_age("two-doses", groups=2, T=42, stages=None)
    run = tr.simulate(problem, dict.fromkeys(CONTROLS, 0.002))
    for name, day in (("V1_A", 14), ("V2_B", 28)):
        assert run[name](day - 0.1) == approx(0, abs=1e-12)
        assert (run[name](day + 2) > 1e-7).all()
    assert everyone(run, 42) == approx(1, rel=1e-9)


@pytest.mark.slow
def test_the_best_doses_keep_within_both_supplies():
    problem = vaccination_by_age("two-doses")
    solution = tr.solve(problem)
    assert solution.status == "optimal"
    cost, doses = resimulated(solution, 4)
    assert solution.cost == approx(cost, rel=1e-6)
    used = doses / np.outer(np.arange(14, 141, 14), [0.002, 0.004])
    assert used.max(axis=0) == approx(1, abs=1e-6)
    assert everyone(solution, 140) == approx(1, rel=1e-9)
    even = tr.simulate(problem, {"u1_A": 0.0025, "u1_B": 0.005, "u2_A": 0.005, "u2_B": 0.005})
    assert even.certificate.ok
    assert solution.cost < 0.8 * even.cost
