"""Controls with levels. Enumeration tries every schedule; CasADi is a plain RK4 programme."""

import datetime
import itertools
import math

import numpy as np
import pytest
from pieces import CERTIFIED, held_values, on_levels, resimulate
from pytest import approx

import transcribe as tr


def test_pump_on_or_off():
    """Closed form: hour k costs k + 1.5, so pump first; 13.5 units take 14 whole hours."""
    p = tr.Problem(40)
    need = p.parameter("need", 13.5)
    x = p.state("x", initial=0)
    u = p.control("u", levels=[0, 1], grid=tr.PiecewiseConstant(every=1))
    p.dynamics(x=u)
    p.subject_to(p.final(x) >= need, name="need")
    p.minimize(p.integral((1 + p.t) * u))

    solution = tr.solve(p)
    assert solution.status in CERTIFIED
    assert held_values(solution, "u", range(41)) == approx([1] * 14 + [0] * 26, abs=1e-9)
    assert solution.cost == approx(112, rel=1e-6)
    assert solution.bound == approx(104.75, rel=1e-4)

    whole = tr.solve(p, values={"need": 14})
    assert whole.cost == approx(112, rel=1e-6)
    assert whole.bound == approx(112, rel=1e-4)
    assert whole.status == "optimal"


def test_fortnightly_tiers_under_a_bed_limit():
    """Enumeration of 4^10; the next best is 18.392. CasADi's bound, rounded, overflows by 32 %."""
    p = tr.Problem(140)
    S, I = p.state("S", initial=0.995), p.state("I", initial=0.005)
    u = p.control("u", levels=[0, 0.2, 0.4, 0.6], grid=tr.PiecewiseConstant(every=14))
    new = (1 - u) * 0.3 * S * I
    p.dynamics(S=-new, I=new - I / 8)
    p.subject_to(I <= 0.06, name="beds")
    p.minimize(p.integral(u**2 + I))

    solution = tr.solve(p)
    assert solution.status in CERTIFIED
    assert solution.cost == approx(18.132248, rel=1e-4)
    tiers = held_values(solution, "u", range(0, 141, 14))
    assert tiers == approx([0, 0.6, 0.4, 0.4, 0.4, 0.2, 0, 0, 0, 0], abs=1e-9)
    assert solution.bound == approx(14.59616, rel=1e-4)


def test_three_weeks_in_a_tier():
    """Enumeration. The first run is one week; were that barred, 24.619. A 14-day dwell, 19.975."""
    p = tr.Problem(140)
    S, E, I = p.state("S", initial=0.99), p.state("E", initial=0.006), p.state("I", initial=0.004)
    u = p.control("u", levels=[0, 0.35, 0.7], grid=tr.PiecewiseConstant(every=7), min_dwell=21)
    new = (1 - u) * 0.45 * S * I
    p.dynamics(S=-new, E=new - E / 4, I=E / 4 - I / 6)
    p.subject_to(I <= 0.045, name="beds")
    p.minimize(p.integral(u**2 + I))

    solution = tr.solve(p)
    assert solution.status in CERTIFIED
    assert solution.cost == approx(23.154487, rel=1e-4)
    tiers = held_values(solution, "u", range(0, 141, 7))
    assert tiers == approx([0] + [0.35] * 3 + [0.7] * 3 + [0.35] * 7 + [0] * 6, abs=1e-9)
    assert solution.bound <= solution.cost


def test_three_changes_counting_the_first():
    """Enumeration; the next best is 40.3956. Were the first value free, 40.1967."""
    p = tr.Problem(126)
    S, I = p.state("S", initial=985_000), p.state("I", initial=15_000)
    H = p.state("H", initial=200)
    weekly = tr.PiecewiseConstant(every=7)
    u = p.control("u", levels=[0, 0.15, 0.3, 0.45, 0.6], grid=weekly, max_changes=3, initial=0)
    new = (1 - u) * 0.32 * S * I / 1e6
    p.dynamics(S=-new, I=new - I / 7, H=0.03 * I / 7 - H / 10)
    p.subject_to(H <= 1800, name="beds")
    p.minimize(p.integral(u**2 + H / 5000))

    solution = tr.solve(p)
    assert solution.status in CERTIFIED
    assert solution.cost == approx(40.376919, rel=1e-4)
    tiers = held_values(solution, "u", range(0, 127, 7))
    assert tiers == approx([0.6] * 8 + [0.45] * 7 + [0.15] * 3, abs=1e-9)


@pytest.mark.slow
def test_a_year_of_weekly_tiers():
    """Best known, by beam search. CasADi's bound, rounded, overflows by 83 %.

    The best known tiers, by index: 0012133313322232222222212121111101, and then 18 weeks of 0.
    """
    levels, start, best_known = [0, 0.2, 0.4, 0.65], [998_000, 1200, 800, 20], 43.512398

    def rates(t, y, u):
        S, E, I, H = y[:4]
        new = (1 - u) * 0.4 * S * I / 1e6
        return [-new, new - E / 4, E / 4 - I / 6, 0.02 * I / 6 - H / 10, u**2 + H / 20_000]

    p = tr.Problem(364)
    states = [p.state(name, initial=value) for name, value in zip("SEIH", start, strict=True)]
    u = p.control("u", levels=levels, grid=tr.PiecewiseConstant(every=7))
    dS, dE, dI, dH, running = rates(p.t, states, u)
    p.dynamics(S=dS, E=dE, I=dI, H=dH)
    p.subject_to(p["H"] <= 500, name="beds")
    p.minimize(p.integral(running))

    solution = tr.solve(p)
    assert solution.status in CERTIFIED
    weeks = range(0, 365, 7)
    tiers = held_values(solution, "u", weeks)
    assert on_levels(tiers, levels)
    true = resimulate(rates, [*start, 0], weeks, tiers)
    assert true[3].max() <= 500 * (1 + 1e-5)
    assert solution.cost == approx(true[4, -1], rel=1e-6)
    assert solution.cost <= 1.01 * best_known
    assert solution.status == "feasible" or solution.cost <= best_known * (1 + 1e-4)
    assert solution.bound == approx(39.47664, rel=1e-4)


@pytest.mark.slow
def test_tiers_with_continuous_vaccination():
    """A programme for v under each schedule of tiers that could win, then CasADi; next is 10.12."""
    p = tr.Problem(126)
    S, I = p.state("S", initial=0.99), p.state("I", initial=0.01)
    u = p.control("u", levels=[0, 0.25, 0.5], grid=tr.PiecewiseConstant(every=21))
    v = p.control("v", bounds=(0, 0.01), grid=tr.PiecewiseConstant(every=14))
    new = (1 - u) * 0.3 * S * I
    p.dynamics(S=-new - v * S, I=new - I / 8)
    p.subject_to(I <= 0.05, name="beds")
    p.minimize(p.integral(u**2 + 2000 * v**2))

    solution = tr.solve(p)
    assert solution.status in CERTIFIED
    assert solution.cost == approx(9.323851, rel=1e-4)
    tiers = held_values(solution, "u", range(0, 127, 21))
    assert tiers == approx([0.25, 0.5, 0.25, 0, 0, 0], abs=1e-9)
    assert solution.policy["v"](7) == approx(0.00543, rel=0.02)
    assert solution.bound == approx(7.51108, rel=1e-4)


def pump(horizon=8, need=3, **control):
    """Hour k costs k + 1.5 at full flow."""
    p = tr.Problem(horizon)
    x = p.state("x", initial=0)
    u = p.control("u", **{"levels": [0, 0.5, 1], "grid": tr.PiecewiseConstant(every=1)} | control)
    p.dynamics(x=u)
    p.subject_to(p.final(x) >= need, name="need")
    p.minimize(p.integral((1 + p.t) * u))
    return p


def hourly(*values):
    return {"u": lambda t: values[min(int(t), len(values) - 1)]}


@pytest.mark.parametrize(
    ("rules", "values", "broken", "value", "time"),
    [
        ({}, (1, 1, 0.9, 1, 0), "u.levels", 0.1, 2),
        ({"min_dwell": 2}, (1, 0.5, 0.5, 1, 0), "u.min_dwell", 1, 3),
        ({"min_dwell": 1.5}, (1, 1, 0, 1, 1, 0), "u.min_dwell", 1, 2),
        ({"max_changes": 2}, (1, 0, 1, 1, 0), "u.max_changes", 3, 4),
        ({"max_changes": 1, "initial": 0}, (1, 1, 1, 0), "u.max_changes", 2, 3),
        ({"max_step": 0.5}, (1, 1, 1, 0), "u.max_step", 1, 3),
    ],
)
def test_a_schedule_that_breaks_a_rule_fails_simulate(rules, values, broken, value, time):
    found = tr.simulate(pump(**rules), hourly(*values))
    assert found.status == "infeasible"
    assert [name for name, check in found.certificate.items() if not check.ok] == [broken]
    assert (found.certificate[broken].value, found.certificate[broken].time) == approx(
        (value, time)
    )


def test_the_first_and_the_last_run_may_be_short_and_a_curve_is_on_no_levels():
    p = pump(min_dwell=3, initial=0)
    assert tr.simulate(p, hourly(1, 0.5, 0.5, 0.5, 1, 1, 1, 0)).status == "feasible"
    assert not tr.simulate(p, {"u": lambda t: 1 - t / 8}).certificate["u.levels"].ok


def test_a_schedule_has_a_bound_and_says_why_it_has_no_prices():
    found = tr.solve(pump(need=2.75))
    assert (found.status, found.cost) == ("optimal", approx(7.5))
    assert found.bound == approx(1.5 + 2.5 + 0.75 * 3.5, rel=1e-5)
    assert "best of all 6,561" in found.message
    assert (found.shadow_prices, found.sensitivities) == ({}, {})
    assert "With levels relaxed" in str(found)
    assert "no small change leads to another" in str(found)
    with pytest.raises(tr.ModelError, match="no small change"):
        found.costate("x")
    assert tr.solve(pump(levels=None, bounds=(0, 1))).bound is None


def test_the_bound_of_a_maximum_lies_above_it():
    p = tr.Problem(4)
    x, u = p.state("x", initial=0), p.control("u", levels=[0, 1], grid=tr.PiecewiseConstant(1))
    p.dynamics(x=u)
    p.subject_to(x <= 2.5)
    p.maximize(p.final(x))
    found = tr.solve(p)
    assert (found.cost, found.bound) == approx((2, 2.5), rel=1e-5)


def test_levels_that_cannot_meet_what_their_range_can():
    p = pump(levels=[0, 1], need=0)
    p.subject_to(p.final(p["x"]) == 2.4, name="exactly")
    with pytest.raises(tr.Infeasible, match="relaxed to their range, a policy exists") as error:
        tr.solve(p)
    assert error.value.diagnosis.relaxations == {"exactly": approx(0.4)}


def test_an_initial_value_from_which_no_level_can_be_reached():
    found = tr.solve(pump(levels=[0, 1], need=0, initial=0.5, max_step=0.2), strict=False)
    assert found.status == "infeasible"


def test_the_quickest_way_with_a_free_final_time():
    """Up for 3 and down for 3 goes 9; in 5 and a part of the sixth, braking is not done."""
    p = tr.Problem(tr.FreeTime(4, 8))
    x, v = p.state("x", initial=0), p.state("v", initial=0)
    p.dynamics(x=v, v=p.control("u", levels=[-1, 0, 1], grid=tr.PiecewiseConstant(every=1)))
    p.subject_to(p.final(x) >= 8)
    p.subject_to(p.final(v) <= 0)
    p.minimize(p.tf)
    found = tr.solve(p)
    assert found.cost == approx(6, rel=1e-5)
    assert held_values(found, "u", range(7)) == approx([1, 1, 1, -1, -1, -1])


@pytest.mark.slow
def test_a_free_end_that_passes_windows_leaves_the_best_schedule_open():
    p = tr.Problem(tr.FreeTime(0.5, 4, guess=3.99))
    x = p.state("x", initial=0)
    u = p.control("u", levels=[0, 1], grid=tr.PiecewiseConstant(pieces=10), max_changes=2)
    p.dynamics(x=u)
    p.subject_to(p.final(x) >= 0.4833)
    price = 1 + 0.535 * np.sin(6.634 * p.t / p.tf + 2.234)
    windows = (None, 0.055), (0.055, 0.176), (0.176, None)
    p.minimize(sum(p.integral(price * u**2 + 0.5636, during=window) for window in windows))
    # A schedule that is on in k tenths ends at 4.833 / k, or as early as it may.
    tenths = 0.1 - 0.535 / 6.634 * np.diff(np.cos(6.634 * np.linspace(0, 1, 11) + 2.234))
    every = np.array(list(itertools.product([0, 1], repeat=10)))[1:]
    every = every[np.count_nonzero(np.diff(every), axis=1) <= 2]
    best = (np.maximum(4.833 / every.sum(axis=1), 0.5) * (every @ tenths + 0.5636)).min()
    found = tr.solve(p, "collocation")
    assert found.status == "feasible" or found.cost == approx(best, rel=1e-5)
    assert best * (1 - 1e-5) < found.cost < 1.02 * best


def test_a_level_that_switches_at_an_optimised_time():
    p = pump(levels=[0, 1], need=2.7, grid=tr.PiecewiseConstant(pieces=2, free_breaks=True))
    assert tr.solve(p).cost == approx(2.7 + 2.7**2 / 2, rel=1e-5)


def test_two_controls_on_different_grids_with_a_peak_and_a_variation():
    """Against all schedules, scored by the closed form of x' = a + b - x."""
    p = tr.Problem(6)
    x = p.state("x", initial=0)
    a = p.control("a", levels=[0, 1, 2], grid=tr.PiecewiseConstant(every=2))
    b = p.control("b", levels=[-0.5, 0.5], grid=tr.PiecewiseConstant(every=1), initial=0.5)
    p.dynamics(x=a + b - x)
    p.subject_to(x >= 0.8, during=(3, 5))
    p.minimize(2 * p.peak(x) + 0.1 * p.variation(b) + 0.1 * p.integral(a**2) - p.at(4, x))

    def cost(first, second):
        x = [0]
        for total in np.repeat(first, 2) + second:
            x.append(total + (x[-1] - total) / math.e)
        changes = abs(np.diff([0.5, *second])).sum()
        own = 2 * max(x) + 0.1 * changes + 0.2 * np.square(first).sum() - x[4]
        return own if min(x[3:6]) >= 0.8 else math.inf

    every = itertools.product([0, 1, 2], repeat=3), itertools.product([-0.5, 0.5], repeat=6)
    found = tr.solve(p)
    assert found.status == "optimal"
    assert found.cost == approx(min(itertools.starmap(cost, itertools.product(*every))), rel=1e-7)


def test_many_elements_are_searched_a_group_at_a_time():
    """Five pumps that share nothing; each does best to pump first."""
    p = tr.Problem(8)
    x = p.state("x", initial=0, size=5)
    u = p.control("u", levels=[0, 0.5, 1], grid=tr.PiecewiseConstant(every=1), size=5)
    p.dynamics(x=u)
    p.subject_to(p.final(x) >= np.array([0.7, 1.2, 2, 2.2, 3.4]))
    p.minimize(p.integral((1 + p.t) * u.sum()))
    found = tr.solve(p)
    assert (found.status, found.cost) == ("feasible", approx(1.5 + 2.75 + 4 + 5.75 + 9.75))


def test_evolution_keeps_the_rules_and_agrees():
    p = pump(12, 4.2, min_dwell=3, max_changes=3, initial=0, max_step=0.5)
    evolved = tr.solve(p, tr.Evolution(polish=False))
    assert evolved.status == "feasible"
    assert evolved.cost == approx(tr.solve(p).cost, rel=1e-9)


def test_a_dwell_in_days_and_a_sweep_over_the_number_of_changes():
    p = tr.Problem(("2021-01-04", "2021-02-15"))
    x, most = p.state("x", initial=0), p.parameter("most", 2)
    rules = {"min_dwell": datetime.timedelta(days=10), "max_changes": most, "initial": 0}
    u = p.control("u", levels=[0, 1], grid=tr.PiecewiseConstant(every=7), **rules)
    p.dynamics(x=u)
    p.subject_to(p.final(x) >= 7)
    p.minimize(p.integral(u * (1 + (p.t - 17.5) ** 2 / 1000)))
    table = tr.sweep(p, [{"most": k} for k in range(3)], workers=1)
    assert table["status"].tolist() == ["infeasible", "optimal", "optimal"]
    # The third week is the cheapest, but to end it takes a second; so the first or last is best.
    last, first = 7 + (24.5**3 - 17.5**3) / 3000, 7 + (17.5**3 - 10.5**3) / 3000
    assert table["cost"].tolist()[1:] == approx([last, first])
    assert table["bound"][2] == approx(7 + 2 * 3.5**3 / 3000, rel=1e-5)


@pytest.mark.slow
def test_out_of_time_gives_a_schedule_or_nothing():
    for limit in (0.05, 0.3, 1.0):
        found = tr.solve(pump(400, 133.3, min_dwell=3), time_limit=limit, strict=False)
        assert found.status in ("limit", *CERTIFIED)
        assert found.status == "limit" or on_levels(
            held_values(found, "u", range(401)), [0, 0.5, 1]
        )
