"""Both papers' problems, against the best known optima and an independent simulation."""

from types import SimpleNamespace

import independent
import numpy as np
import pytest
import references
from models import METHODS
from pytest import approx

import transcribe as tr
from transcribe.problems import lockdown, vaccination

VACCINATION = {
    "scn1": 74.49162e-5,
    "scn2-eff50": 4047.18389e-5,
    "scn2-eff70": 2386.30179e-5,
    "scn2-eff90": 1102.00986e-5,
    "scn3-vax180": 284.23882e-5,
    "scn3-vax365": 158.49572e-5,
    "scn3-vax730": 120.57745e-5,
    "scn4-nat90": 4806.05501e-5,
    "bed-nat90-4400": 4876.40244e-5,
}
FLAGSHIP = {4: 0.02085545, 7: 0.02086669, 30: 0.02131020}


def verify(solution, best, c, coverage, bounds, **how):
    assert solution.status == "optimal"
    assert solution.cost == approx(best, rel=1e-5)
    truth, N = independent.score(solution, c, **how), how.get("N", 1)
    assert solution.cost == approx(truth.cost, rel=1e-7)
    assert coverage[0] * (1 - 1e-6) <= truth.doses / N <= coverage[1] * (1 + 1e-6)
    assert truth.beds / N <= c["B"] * (1 + 1e-6)
    times = np.union1d(solution.policy.breaks, np.linspace(0, solution.tf, 5000))
    for name, (lower, upper) in bounds.items():
        values, slack = solution.policy[name](times), 1e-12 * (upper - lower)
        assert lower - slack <= values.min() <= values.max() <= upper + slack


def limits(c):
    if "u_min" in c:
        return (c["coverage"],) * 2, {"u": (c["u_min"], c["u_max"])}
    release, rate = c["delta_L"], c["lambda_V"]
    return (0.2, 0.2), {"u_L": (-release, 3 * release), "u_V": (-rate, 7 * rate)}


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("scenario", VACCINATION)
def test_vaccination(scenario, method):
    solution = tr.solve(vaccination(scenario), method)
    verify(solution, VACCINATION[scenario], solution.values, *limits(solution.values))


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("days", FLAGSHIP)
@pytest.mark.slow
def test_flagship(days, method):
    solution = tr.solve(lockdown(), method, grid=tr.PiecewiseConstant(every=days))
    verify(solution, FLAGSHIP[days], solution.values, *limits(solution.values))
    assert solution.policy.breaks.tolist() == [*range(0, 360, days), 360]


def afresh(ready, N):
    """The same model with plain numbers, an integral cost, and states that add up to N."""
    controls = ("u_L", "u_V") if "lockdown" in ready.name else ("u",)
    known = tr.simulate(ready, dict.fromkeys(controls, 0))
    c, (_, bounds) = SimpleNamespace(**known.values), limits(known.values)
    names = independent.LOCKDOWN if len(controls) == 2 else independent.VACCINATION
    model = independent.lockdown_rates if len(controls) == 2 else independent.vaccination_rates
    p = tr.Problem(known.tf)
    x = [p.state(name, initial=N * known[name](0)) for name in names]
    grid = tr.PiecewiseConstant(every=4) if len(controls) == 2 else tr.Free()
    rates, cost, beds = model(x, [p.control(k, bounds[k], grid) for k in controls], c, N)
    p.dynamics(dict(zip(names, rates, strict=True)))
    p.subject_to(p.final(x[-2]) == c.coverage * N)
    p.subject_to(beds <= c.B * N)
    p.minimize(p.integral(cost))
    return p, known.values


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    "scenario",
    [
        pytest.param("flagship", marks=pytest.mark.slow),
        "scn2-eff90",
        *(pytest.param(s, marks=pytest.mark.slow) for s in VACCINATION if s != "scn2-eff90"),
    ],
)
def test_typed_afresh_in_fractions_and_in_persons(scenario, method):
    ready = lockdown() if scenario == "flagship" else vaccination(scenario)
    best, policies = VACCINATION.get(scenario, FLAGSHIP[4]), []
    for N in (1, 26_446_435):
        problem, c = afresh(ready, N)
        solution = tr.solve(problem, method)
        verify(solution, N * best, c, *limits(c), N=N)
        policies.append(solution.policy)
    times = np.linspace(0.01, solution.tf - 0.01, 4000)
    for name, (lower, upper) in limits(c)[1].items():
        apart = abs(policies[0][name](times) - policies[1][name](times))
        assert apart.mean() < 1e-4 * (upper - lower)


RUNS = [r for m in ("vaccination", "lockdown") for r in references.runs(m) if r.get("best_known")]


@pytest.mark.slow
@pytest.mark.skipif(not RUNS, reason="the reference runs are not beside the checkout")
@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("run", RUNS, ids=[run["id"] for run in RUNS])
def test_every_feasible_reference_run(run, method):
    problem, grid = references.posed(run)
    solution, c = tr.solve(problem, method, grid=grid), run["parameters"]
    how = {"start": run["initial_state"]}
    if "switches" in run:
        coverage = (run["coverage"]["min"], run["coverage"]["max"]) if run["coverage"] else (0, 9)
        verify(
            solution, run["best_known"]["cost"], c, coverage, run["bounds"],
            switches=run["switches"], **how,
        )  # fmt: skip
    else:
        verify(solution, run["best_known"]["cost"], c, *limits(c), **how)


def test_shorter_pieces_approach_the_free_optimum():
    problem = vaccination()
    costs = [tr.solve(problem, grid=tr.PiecewiseConstant(pieces=n)).cost for n in (6, 24, 96, 384)]
    losses = np.array(costs) / VACCINATION["scn2-eff90"] - 1
    assert (losses > 0).all()
    assert (losses[1:] < losses[:-1] / 4).all()
    assert losses[-1] < 1e-5


def test_scenarios_that_are_the_same_problem():
    for a, b in (("scn4-nat180", "scn2-eff90"), ("scn4-nat365", "scn3-vax730")):
        assert tr.solve(vaccination(a)).cost == approx(VACCINATION[b], rel=1e-5)


def test_the_authors_settings():
    assert tr.solve(lockdown("code")).cost == approx(5.829541e-4, rel=1e-6)
    assert tr.solve(lockdown("table2", coverage=0.5)).cost == approx(0.00694437, rel=2e-6)


def test_baselines_without_control():
    assert tr.simulate(vaccination(), {"u": 0}).cost == approx(1272.72e-5, rel=1e-5)
    idle = tr.simulate(lockdown("code", cost="daly"), {"u_L": 0, "u_V": 0})
    assert idle.cost == approx(1.656288e-3, rel=1e-6)
    assert idle.certificate["coverage"].value == approx(0.205444, abs=1e-6)
    assert idle.status == "infeasible"
