"""A hidden count is fitted by the chance of its range."""

import numpy as np
import pytest
from fits import counts_of, density_of, hiding, misfits, slopes, steady, told
from pytest import approx
from scipy import optimize, stats
from scipy.special import logsumexp

from transcribe import epidemic as ep
from transcribe.epidemic.censored import Censored

#: Central differences of the fourth order.
NEAR, STENCIL = 1 + 1e-4 * np.array([-2, -1, 1, 2]), np.array([1, -8, 8, -1]) / 12e-4


def distribution(mean, dispersion):
    if not dispersion:
        return stats.poisson(mean)
    return stats.nbinom(1 / dispersion, 1 / (1 + dispersion * mean))


def terms(least, most, mean, dispersion):
    found = Censored(np.array([[least, most]], float))(np.array([mean]), np.array([dispersion]))
    return found._make(each[0] for each in found)


@pytest.mark.parametrize("dispersion", [0, 1e-3, 0.2, 5])
def test_ranges_against_sums_of_scipys_chances(dispersion):
    ranges = [(0, 4), (37, 41), (1, 513), (0, 3000), (900, 5000)]
    cases = [(*each, mean) for each in ranges for mean in (1e-6, 3, 40, 1000, 1e6)]
    cases = np.array(cases, float)
    found = Censored(cases[:, :2])(cases[:, 2], np.full(len(cases), float(dispersion)))

    def exact(least, most, mean, dispersion):
        y = np.arange(least, most + 1)
        if not dispersion:
            return logsumexp(stats.poisson.logpmf(y, mean))
        return logsumexp(stats.nbinom.logpmf(y, 1 / dispersion, 1 / (1 + dispersion * mean)))

    for (*ends, mean), log, by_mean, by_dispersion in zip(cases, *found[:3], strict=True):
        assert log == approx(exact(*ends, mean, dispersion), rel=1e-7, abs=1e-9)
        if mean > 1:  # SciPy's own rounding swamps differences at a smaller one
            logs = [exact(*ends, mean * k, dispersion) for k in NEAR]
            assert by_mean * mean == approx(STENCIL @ logs, rel=1e-5, abs=1e-6)
            logs = [exact(*ends, mean, dispersion * k) for k in NEAR]
            assert by_dispersion * dispersion == approx(STENCIL @ logs, rel=1e-5, abs=1e-6)


@pytest.mark.parametrize("dispersion", [0, 1e-7, 0.01, 3])
@pytest.mark.parametrize("ends", [(0, 1e9), (1e9 - 2e4, 1e9 + 5e4), (5, 1e13)])
def test_vast_ranges_against_scipys_distribution_function(ends, dispersion):
    exact = np.diff(distribution(1e9, dispersion).cdf([ends[0] - 1, ends[1]]))[0]
    assert terms(*ends, 1e9, float(dispersion)).log == approx(np.log(exact), abs=1e-8)


def test_the_information_in_a_range():
    """In the log of a Poisson mean, it is minus the second derivative of the log likelihood."""
    logs = stats.poisson.logcdf(4, 3 * np.exp([-1e-3, 0, 1e-3]))
    assert 3 * terms(0, 4, 3.0, 0.0).share == approx(-np.diff(logs, 2)[0] / 1e-6, rel=1e-5)


def test_a_density_with_hidden_counts_of_mixed_lengths():
    least, most, edges = np.array([[0, 9, 17, 0, 6], [4, 9, 21, 700, 6], [1, 2, 5, 6, 7]])
    setup = steady(noise="negative_binomial", dispersion=ep.Flat(0.2))
    density, named = density_of(setup, counts_of(least, most, np.r_[0, edges]))

    def expected(z):
        (rate, dispersion), days = named(z).values(), np.diff(edges, prepend=0)
        counts = stats.nbinom(days / dispersion, 1 / (1 + dispersion * rate))
        return np.log(counts.cdf(most) - counts.cdf(least - 1)).sum()

    a, b = np.array([1.5, 1.0]), np.zeros(2)
    assert density(a, 0)[0] - density(b, 0)[0] == approx(expected(a) - expected(b), rel=1e-9)
    assert density(a)[1] == approx(slopes(density, a), rel=1e-6)
    assert np.hstack(density.quadratic(a, 1)[:2]) == approx(np.hstack(density(a)))


def test_small_counts_give_their_rate_without_the_bias_of_dropping_them():
    y = np.random.default_rng(0).poisson(3.5, 300)
    shown = y[y >= 5]

    def negated(rate):
        hidden = (y < 5).sum() * stats.poisson.logcdf(4, rate)
        return -hidden - stats.poisson.logpmf(shown, rate).sum()

    found = steady().mode(hiding(y))["a"]
    assert found == approx(optimize.minimize_scalar(negated, (3, 4)).x, rel=1e-6)
    assert found == approx(3.5, rel=0.05)
    assert shown.mean() > 1.5 * found


def test_the_checks_of_hidden_counts():
    setup, rng = steady(), np.random.default_rng(0)
    assert not any(misfits(setup, hiding(rng.poisson(a, 100)), a) for a in (0.1, 2, 4, 6, 9))
    text = misfits(setup, hiding(np.r_[[50] * 9, 0, [50] * 9]), 48)
    assert "the count at t = 10 is between 0 and 4" in text
    totals = hiding(rng.poisson(2, 100).cumsum())
    assert not misfits(steady(cumulative=True), totals, 2)


@pytest.mark.slow
def test_overdispersed_counts_and_counts_that_are_all_hidden():
    setup = steady(noise="negative_binomial")
    found = setup.mode(hiding(np.random.default_rng(0).negative_binomial(2, 1 / 3, 1000)))
    assert found == approx({"a": 4, "dispersion": 0.5}, rel=0.15)
    assert steady().mode(counts_of([1] * 9, [4] * 9))["a"] == approx(24**0.25, rel=1e-5)
    assert "does not describe" in told(setup, hiding(np.repeat([0, 30], 20)))
