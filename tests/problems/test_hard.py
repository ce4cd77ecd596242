"""Problems with many optima, singular arcs or sharp fronts, with default settings."""

import itertools
import re
from types import SimpleNamespace

import numpy as np
import outbreaks
import pytest
from hard import HARD
from held_out import HELD_OUT
from pytest import approx
from scipy.integrate import solve_ivp

import transcribe as tr

QUICK = {"luus_singular", "glider_in_open_time", "coulomb_friction", 2, 4}


def marked(keys):
    return [pytest.param(key, marks=[pytest.mark.slow] * (key not in QUICK)) for key in keys]


@pytest.mark.parametrize("name", marked(name for name in HARD if name != "two_trailers"))
def test_published(name):
    build, low, high = HARD[name]
    solution = tr.solve(build(), time_limit=600)
    assert solution.status == "optimal", solution.message
    assert low <= solution.cost <= high


@pytest.mark.slow
@pytest.mark.parametrize(
    ("contact", "recovery", "cap", "seed", "end", "most"),
    [
        (1, 0.3, 0.25, 0.01, 100, None),
        (1, 0.3, 0.2, 0.001, 100, None),
        (0.5, 0.2, 0.05, 0.01, 200, None),
        (0.25, 0.1, 0.03, 1e-4, 365, None),
        (0.25, 0.1, 0.03, 1e-4, 365, 1.25),
    ],
)
def test_an_epidemic_that_the_idle_control_would_end(contact, recovery, cap, seed, end, most):
    """The cost is Miclo, Spiro and Weibull's closed form, within any gap that is stated."""
    p = tr.Problem(end)
    x, y = p.state("x", initial=1 - seed), p.state("y", initial=seed)
    b = p.control("b", bounds=(0, most))
    p.dynamics(x=-b * x * y, y=b * x * y - recovery * y)
    p.subject_to(y <= cap)
    p.minimize(p.integral(tr.maximum(contact - b, 0)))
    solution, herd = tr.solve(p, time_limit=600), recovery / contact
    best = (1 - cap - herd - herd * np.log((1 - seed) / herd)) / (herd * cap)
    stated = re.search(r"gain from more is (\S+) %", solution.message)
    assert solution.status == "optimal"
    assert -1e-5 < solution.cost / best - 1 < 1e-5 + (float(stated[1]) / 100 if stated else 0)


@pytest.mark.slow
def test_two_trailers():
    """Its ends lie on bounds that the true dynamics can approach, but never reach."""
    build, low, high = HARD["two_trailers"]
    solution = tr.solve(build(), time_limit=60, strict=False)
    if solution.status == "limit":
        assert not solution.certificate.ok
        pytest.xfail("It is feasible only within the tolerance, and is not solved.")
    assert solution.status == "optimal", solution.message
    assert low <= solution.cost <= high


@pytest.mark.parametrize("name", marked(HELD_OUT))
def test_cutest(name):
    build, cost, rtol = HELD_OUT[name]
    solution = tr.solve(build())
    assert (solution.status, solution.cost) == ("optimal", approx(cost, rel=rtol))


def by_scipy(case, solution):
    """The cost of a policy, and the most beds and doses that it uses."""
    y, beds = np.r_[outbreaks.start(case), 0], 0
    for a, b in itertools.pairwise(solution.policy.breaks):
        inner = a + (b - a) * np.array([0.25, 0.75])
        ends = [solution[name](inner) if name in solution.policy else [0, 0] for name in "uv"]

        def rates(t, y, inner=inner, ends=ends):
            share = (t - inner[0]) / (inner[1] - inner[0])
            return outbreaks.rates(case, t, y[:-1], *(u + (v - u) * share for u, v in ends))

        atol = np.r_[1e-14 * case.N, 1e-100, 1e-100, np.full(3, 1e-14 * case.N), 1e-12]
        run = solve_ivp(rates, (a, b), y, "DOP853", rtol=1e-11, atol=atol, dense_output=True)
        y, beds = run.y[:, -1], max(beds, run.sol(np.linspace(a, b, 200))[3].max())
    return y[-1], beds, y[5]


@pytest.mark.parametrize("index", marked(range(len(outbreaks.RECORDED))))
def test_outbreak(index):
    case = outbreaks.RECORDED[index]
    solution = tr.solve(outbreaks.outbreak(case))
    cost, beds, doses = by_scipy(case, solution)
    assert (solution.status, solution.cost) == ("optimal", approx(cost, rel=1e-6))
    assert cost <= case.best * (1 + outbreaks.NEAR_BEST)
    assert beds <= case.beds * (1 + 1e-6)
    assert doses <= case.stock * case.N * (1 + 1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("index", [0, 13, 15])
def test_rounding_does_not_choose_the_optimum(index):
    """Another size of population is the same problem in other last digits."""
    case = outbreaks.RECORDED[index]
    other = SimpleNamespace(**vars(case) | {"N": case.N * 3, "beds": case.beds * 3})
    costs = [tr.solve(outbreaks.outbreak(each)).cost for each in (case, other)]
    assert costs[0] == approx(costs[1], rel=outbreaks.NEAR_BEST)


@pytest.mark.slow
def test_a_control_that_chatters_is_returned_with_what_more_pieces_could_gain():
    solution = tr.solve(outbreaks.outbreak(outbreaks.RECORDED[0]))
    assert "chatters" in solution.message
    assert 1e-6 < solution.stats.gap < 2e-3
    assert solution.stats.steps < 3000


@pytest.mark.slow
def test_negative_curvature_from_any_start_opens_the_staged_search():
    """The first start meets none, and ends at 79.138."""
    case = SimpleNamespace(**vars(outbreaks.drawn(2454)) | {"power": 1, "seed": 3e-4})
    cost, beds, _ = by_scipy(case, tr.solve(outbreaks.outbreak(case)))
    assert cost < 78
    assert beds <= case.beds * (1 + 1e-6)


def test_an_outbreak_that_needs_no_lockdown_costs_nothing_on_a_small_mesh():
    solution = tr.solve(outbreaks.outbreak(outbreaks.drawn(109)))
    assert (solution.status, solution.cost) == ("optimal", approx(0, abs=1e-12))
    assert solution.stats.steps < 2000
