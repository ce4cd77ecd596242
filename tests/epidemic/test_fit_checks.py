"""A mode is a peak of the posterior, a poor fit says so, and a good one says nothing."""

import json
import warnings
from functools import partial

import numpy as np
import pytest
from pytest import approx
from references import SHARED
from scipy import stats
from scipy.integrate import solve_ivp

import transcribe as tr
from transcribe import epidemic as ep
from transcribe.cli import main
from transcribe.epidemic import ascent, checks, noise, search
from transcribe.problems.calibrations import CALIBRATIONS

N, DAYS = 1e6, np.arange(60)
NOISES = ["poisson", "negative_binomial"]
WAVE_PRIORS = {"beta": ep.Gamma(4, 10), "gamma": ep.Gamma(4, 20), "I": ep.LogNormal(30, 1)}
warns = partial(pytest.warns, ep.ConvergenceWarning)


def arrivals(rate=lambda t, rate: rate, *, noise="poisson", cumulative=False, **priors):
    """Cases arrive at some rate; by default a constant one, whose mode is the mean count."""
    p, priors = tr.Problem(400), priors or {"rate": ep.Uniform(0, 5000)}
    p.dynamics({p.state("C", 0): rate(p.t, *(p.parameter(name, 1) for name in priors))})
    return ep.Calibration(p, priors, "C", noise=noise, cumulative=cumulative)


def sir():
    p = tr.Problem(200)
    beta, gamma = p.parameter("beta", 0.4), p.parameter("gamma", 0.2)
    S, I, _ = p.state("S", initial=N), p.state("I", initial=20), p.state("C", initial=0)
    p.dynamics(S=-beta * S * I / N, I=beta * S * I / N - gamma * I, C=beta * S * I / N)
    return p


def sir_means(beta, days):
    def rates(t, y):
        return [-beta * y[0] * y[1] / N, beta * y[0] * y[1] / N - 0.2 * y[1]]

    run = solve_ivp(rates, (0, days), [N, 20], t_eval=range(days + 1), rtol=1e-10, atol=1e-8)
    return np.maximum(-np.diff(run.y[0]), 0)


def told(setup, counts):
    """The warnings of a mode, as one text."""
    with warnings.catch_warnings(record=True, action="always") as caught:
        setup.mode(np.round(counts))
    assert all(each.category is ep.ConvergenceWarning for each in caught)
    return " ".join(str(each.message) for each in caught)


@pytest.fixture
def calibrate(tmp_path, capsys):
    def run(name, counts, *flags):
        (path := tmp_path / "counts.csv").write_text(
            "day,cases\n" + "".join(f"{i},{count:.0f}\n" for i, count in enumerate(counts))
        )
        assert main(["calibrate", name, str(path), "--column", "cases", *flags]) == 0
        text = capsys.readouterr().out
        return json.loads(text) if "--json" in flags else text

    return run


# Any warning that a test does not expect fails it.


@pytest.mark.parametrize(
    "prior", [ep.LogNormal(0.4, 0.5), ep.LogNormal(0.05, 1), ep.Uniform(0, 20)]
)
def test_one_unknown_and_exact_counts(prior):
    setup = ep.Calibration(sir(), {"beta": prior}, "C", noise="poisson")
    assert setup.mode(sir_means(0.6, 60).round())["beta"] == approx(0.6, rel=1e-3)


@pytest.mark.parametrize("days", [120, 1000])
def test_three_unknowns_and_a_whole_wave(days):
    found = ep.Calibration(sir(), WAVE_PRIORS, "C").mode(sir_means(0.45, days).round())
    assert [found["beta"], found["gamma"], found["I"]] == approx([0.45, 0.2, 20], rel=0.02)


def test_the_lockdown_fit_passes_through_its_counts():
    """SciPy simulates the set-up's equations at the mode, less births and natural deaths."""
    totals, people = np.round(95 * np.exp(0.13 * np.arange(21))), 8_918_653
    c = CALIBRATIONS["lockdown"]().mode(totals)

    def rates(t, y):
        S, E, I_S, I_A, _ = y
        new, onset = (c["beta_S"] * I_S + c["beta_A"] * I_A) * S / people, c["kappa"] * E
        leaving = (c["delta_H"] + c["gamma_S"] + c["mu_IS"]) * I_S
        silent = (1 - c["p"]) * onset - c["gamma_A"] * I_A
        return [-new, new - onset, c["p"] * onset - leaving, silent, c["p"] * onset]

    start = [people - 22 - c["E0"] - c["I_A0"], c["E0"], 22, c["I_A0"], 74]
    assert solve_ivp(rates, (0, 21), start, rtol=1e-8).y[4, -1] == approx(totals[-1], rel=0.1)


def test_faster_growth_gives_a_larger_r0(calibrate):
    slow, fast = (
        calibrate("lockdown", 95 * np.exp(rate * np.arange(21)), "--mode", "--json")
        for rate in (0.10, 0.18)
    )
    assert fast["mode"]["R0"] > 1.05 * slow["mode"]["R0"]
    assert slow["warnings"] == fast["warnings"] == []


def test_the_mode_of_the_lockdown_papers_counts():
    if not (path := SHARED / "lockdown/data/cdmx_symptomatic_2020-03.csv").exists():
        pytest.skip("the real counts are not beside the checkout")
    found = CALIBRATIONS["lockdown"]().mode(ep.read_counts(path, "cumulative_cases"))
    assert found["R0"] == approx(2.12, abs=0.01)


@pytest.mark.parametrize("kind", NOISES)
@pytest.mark.parametrize("mean", [0.1, 1e3, 1e11])
def test_counts_of_any_size(mean, kind):
    counts = np.random.default_rng(1).poisson(mean, 200)
    found = arrivals(rate=lambda t, a: a, a=ep.Flat(1, lower=0), noise=kind).mode(counts)
    assert found["a"] == approx(counts.mean(), rel=1e-6)


@pytest.mark.slow
def test_many_unknowns():
    levels = np.geomspace(10, 1e6, 24).round()

    def rate(t, *each):
        return sum(
            a * tr.where(t > 3 * i, 1, 0) * tr.where(t > 3 * i + 3, 0, 1)
            for i, a in enumerate(each)
        )

    setup = arrivals(rate, **{f"a{i}": ep.Flat(100, lower=0) for i in range(24)})
    assert list(setup.mode(np.repeat(levels, 3)).values()) == approx(levels, rel=1e-6)


def test_the_highest_of_many_peaks():
    setup = arrivals(lambda t, w: 100 + 50 * tr.sin(w * t), w=ep.Uniform(0.05, 1.5))
    assert setup.mode(np.round(100 + 50 * np.sin(0.3 * (DAYS + 0.5))))["w"] == approx(0.3, rel=1e-3)


def test_a_trough_has_no_gradient_but_is_no_mode():
    setup = arrivals(lambda t, a: 1 + a**2, a=ep.Normal(0, 5))
    density, trough = setup._densities(setup._observations([50] * 9))(1), np.zeros(1)
    assert "not confirmed" in checks.doubts(density, trough)[0]
    assert abs(setup.mode([50] * 9)["a"]) == approx(7, rel=0.01)


def test_a_search_that_does_not_move_says_so(monkeypatch):
    for module in (ascent, search):
        monkeypatch.setattr(module, "climb", lambda model, z, *_: z)
    assert "not confirmed" in told(arrivals(a=ep.Flat(1)), [1234] * 50)


@pytest.mark.slow
def test_densities_without_one_peak():
    wide = ep.Uniform(0, 50)
    assert "settle a, b:" in told(arrivals(lambda t, a, b: a * b, a=wide, b=wide), [100] * 9)
    assert "settle b:" in told(arrivals(lambda t, a, b: a, a=wide, b=wide), [10] * 9)
    assert "settle a:" in told(arrivals(lambda t, a: 9 * a / (1 + a), a=ep.Flat(1, lower=0)), [10])
    assert "no mode" in told(arrivals(a=ep.Gamma(0.5, 1)), [0] * 9)
    with pytest.raises(tr.ModelError, match="cannot be simulated"):
        arrivals(lambda t, a: tr.sqrt(-a), a=wide).mode([5] * 9)


@pytest.mark.parametrize("dispersion", [0, 1e-12, 1e-3, 0.05, 3])
def test_the_noise_is_scipys(dispersion):
    y, mean = np.array([0.0, 1, 7, 60, 900]), np.array([0.3, 4, 5, 80, 850])
    exact = stats.poisson(mean)
    if dispersion > 1e-9:
        exact = stats.nbinom(1 / dispersion, 1 / (1 + dispersion * mean))
    saturated = stats.poisson.logpmf(y, y).sum()
    log = noise.likelihood(y, mean, dispersion)[0] + saturated
    assert log == approx(exact.logpmf(y).sum(), abs=1e-8)
    assert np.array(noise.tails(y, mean, dispersion)) == approx(
        np.array([exact.cdf(y), exact.sf(y)])
    )


@pytest.mark.parametrize("mean", 10.0 ** np.arange(0, 13, 3))
def test_large_counts_with_much_dispersion_lose_no_digits(mean):
    """At a dispersion of 1 they are geometric."""
    y = np.round(mean * np.array([0, 1e-3, 0.5, 1, 3, 40]))
    log = noise.terms(y, np.full(len(y), mean), 1.0)[0] + noise.saturated(y)
    assert log == approx(-np.log1p(mean) - y * np.log1p(1 / mean), abs=1e-12)


@pytest.mark.parametrize("kind", NOISES)
@pytest.mark.parametrize(("count", "edge"), [(1000, 100), (104, 100), (3, 20)])
def test_a_mode_held_at_the_edge_of_its_prior(count, edge, kind):
    text = told(arrivals(a=ep.Uniform(20, 100), noise=kind), [count] * 20)
    assert f"puts a at {edge}, the edge of its prior" in text


def test_an_absent_effect_is_not_held_at_an_edge():
    setup = arrivals(lambda t, a: 100 + a, a=ep.Uniform(0, 1000))
    assert setup.mode([99] * 20)["a"] == approx(0, abs=1e-6)


def test_a_prior_that_holds_the_fit_back():
    assert "conflict with the prior of a" in told(arrivals(a=ep.Normal(50, 1)), [300] * 30)


@pytest.mark.parametrize("kind", NOISES)
@pytest.mark.parametrize(
    "means",
    [
        pytest.param(np.repeat([100, 1000], 10), id="step"),
        pytest.param(100 + DAYS, id="trend"),
        pytest.param(np.linspace(0, 1, 300), id="sparse trend"),
        pytest.param(100 + 30 * np.sin(DAYS / 3), id="wave"),
        pytest.param(100 - 50 * (DAYS % 7 > 4), id="weekends"),
        pytest.param(100 + 900 * (DAYS == 9), id="outlier"),
    ],
)
@pytest.mark.slow
def test_counts_that_a_constant_rate_cannot_follow(means, kind):
    counts = np.random.default_rng(2).poisson(means)
    assert "does not describe the counts" in told(arrivals(noise=kind), counts)


def test_more_scatter_than_poisson_noise_allows():
    counts = np.random.default_rng(2).negative_binomial(100, 0.5, 100)
    assert "does not describe the counts" in told(arrivals(), counts)
    assert not told(arrivals(noise="negative_binomial"), counts)


@pytest.mark.slow
def test_a_second_wave():
    wave = sir_means(0.6, 200)
    assert "does not describe" in told(
        ep.Calibration(sir(), WAVE_PRIORS, "C"), wave + np.roll(wave, 90)
    )


@pytest.mark.parametrize("kind", NOISES)
@pytest.mark.slow
def test_running_totals_may_drift_but_not_bend(kind):
    setup, rng = arrivals(noise=kind, cumulative=True), np.random.default_rng(0)
    assert not any(told(setup, rng.poisson(100, 60).cumsum()) for _ in range(5))
    assert "does not describe" in told(setup, rng.poisson(100 + 3 * DAYS).cumsum())


@pytest.mark.slow
def test_a_posterior_that_predicts_none_of_the_counts(tmp_path):
    with warns(match="does not describe the counts"):
        posterior = arrivals().sample([100] * 10 + [1000] * 10)
    posterior.save(tmp_path / "p.nc")
    again = tr.load(tmp_path / "p.nc")
    again.report(tmp_path / "p.html")
    assert again.warnings == posterior.warnings
    assert "WARNING: The fit does not describe" in str(again)
    assert "The fit does not describe" in (tmp_path / "p.html").read_text()


@pytest.mark.slow
def test_running_totals_given_for_daily_counts(calibrate):
    run = partial(calibrate, "vaccination-stage2", 300 * np.arange(1, 33))
    edge = "The fit puts xi at 0.75, the edge of its prior"
    assert f"WARNING: {edge}" in run("--mode")
    for flags, status in ((["--mode"], "mode"), ([], "unreliable")):
        record = run("--json", *flags)
        assert record["status"] == status
        assert any(note.startswith(edge) for note in record["warnings"])


@pytest.mark.slow
@pytest.mark.parametrize("cumulative", [False, True])
@pytest.mark.parametrize("kind", NOISES)
def test_false_alarms_are_rare(kind, cumulative):
    setup = ep.Calibration(sir(), WAVE_PRIORS, "C", noise=kind, cumulative=cumulative)
    rng, alarms = np.random.default_rng(0), 0
    for _ in range(300):
        means = sir_means(rng.uniform(0.3, 0.7), rng.choice([15, 40, 120]))
        # Poisson totals are summed from daily counts, as real ones are; the others are independent.
        if kind == "poisson":
            counts = rng.poisson(means).cumsum() if cumulative else rng.poisson(means)
        else:
            means, size = means.cumsum() if cumulative else means, 10 ** rng.uniform(0.5, 2.5)
            counts = rng.poisson(rng.gamma(size, means / size))
        alarms += bool(told(setup, counts))
    print(f"{alarms} of 300")
    assert alarms <= 3


@pytest.mark.parametrize("dispersion", [0, 1e-9, 1e-3, 0.3, 20])
def test_the_two_forms_of_the_likelihood_agree(dispersion):
    y, mean = np.array([0.0, 1, 7, 300, 5000]), np.array([0.5, 3, 6, 350, 4000])
    quick, careful = noise.Likelihood(y)(mean, dispersion), noise.likelihood(y, mean, dispersion)
    assert np.hstack(quick) == pytest.approx(np.hstack(careful), rel=1e-8)
