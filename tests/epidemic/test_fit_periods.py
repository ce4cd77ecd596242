"""Each count is fitted to the model over its own period."""

import warnings

import numpy as np
import pandas as pd
import pytest
from fits import counts_of, density_of, misfits, ramp, slopes, steady, told
from pytest import approx
from scipy import stats

import transcribe as tr
from transcribe import epidemic as ep

SUNDAYS, YEAR = pd.date_range("2021-01-17", periods=5, freq="7D"), ("2021-01-04", "2022-01-04")
WEEKS = 7 * np.arange(6)


@pytest.mark.parametrize(
    ("horizon", "options", "begins"),
    [(400, {}, 0), (YEAR, {}, 7), (400, {"first": 10}, 3), (YEAR, {"first": "2021-01-13"}, 2)],
)
def test_weekly_counts(horizon, options, begins):
    counts = ep.Counts(np.diff(3 * (begins + WEEKS) ** 2), SUNDAYS, ending=True)
    assert ramp(horizon, **options).mode(counts)["a"] == approx(6)


@pytest.mark.parametrize(
    ("horizon", "period", "first"), [(400, None, 1), (400, 7, 7), (YEAR, None, 14)]
)
def test_weekly_levels(horizon, period, first):
    counts = ep.Counts(3 * (first + WEEKS[:5]) ** 2, SUNDAYS, period=period, ending=True)
    assert ramp(horizon, cumulative=True).mode(counts)["a"] == approx(6)


def test_levels_on_the_first_of_each_month_keep_their_spacing():
    dates = pd.date_range("2021-01-01", periods=5, freq="MS")
    counts = ep.Counts(3 * (1 + (dates - dates[0]).days) ** 2, dates)
    assert ramp(cumulative=True).mode(counts)["a"] == approx(6)


@pytest.mark.slow
def test_counts_read_as_running_totals():
    nan = np.nan
    counts = counts_of([nan, 10, 10, nan, nan], totals=[40, 50, 60, nan, 100])
    with warnings.catch_warnings(action="ignore", category=ep.ConvergenceWarning):
        assert steady().mode(counts)["a"] == approx(10)
        assert steady(backlog=True).mode(counts)["a"] == approx(60 / 3)
        assert steady(cumulative=True).mode(counts)["a"] == approx(250 / (1 + 2 + 3 + 5))


def test_the_dispersion_is_that_of_the_commonest_length():
    edges, y = np.array([0, 3, 4, 5, 6, 13]), np.array([20, 4, 9, 2, 31])
    setup = steady(noise="negative_binomial", dispersion=ep.Flat(0.2))
    density, named = density_of(setup, counts_of(y, edges=edges))

    def expected(z):
        rate, dispersion = named(z).values()
        # A sum of independent days: their sizes add.
        return stats.nbinom.logpmf(
            y, np.diff(edges) / dispersion, 1 / (1 + dispersion * rate)
        ).sum()

    a, b = np.array([1.5, 1.0]), np.zeros(2)
    assert density(a, 0)[0] - density(b, 0)[0] == approx(expected(a) - expected(b), rel=1e-9)
    assert density(a)[1] == approx(slopes(density, a), rel=1e-6)


def test_mondays_with_their_weekends_raise_no_alarm():
    days = np.random.default_rng(0).negative_binomial(10, 0.1, 280)
    edges = np.flatnonzero(np.arange(281) % 7 < 5)
    counts = counts_of(np.diff(np.r_[0, days.cumsum()][edges]), edges=edges)
    found = steady(noise="negative_binomial").mode(counts)
    assert found == approx({"a": 90, "dispersion": 0.1}, rel=0.15)


def test_doubts_about_the_counts_are_warnings():
    weekly = ep.Counts([70] * 5, SUNDAYS)
    assert "last day of its period or the first" in told(steady(YEAR), weekly)
    assert not doubts(steady(), weekly)
    assert not doubts(steady(YEAR, first=7), weekly)
    workdays = ep.Counts([10] * 25, pd.bdate_range("2021-01-04", periods=25))
    assert "skip days" in doubts(steady(), workdays)[0]
    assert not doubts(steady(cumulative=True), workdays)


def doubts(setup, counts):
    return setup._observations(counts)[0].doubts


@pytest.mark.slow
def test_a_posterior_keeps_the_doubts_and_predicts_each_length():
    workdays = pd.bdate_range("2021-01-04", periods=25)
    with pytest.warns(ep.ConvergenceWarning) as caught:
        posterior = steady().sample(ep.Counts([10] * 25, workdays), chains=2, draws=20, tune=30)
    assert "skip days" in posterior.warnings[0] == str(caught[0].message)
    setup = steady(noise="negative_binomial", dispersion=ep.Normal(0.1, 1e-3, lower=0))
    counts = ep.Counts(np.tile([300, 100, 100, 100, 100], 5), workdays, period="since")
    (fit,) = setup.sample(counts, chains=2, tune=200)._fit
    days = fit.times - fit.since
    assert fit.predicted.var(axis=(0, 1)) == approx(days * (100 + 0.1 * 100**2), rel=0.2)


def test_running_totals_are_suspected():
    setup, totals = steady(), 300 * np.arange(1, 30)
    assert "totals=True (--totals)" in misfits(setup, totals, totals.mean())
    for counts in (totals[::-1], counts_of(totals, totals=totals.cumsum())):
        text = misfits(setup, counts, totals.mean())
        assert "does not describe" in text
        assert "--totals" not in text


def test_periods_that_do_not_fit_the_model():
    with pytest.raises(tr.ModelError, match=r"Row 2 .* overlaps"):
        steady().mode(ep.Counts([7, 7], [0, 3], period=7))
    with pytest.raises(tr.ModelError, match=r"before the model does.*between= \(--from\)"):
        steady(("2021-01-12", "2021-06-01")).mode(ep.Counts([70] * 5, SUNDAYS))
    assert steady(first=0.5).mode(ep.Counts([5, 5], period=0.5))["a"] == approx(10)


@pytest.mark.parametrize("every", ["MS", "ME", "7D"])
def test_levels_stand_on_their_own_dates(every):
    dates = pd.date_range("2021-02-01", periods=4, freq=every)
    levels = pd.Series(3 * (1 + (dates - pd.Timestamp(YEAR[0])).days) ** 2, dates)
    assert ramp(YEAR, cumulative=True).mode(levels)["a"] == approx(6, rel=1e-5)
