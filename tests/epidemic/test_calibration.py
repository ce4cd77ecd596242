"""Calibration against closed forms, finite differences, synthetic counts and the papers' fits."""

import sys
from pathlib import Path

import numpy as np
import pytest
from pytest import approx
from references import SHARED
from scipy import stats

import transcribe as tr
from transcribe import epidemic as ep
from transcribe.problems.calibrations import CALIBRATIONS, EXAMPLE

needs_counts = pytest.mark.skipif(
    not SHARED.exists(), reason="the real counts are not beside the checkout"
)


def steady():
    p = tr.Problem(10)
    p.state("C", initial=0)
    p.dynamics(C=p.parameter("rate", 1))
    return p


def outbreak():
    p = tr.Problem(60)
    m, beta = ep.Compartments(p), p.parameter("beta", 0.4)
    S, I, R = m.add(S=1e5, I=30, R=0)
    cut = 1 - p.control("u", bounds=(0, 1))
    m.counter("C", m.infection(S, I, cut * beta * S * I / (S + I + R)))
    m.flow(I, R, 0.2 * I)
    return p


@pytest.fixture(scope="module")
def conjugate():
    setup = ep.Calibration(steady(), {"rate": ep.Gamma(3, 0.5)}, "C", noise="poisson")
    return setup, setup.sample([4, 9, np.nan, 7, 5], seed=1)


@pytest.mark.slow
def test_a_conjugate_posterior(conjugate):
    """Each quantile is within four Monte Carlo standard errors, whatever draws a seed gives."""
    setup, exact = conjugate[0], stats.gamma(3 + 25, scale=1 / 4.5)
    posterior = setup.sample([4, 9, np.nan, 7, 5], seed=1, draws=8000)
    for name, share in {"lower": 0.025, "median": 0.5, "upper": 0.975}.items():
        wanted = exact.ppf(share)
        # Means of batches of 200 draws are all but independent, so their spread gives the error.
        below = (posterior["rate"] < wanted).reshape(-1, 200).mean(axis=1)
        allowed = 4 * stats.sem(below) / exact.pdf(wanted)
        assert allowed < 0.03 * wanted
        assert posterior.summary().loc["rate", name] == approx(wanted, abs=allowed)
    assert posterior.versions["nutpie"] == sys.modules["nutpie"].__version__
    assert setup.mode([4, 9, np.nan, 7, 5])["rate"] == approx(27 / 4.5, rel=1e-6)
    assert posterior.warnings == ()


@pytest.mark.slow
def test_a_seed_repeats(conjugate):
    setup, posterior = conjugate
    assert (setup.sample([4, 9, np.nan, 7, 5], seed=1)["rate"] == posterior["rate"]).all()


def test_files(conjugate, tmp_path):
    posterior = conjugate[1]
    posterior.save(tmp_path / "p.nc")
    again = tr.load(tmp_path / "p.nc")
    assert again.summary().equals(posterior.summary())
    assert again.draws(5).equals(posterior.draws(5))
    assert again.to_arviz().posterior["rate"].shape == (4, 1000)
    again.report(tmp_path / "p.html")
    assert "Gamma(shape=3, rate=0.5)" in (tmp_path / "p.html").read_text()
    (tmp_path / "cut.nc").write_bytes((tmp_path / "p.nc").read_bytes()[:5000])
    with pytest.raises(tr.ModelError, match="cut off"):
        tr.load(tmp_path / "cut.nc")


def test_the_frozen_posterior():
    posterior = tr.load(Path(__file__).parents[1] / "frozen" / "posterior-v1.nc")
    assert posterior["rate"].shape == (2, 50)
    assert posterior["rate"].mean() == approx(28 / 4.5, rel=0.1)
    assert "effective samples" in str(posterior)


@pytest.mark.parametrize(
    ("prior", "exact"),
    [
        (ep.Normal(1, 2, lower=0.5), stats.truncnorm(-0.25, np.inf, 1, 2)),
        (ep.Normal(1, 2, upper=0.5), stats.truncnorm(-np.inf, -0.25, 1, 2)),
        (ep.Normal(-3, 0.1), stats.norm(-3, 0.1)),
        (ep.LogNormal(2, 0.5), stats.lognorm(0.5, scale=2)),
        (ep.Gamma(10, 40), stats.gamma(10, scale=1 / 40)),
        (ep.Exponential(4), stats.expon(scale=0.25)),
        (ep.Beta(2, 5), stats.beta(2, 5)),
        (ep.Uniform(2, 20), stats.uniform(2, 18)),
    ],
    ids=lambda value: repr(value)[:12],
)
def test_priors_and_their_changes_of_variable(prior, exact):
    p = steady()
    p.parameter("idle", 0)
    setup = ep.Calibration(p, {"idle": prior}, "C", noise="poisson")
    density, z = setup._densities(setup._observations([1]))(1), np.linspace(-12, 9, 3000)
    mass = np.exp([density(np.array([each]))[0] for each in z])
    assert mass @ setup._named(z[:, None])["idle"] / mass.sum() == approx(exact.mean(), rel=1e-3)


@pytest.mark.parametrize("name", CALIBRATIONS)
def test_gradients_match_finite_differences(name):
    setup, rng = CALIBRATIONS[name](), np.random.default_rng(0)
    density = setup._densities(setup._observations(np.arange(80) ** 2 // 9))(2)
    z = rng.uniform(-0.3, 0.3, density.size)
    expected = [(density(z + h)[0] - density(z - h)[0]) / 2e-5 for h in 1e-5 * np.eye(len(z))]
    assert density(z)[1] == approx(expected, rel=1e-5, abs=1e-7 * np.abs(expected).max())


def test_the_likelihood_is_scipys_on_the_true_dynamics():
    problem, policy, y = outbreak(), {"u": lambda t: 0.5 * (t > 4.3)}, np.array([12, 20, 9, 15])
    setup = ep.Calibration(
        problem, {"beta": ep.Flat(0.4)}, "C", policy=policy, dispersion=ep.Flat(0.2)
    )
    density, days = (
        setup._densities(setup._observations(ep.Counts(y, [3, 4, 7, 10])))(8),
        np.array([1, 2, 5, 8]),
    )

    def expected(beta, dispersion):
        C = tr.simulate(problem, policy, values={"beta": beta})["C"]
        return stats.nbinom.logpmf(
            y, 1 / dispersion, 1 / (1 + dispersion * (C(days) - C(days - 1)))
        ).sum()

    change = density(np.array([0.5, 1]))[0] - density(np.zeros(2))[0]
    assert change == approx(expected(0.6, 0.4) - expected(0.4, 0.2), rel=1e-6)


@pytest.mark.slow
def test_synthetic_counts_give_back_their_parameters():
    problem, rng = outbreak(), np.random.default_rng(3)
    means = np.diff(tr.simulate(problem, {"u": 0})["C"](np.arange(61)))
    priors = {"beta": ep.Uniform(0.1, 1), "I": ep.LogNormal(10, 2)}
    setup = ep.Calibration(problem, priors, "C", derived={"R0": ep.Compartments(problem).R0})
    found = setup.sample(rng.poisson(rng.gamma(20, means / 20)), draws=500).summary()
    for name, truth in {"beta": 0.4, "I": 30, "R0": 2, "dispersion": 0.05}.items():
        assert found.loc[name, "lower"] < truth < found.loc[name, "upper"]
    assert found.loc["beta", "sd"] < 0.005


def test_the_example_counts():
    found = CALIBRATIONS["vaccination-stage1"]().mode(ep.read_counts(EXAMPLE, "cases"))
    assert found["R0"] == approx(4.6, rel=0.1)


def test_poor_diagnostics_are_loud(conjugate):
    with pytest.warns(ep.ConvergenceWarning) as caught:
        conjugate[0].sample([4, 9], chains=2, draws=20, tune=50)
    assert any("effective samples" in str(each.message) for each in caught)


def test_without_nutpie(conjugate, monkeypatch):
    monkeypatch.setitem(sys.modules, "nutpie.compiled_pyfunc", None)
    with pytest.raises(tr.ModelError, match=r"\[bayes\]"):
        conjugate[0].sample([4, 9])


def test_mistakes():
    with pytest.raises(tr.ModelError, match="Did you mean 'rate'"):
        ep.Calibration(steady(), {"rat": ep.Flat(1)}, "C")
    with pytest.raises(tr.ModelError, match="prior of 'rate'"):
        ep.Calibration(steady(), {"rate": (0, 1)}, "C")
    with pytest.raises(tr.ModelError, match="no room"):
        ep.Uniform(1, 0)
    p = tr.Problem(10)
    p.dynamics({p.state("C", 0): tr.where(p.t < p.parameter("day", 2.5), 1, 2)})
    with pytest.raises(tr.ModelError, match="moves a jump"):
        ep.Calibration(p, {"day": ep.Uniform(1, 4)}, "C").mode([1, 1, 2, 2])


@pytest.mark.slow
@needs_counts
@pytest.mark.parametrize(
    ("stage", "name", "printed"),
    [(1, "R0", (4.608, 4.159, 5.199)), (2, "xi", (0.3889, 0.3696, 0.4099))],
)
def test_the_vaccination_papers_fits(stage, name, printed):
    counts = ep.read_counts(SHARED / f"vaccination/data/stage{stage}_daily_counts.csv", "Onset_PD")
    # Stage 1's counts level off while its model grows on; stage 2's grow faster than its model.
    with pytest.warns(ep.ConvergenceWarning):
        posterior = CALIBRATIONS[f"vaccination-stage{stage}"]().sample(counts)
    assert "in runs" in posterior.warnings[0]
    found = posterior.summary()
    assert found.loc[name, "median"] == approx(printed[0], rel=0.01)
    assert found.loc[name, ["lower", "upper"]].tolist() == approx(printed[1:], rel=0.02)
    assert found["r_hat"].max() < 1.01
