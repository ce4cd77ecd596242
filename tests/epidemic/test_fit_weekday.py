"""An effect of the weekday."""

import numpy as np
import pandas as pd
import pytest
from fits import counts_of, density_of, misfits, ramp, slopes, steady
from pytest import approx
from scipy import stats

import transcribe as tr
from transcribe import epidemic as ep

WEEK = ["Mon", "Tue", "Wed", "Thu", "Fri", "Sat", "Sun"]
FACTORS = np.array([1.4, 1.2, 1.1, 1.1, 1.0, 0.7, 0.5])
#: From a Wednesday.
DATES = pd.date_range("2021-03-03", periods=31)


def factors(found, names=WEEK):
    return np.array([found[f"weekday[{day}]"] for day in names])


@pytest.mark.parametrize(("options", "begins"), [({}, 0), ({"first": 3.5}, 2.5)])
def test_the_likelihood_and_the_prior_are_scipys(options, begins):
    """Counts of one, two and three days in turn, at a rate that changes within each."""
    edges = np.r_[0, np.resize([1, 2, 3], 15).cumsum()]
    y = np.arange(15) * 4
    counts = counts_of(y, edges=(DATES[0] - pd.Timestamp(0)).days + edges, dated=True)
    density, named = density_of(ramp(weekday=True, **options), counts)

    def expected(z):
        at = named(z)
        days = at["a"] * (begins + np.arange(30) + 0.5) * factors(at)[DATES.day_of_week[:30]]
        log = stats.poisson.logpmf(y, np.add.reduceat(days, edges[:-1])).sum()
        return log + stats.dirichlet.logpdf(factors(at) / 7, [2] * 7)

    # Two points whose factors differ only in their order have the same sum before scaling.
    a = np.random.default_rng(0).normal(size=8)
    b = np.r_[0.3, a[:0:-1]]
    assert density(a, 0)[0] - density(b, 0)[0] == approx(expected(a) - expected(b), rel=1e-9)
    assert density(a)[1] == approx(slopes(density, a), rel=1e-6)


def test_days_without_reports():
    """The mode of a Dirichlet posterior is each weekday's count plus one, as a share."""
    week = np.array([300, 100, 100, 100, 100, 0, 0])
    found = steady(weekday=True).mode(np.tile(week, 4))
    assert found["a"] == approx(100, rel=1e-6)
    assert factors(found, range(7)) == approx(7 * (4 * week + 1) / 2807, rel=1e-5)


@pytest.mark.slow
def test_a_monday_with_its_weekend():
    days = pd.Series(1e5 * FACTORS[DATES.day_of_week] * (np.arange(31) + 0.5), DATES)
    totals = days.cumsum()[DATES.day_of_week < 5].round()
    counts = ep.Counts(np.diff(totals, prepend=0), totals.index, period="since")
    found = factors(ramp(weekday=True).mode(counts))
    assert found[[0, 5, 6]].sum() == approx(FACTORS[[0, 5, 6]].sum(), rel=1e-3)
    assert found[1:5] == approx(FACTORS[1:5], rel=1e-3)


@pytest.mark.slow
def test_noisy_counts_with_a_backlog_and_silent_sundays():
    dates, week = pd.date_range(DATES[0], periods=280), np.r_[1.9, FACTORS[1:6], 0]
    rng = np.random.default_rng(0)
    counts = rng.poisson(rng.gamma(50, 200 * week[dates.day_of_week] / 50))
    counts[0] = 200 * 10
    setup = steady(noise="negative_binomial", weekday=True, backlog=True, first=10)
    found = setup.mode(pd.Series(counts, dates))
    assert factors(found) == approx(week, rel=0.08, abs=1e-3)
    assert [found["a"], found["dispersion"]] == approx([200, 0.02], rel=0.2)


@pytest.mark.parametrize(
    ("counts", "message"),
    [
        (ep.Counts([70] * 9, period=7), "a week or more"),
        ([10] * 12, "do not for 5, 6"),
        (ep.Counts([9] * 20, pd.bdate_range("2021-03-01", periods=20)), "do not for Sat, Sun"),
        (
            # Days 0 to 2 and 3 to 6 of one week, and 1 to 4 of the next.
            counts_of(
                [5, 5, np.nan, 5, np.nan] * 2, edges=[0, 3, 7, 8, 12, 14, 17, 21, 22, 26, 28]
            ),
            "do not tell the weekdays apart",
        ),
    ],
)
def test_counts_that_cannot_show_it(counts, message):
    with pytest.raises(tr.ModelError, match=message):
        steady(weekday=True).mode(counts)


def test_switching_it_on():
    plain = steady()
    assert density_of(plain._with(weekday=True), [5] * 14)[0].size == 8
    assert density_of(plain, [5] * 14)[0].size == 1
    with pytest.raises(tr.ModelError, match="levels"):
        steady(cumulative=True)._with(weekday=True)
    with pytest.raises(tr.ModelError, match="True or False"):
        steady(weekday="Mon")
    p = tr.Problem(10)
    p.dynamics({p.state("C", 0): p.parameter("a", 1)})
    both = ep.Calibration(p, {"a": ep.Flat(1)}, {"x": "C", "y": "C"}, cumulative={"y": True})
    assert [each.weekday for each in both._with(weekday=True)._series] == [True, False]


def test_a_weekly_cycle_suggests_it():
    setup, rng = steady(), np.random.default_rng(0)
    assert "weekday=True (--weekday)" in misfits(setup, rng.poisson(100 * np.tile(FACTORS, 5)), 100)
    for means in (100 + 50 * np.sin(np.arange(60) / 2), 100 * FACTORS, np.full(28, 1e5)):
        text = misfits(setup, rng.poisson(means), 100)
        assert "does not describe" in text
        assert "weekday" not in text
