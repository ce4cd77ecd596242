"""Differential evolution."""

import signal

import numpy as np
import pytest
from models import line, mass, sir
from pytest import approx

import transcribe as tr
from transcribe.kernels import machine
from transcribe.problems import lockdown

MONTHLY = tr.PiecewiseConstant(every=30)
QUICK = {"population": 40, "generations": 300}


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(5))
def test_the_flagship_raw_and_polished(seed):
    polished = tr.solve(lockdown(), tr.Evolution(seed=seed, polish=True), grid=MONTHLY)
    assert (polished.raw.status, polished.status) == ("feasible", "optimal")
    assert polished.raw.certificate.ok
    assert polished.raw.cost == approx(0.02131020, rel=5e-3)
    assert polished.cost == approx(0.02131020, rel=1e-5)


@pytest.mark.slow
def test_the_authors_policy_is_beaten_within_their_budget():
    results = [tr.solve(lockdown("code"), tr.Evolution(seed=seed)) for seed in range(5)]
    assert max(each.stats.evaluations for each in results) <= 720 * 3000
    assert np.median([each.cost for each in results]) <= 5.830151e-4


@pytest.mark.parametrize("strategy", ["adaptive", "paper"])
def test_end_equalities(strategy):
    problem = mass(bounds=(-10, 10), grid=tr.PiecewiseConstant(pieces=4))
    solution = tr.solve(problem, tr.Evolution(strategy, population=40, generations=600))
    assert solution.cost == approx(6.4, rel=1e-3)
    assert solution.history["generation"].iloc[-1] == solution.stats.iterations


def test_the_papers_population_is_four_times_the_unknowns():
    solution = tr.solve(sir(cap=0.15), tr.Evolution("paper", generations=3), strict=False)
    assert solution.history["evaluations"].tolist() == [160, 240, 320]


def test_threads_do_not_change_the_result():
    costs = [
        tr.solve(
            sir(cap=0.1), tr.Evolution(seed=seed, threads=n, population=203, generations=40)
        ).cost
        for seed, n in ((1, 1), (1, 2), (1, 5), (2, 1))
    ]
    assert costs[0] == costs[1] == costs[2] != costs[3]


def test_the_interpreter_gives_the_same_result(monkeypatch):
    how = tr.Evolution(population=12, generations=10, pieces=3)
    native = tr.solve(sir(cap=0.12), how).cost
    monkeypatch.setattr(machine, "_host", lambda: open(""))  # noqa: SIM115
    assert tr.solve(sir(cap=0.12), how).cost == approx(native, rel=1e-9)


@pytest.mark.parametrize("seed", [0, 1, 7])
@pytest.mark.slow
def test_free_time_and_free_breaks(seed):
    p = tr.Problem(tr.FreeTime(0.1, 5))
    p.state("x", 1, 0)
    grid = tr.PiecewiseConstant(pieces=2, free_breaks=True, min_length=0.2)
    p.dynamics(x=p.state("v", 0, 0), v=p.control("u", bounds=(-1, 1), grid=grid))
    p.minimize(p.tf)
    assert tr.solve(p, tr.Evolution(seed=seed)).policy.breaks == approx([0, 1, 2], abs=2e-3)


def test_a_signal_and_a_calendar_in_free_time():
    p = tr.Problem(tr.FreeTime(0.1, 6))
    p.state("x", initial=0, final=7)
    limit = p.signal("limit", [0, 1, 2, 5], [1, 2, 3, 0.5], interpolation="step")
    p.dynamics(x=limit * p.control("u", bounds=(0, 1), grid=tr.PiecewiseConstant(every=1.5)))
    p.minimize(p.tf)
    assert tr.solve(p, tr.Evolution(**QUICK)).cost == approx(10 / 3, rel=1e-3)


def test_a_variable_a_free_start_and_a_measure_in_a_formula():
    p = tr.Problem(1)
    x, k = p.state("x", bounds=(-3, 3)), p.variable("k", bounds=(-2, 2))
    p.dynamics(x=k)
    p.maximize(5 - p.integral((x - p.final(x) + 1 - p.t) ** 2) - (p.initial(x) - 0.5) ** 2)
    solution = tr.solve(p, tr.Evolution(**QUICK))
    assert (solution.cost, solution.variables["k"], solution["x"](0)) == approx((5, 1, 0.5), 1e-3)


def test_a_candidate_that_blows_up_loses():
    p = tr.Problem(1)
    x, u = p.state("x", initial=1), p.control("u", (-1, 20), tr.PiecewiseConstant(pieces=2))
    p.dynamics(x=u * x**2)
    p.minimize(p.integral(tr.sqrt(u) ** 2) + (p.final(x) - 2) ** 2)
    assert tr.solve(p, tr.Evolution(**QUICK)).cost == approx(tr.solve(p).cost, rel=1e-4)


@pytest.mark.slow
def test_what_it_cannot_search():
    with pytest.raises(tr.ModelError, match="bound on control 'u'"):
        tr.solve(mass(), "evolution")
    p, _, _ = line(tr.FreeTime(1, None), initial=None, bounds=(0, 1))
    with pytest.raises(tr.ModelError, match="the final time, the free initial value of 'x'"):
        tr.solve(p, "evolution")
    with pytest.raises(tr.SolveError, match="beds is broken"):
        tr.solve(sir(most=0.25, cap=0.05), tr.Evolution(**QUICK))


def test_the_time_limit_keeps_the_best():
    solution = tr.solve(
        sir(cap=0.1), tr.Evolution("paper", generations=10**8), time_limit=1, strict=False
    )
    assert "stopped by the time limit" in solution.message
    assert len(solution.history)


def test_ctrl_c_keeps_the_best():
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt) as caught:
            tr.solve(
                sir(cap=0.2), "evolution", progress=lambda _: signal.raise_signal(signal.SIGINT)
            )
    finally:
        signal.signal(signal.SIGINT, before)
    assert caught.value.solution.certificate.ok
