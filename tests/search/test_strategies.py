"""The table of strategies, and what ``stats.tried`` says of it."""

import time
from pathlib import Path

import nonconvex
import numpy as np
import pytest
from literature import LITERATURE
from models import mass
from pytest import approx

import transcribe as tr
from transcribe.problems import classics, vaccination
from transcribe.search import portfolio
from transcribe.search.strategies import STRATEGIES, Strategy

NAMES = [row.run.__name__ for row in STRATEGIES]


def chosen(solution):
    """The strategy that gave a solution, whose list must also add up and keep the table's order."""
    tried = solution.stats.tried
    assert sum(each.iterations for each in tried) == solution.stats.iterations
    assert [each.strategy for each in tried] == [n for n in NAMES if n in str(tried)]
    (name,) = (each.strategy for each in tried if each.chosen)
    return name


@pytest.mark.parametrize(
    ("family", "seed", "strategy"),
    [
        (nonconvex.overflow, 0, "relaxed_rates"),
        (nonconvex.few_changes, 0, "fixed_breaks"),
        (nonconvex.other_weights, 15, "cautious_start"),
        (nonconvex.narrow_wall, 0, "finer_first_mesh"),
    ],
)
@pytest.mark.slow
def test_each_kind_of_problem_is_solved_by_its_strategy(family, seed, strategy):
    problem, options = nonconvex.drawn(family, seed)
    solution = tr.solve(problem, **options)
    assert (solution.status, chosen(solution)) == ("optimal", strategy)


def test_a_second_start_finds_the_better_optimum_of_a_reactor(monkeypatch):
    solution = tr.solve(classics.luus_cstr())
    assert (solution.cost, chosen(solution)) == (approx(0.1330957, rel=1e-5), "second_start")
    rows = [row for row in STRATEGIES if row.run.__name__ != "second_start"]
    monkeypatch.setattr(portfolio, "STRATEGIES", rows)
    assert tr.solve(classics.luus_cstr()).cost == approx(0.244434, rel=1e-5)


def test_the_message_says_if_starts_ended_at_different_optima():
    """The reactor's are 0.1331 and 0.2444."""
    assert "2 different optima, up to 84 % apart" in tr.solve(classics.luus_cstr()).message
    assert "different optima" not in tr.solve(classics.vanderpol()).message


def test_the_search_stops_at_an_optimum_and_at_evidence_that_there_is_none():
    assert [each.strategy for each in tr.solve(vaccination()).stats.tried] == ["first_start"]
    solution = tr.solve(mass(bounds=(-1, 1)), strict=False)
    assert (solution.status, chosen(solution)) == ("infeasible", "least_violation")
    assert solution.stats.tried[-1].strategy == "least_violation"


def test_easy_problems_are_spared_the_strategies_for_hard_ones():
    """A linear cost that shows no negative curvature; and a curved limit on the controls alone."""
    for problem in (vaccination("bed-nat90-4400"), classics.orbit_raising()):
        tried = {each.strategy for each in tr.solve(problem).stats.tried}
        assert tried <= {"first_start", "cautious_start"}


def test_straight_lines_to_the_end_values_are_no_sign_that_a_constant_policy_meets_them():
    """IPOPT fails from those lines here, and each constant policy is slow to simulate."""
    tried = {each.strategy for each in tr.solve(classics.shuttle_reentry()).stats.tried}
    assert "cheapest_constant" not in tried


@pytest.mark.slow
def test_a_start_that_already_grows_is_not_replaced_by_a_constant_policy():
    """IPOPT stalls on this fermenter from any constant feed."""
    tried = {each.strategy for each in tr.solve(LITERATURE["ethanol"][0]()).stats.tried}
    assert "cheapest_constant" not in tried


def test_a_new_strategy_is_a_function_and_a_row(monkeypatch):
    def own_start(search, iterations):
        yield search.solve(search.first, iterations)

    rows = (Strategy(own_start, lambda search: True, 50), *STRATEGIES)
    monkeypatch.setattr(portfolio, "STRATEGIES", rows)
    solution = tr.solve(mass())
    assert solution.cost == approx(6)
    assert [(each.strategy, each.chosen) for each in solution.stats.tried] == [("own_start", True)]


def test_what_was_tried_by_evolution_by_a_simulation_and_in_an_older_file():
    problem = mass(bounds=(-10, 10))
    found = tr.solve(problem, tr.Evolution(population=20, generations=50, pieces=2, polish=True))
    assert [each.strategy for each in found.raw.stats.tried] == ["evolution"]
    assert chosen(found) == "first_start"
    assert tr.simulate(problem, found).stats.tried == ()
    assert tr.load(Path(__file__).parents[1] / "frozen" / "solution-v1.trs").stats.tried == ()


def test_the_time_limit_never_returns_a_policy_of_a_rewritten_problem():
    """The first programme has 96 fixed pieces, and the time runs out while it is being solved."""
    problem = mass(bounds=(-10, 10), grid=tr.PiecewiseConstant(pieces=3, free_breaks=True))
    solution = tr.solve(problem, time_limit=2, strict=False, progress=lambda _: time.sleep(2))
    assert solution.status == "limit"
    assert len(np.unique(solution["u"](np.linspace(0, 1, 500)))) <= 3
    assert len(solution.policy.breaks) <= 4
