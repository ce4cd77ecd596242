"""Several series in one fit, and their posterior's file and report."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from fits import counts_of, density_of, slopes, told
from pytest import approx
from scipy import stats
from scipy.integrate import solve_ivp

import transcribe as tr
from transcribe import epidemic as ep
from transcribe.reporting import posterior as reporting

N, TRUTH = 1e5, {"beta": 0.4, "severe": 0.05, "I": 30}
PRIORS = {"beta": ep.Uniform(0.1, 1), "severe": ep.Beta(2, 20), "I": ep.LogNormal(20, 1)}
FROZEN = Path(__file__).parents[1] / "frozen"


def hospital(horizon=80):
    p = tr.Problem(horizon)
    beta, severe = p.parameter("beta", 0.3), p.parameter("severe", 0.1)
    S, I, H = p.state("S", initial=N), p.state("I", initial=10), p.state("H", initial=0)
    p.state("C", initial=0), p.state("D", initial=0)
    new = beta * S * I / N
    p.dynamics(S=-new, I=new - 0.2 * I, H=severe * 0.2 * I - 0.1 * H, C=new, D=0.02 * H)
    return p


def course(beta, severe, I, days):
    """Beds, and the totals of cases and deaths, on each day."""

    def rates(t, y):
        new = beta * y[0] * y[1] / N
        return [-new, new - 0.2 * y[1], severe * 0.2 * y[1] - 0.1 * y[2], new, 0.02 * y[2]]

    times = range(days + 1)
    return solve_ivp(rates, (0, days), [N, I, 0, 0, 0], t_eval=times, rtol=1e-11, atol=1e-9).y[2:]


def three(horizon=80, **options):
    observed = {"cases": "C", "beds": "H", "deaths": "D"}
    usual = {"cumulative": {"beds": True}, "noise": {"deaths": "poisson"}}
    return ep.Calibration(hospital(horizon), PRIORS, observed, **usual | options)


def daily(first, values=(5, 6, 7)):
    return pd.Series(values, pd.date_range(first, periods=len(values)))


def test_the_likelihood_is_the_sum_of_scipys():
    y = {"cases": np.array([14, 9, 25, 30]), "beds": np.array([1, 0, 2]), "deaths": [1, 0]}
    setup = three(dispersion=ep.Flat(0.2))
    density, named = density_of(setup, y | {"deaths": ep.Counts(y["deaths"], period=7)}, 16)

    def expected(z):
        at = named(z)
        beds, cases, deaths = course(at["beta"], at["severe"], at["I"], 14)
        log = stats.poisson.logpmf(y["deaths"], np.diff(deaths[::7])).sum()
        for name, mean in {"cases": np.diff(cases[:5]), "beds": beds[1:4]}.items():
            spread = at[f"dispersion[{name}]"]
            log += stats.nbinom.logpmf(y[name], 1 / spread, 1 / (1 + spread * mean)).sum()
        log += stats.beta.logpdf(at["severe"], 2, 20)
        return log + stats.lognorm.logpdf(at["I"], 1, scale=20)

    a, b = np.array([-0.5, 0.3, 0.2, 1, -0.5]), np.zeros(5)
    assert density(a, 0)[0] - density(b, 0)[0] == approx(expected(a) - expected(b), rel=1e-6)
    assert density(a)[1] == approx(slopes(density, a), rel=1e-6)
    assert np.hstack(density.quadratic(a, 1)[:2]) == approx(np.hstack(density(a)))
    assert setup.series == ("cases", "beds", "deaths")


@pytest.mark.parametrize(
    ("horizon", "first", "ends"),
    [
        (80, None, [4, 1, 1]),
        (("2021-03-01", "2021-06-01"), None, [7, 4, 1]),
        (80, 10, [13, 10, 10]),
        (80, {"cases": 20}, [20, 17, 1]),
        (80, {"cases": 20, "beds": 3}, [20, 3, 1]),
        (("2021-03-01", "2021-06-01"), {"cases": 20}, [20, 4, 1]),
    ],
)
def test_dated_series_keep_in_step(horizon, first, ends):
    counts = {"cases": daily("2021-03-07"), "beds": daily("2021-03-04"), "deaths": [1, 2]}
    data = three(horizon, first=first)._observations(counts)
    assert [each.times[0] for each in data] == ends


def test_a_frame_and_a_subset():
    setup = three()
    frame = pd.DataFrame({"beds": daily("2021-03-04"), "cases": daily("2021-03-05"), "other": 1})
    with pytest.raises(tr.ModelError, match=r"no counts for the series deaths.*'deaths': None"):
        setup.mode(frame)
    data = setup._observations(frame.assign(deaths=0))
    assert [each.times.tolist() for each in data] == [[2, 3, 4], [1, 2, 3], [1, 2, 3, 4]]
    with pytest.raises(tr.ModelError, match=r"set_index\('index'\)"):
        setup.mode(frame.assign(deaths=0).reset_index())
    density, named = density_of(setup, {"cases": None, "beds": [1, 2], "deaths": [0]})
    assert list(named(np.zeros(density.size))) == [*PRIORS, "dispersion[beds]"]


@pytest.mark.parametrize(
    ("options", "counts", "message"),
    [
        ({}, [1, 2], "needs counts for each"),
        ({}, {"case": [1]}, "Did you mean 'cases'"),
        ({}, dict.fromkeys(["cases", "beds", "deaths"]), "every series is None"),
        ({}, {"cases": [1], "beds": [1, -1], "deaths": None}, "Series 'beds': Row 2"),
        ({"backlog": {"bed": True}}, None, "Did you mean 'beds'"),
        ({"noise": {"beds": "normal"}}, None, "Series 'beds': Unknown noise"),
        ({"dispersion": {"deaths": ep.Flat(1)}}, None, "Series 'deaths': Poisson noise has no"),
        ({"dispersion": {"beds": 0.1}}, None, r"prior of 'dispersion\[beds\]'"),
        ({"derived": {"dispersion[cases]": len}}, None, "needs the name"),
        ({"weekday": True}, None, "Series 'beds': .* levels"),
        (
            {"first": {"cases": 5, "beds": 9}},
            dict.fromkeys(["cases", "beds", "deaths"], daily("2021-03-04")),
            "out of step",
        ),
    ],
)
def test_mistakes(options, counts, message):
    with pytest.raises(tr.ModelError, match=message):
        three(**options).mode(counts)


def test_series_need_names():
    assert ep.Calibration(hospital(), PRIORS, "C").series == ()
    with pytest.raises(tr.ModelError, match="have no names"):
        ep.Calibration(hospital(), PRIORS, "C", noise={"C": "poisson"})
    for observed in ({}, {"": "C"}, {1: "C"}):
        with pytest.raises(tr.ModelError, match="a name in text"):
            ep.Calibration(hospital(), PRIORS, observed)


def test_a_parameter_may_be_called_dispersion():
    p = tr.Problem(10)
    p.dynamics({p.state("C", 0): p.parameter("a", 1) * p.parameter("dispersion", 3)})
    density, _ = density_of(ep.Calibration(p, {"a": ep.Flat(2)}, "C"), [5])
    assert density.expected(np.zeros(2))[0] == approx([6])


def synthetic(rng):
    beds, cases, deaths = course(*TRUTH.values(), 70)
    cases = np.diff(cases) * np.resize([1.4, 1.2, 1.1, 1.1, 1.0, 0.7, 0.5], 70)
    weekly, monday = rng.poisson(np.diff(deaths[::7])), pd.Timestamp("2021-03-01")
    edges = (monday - pd.Timestamp("1970-01-01")).days + 7 * np.arange(11)
    hidden = weekly < 5
    return {
        "cases": daily(monday, rng.poisson(rng.gamma(50, cases / 50))),
        "beds": daily("2021-03-15", rng.poisson(rng.gamma(200, beds[15:] / 200))),
        "deaths": counts_of(weekly * ~hidden, np.where(hidden, 4, weekly), edges, dated=True),
    }


@pytest.mark.slow
def test_a_warning_names_its_series():
    counts = synthetic(np.random.default_rng(0))
    text = told(three(), counts)
    assert text.startswith("Series 'cases': The fit does not describe")
    assert "weekday=True" in text
    assert "beds" not in text


def assert_same(a, b):
    assert a.summary().equals(b.summary())
    assert a.draws(5).equals(b.draws(5))
    assert (a.warnings, a.versions, str(a)) == (b.warnings, b.versions, str(b))
    np.testing.assert_equal(a._priors, b._priors)
    np.testing.assert_equal(*([vars(each) for each in one._fit] for one in (a, b)))


@pytest.mark.slow
def test_three_series_give_back_their_parameters(tmp_path):
    setup = three(weekday={"cases": True})
    posterior = setup.sample(synthetic(np.random.default_rng(0)), chains=3, tune=300)
    found = posterior.summary()
    truth = TRUTH | {"dispersion[cases]": 0.02, "weekday[cases,Mon]": 1.4}
    for name, value in (truth | {"weekday[cases,Sun]": 0.5}).items():
        assert abs(found.loc[name, "mean"] - value) < 3 * found.loc[name, "sd"] < value
    assert list(posterior.draws(3)) == list(PRIORS)
    posterior.save(tmp_path / "p.nc")
    assert_same(again := tr.load(tmp_path / "p.nc"), posterior)
    assert again.to_arviz().posterior_predictive["deaths"].shape == (3, 1000, 10)
    reporting.report(again).write(tmp_path / "p.html", beside=True)
    assert "Each covers 7 days" in (tmp_path / "p.html").read_text()
    deaths = pd.read_csv(tmp_path / "fit-deaths.csv")
    assert deaths.loc[0, ["t_start", "t", "date", "most"]].tolist() == [0, 7, "2021-03-07", 4]
    for name in ("cases", "beds"):
        table = pd.read_csv(tmp_path / f"fit-{name}.csv")
        assert 0.85 < table["count"].between(table["2.5 %"], table["97.5 %"]).mean()
        assert 0.3 < table["count"].between(table["25 %"], table["75 %"]).mean() < 0.8


@pytest.mark.slow
def test_any_name_stays_text(tmp_path):
    names = ["a/b", "draw", "t[x]", "x", "series 0", "<b>$\\x$", "=1\0"]
    p = tr.Problem(10)
    p.dynamics({p.state("C", 0): p.parameter("a", 1)})
    setup = ep.Calibration(p, {"a": ep.Gamma(2, 1)}, dict.fromkeys(names, "C"))
    counts = {name: [3] * (i + 1) for i, name in enumerate(names)}
    with pytest.warns(ep.ConvergenceWarning):
        posterior = setup.sample(counts, chains=2, draws=20, tune=30)
    posterior.save(tmp_path / "p.nc")
    assert_same(tr.load(tmp_path / "p.nc"), posterior)
    posterior.report(tmp_path / "p.html")
    page = (tmp_path / "p.html").read_text()
    assert "counts of &lt;b&gt;" in page
    assert "<b>$" not in page


def test_the_frozen_posterior_of_two_series():
    posterior = tr.load(FROZEN / "posterior-v2.nc")
    assert list(posterior.draws(2)) == ["rate"]
    assert posterior["weekday[cases,Sun]"].mean() < 0.5 < posterior["weekday[cases,Mon]"].mean()
    cases, deaths = json.loads(json.dumps(reporting.record(posterior)))["series"]
    assert (cases["dates"], cases["period"]) == (["2021-03-01", "2021-03-14"], [1, 1])
    assert (deaths["name"], deaths["hidden"], deaths["period"]) == ("deaths", 1, [7, 7])


@pytest.mark.slow
def test_a_first_version_can_be_saved_again_and_reported(tmp_path):
    posterior = tr.load(FROZEN / "posterior-v1.nc")
    posterior.save(tmp_path / "p.nc")
    assert_same(again := tr.load(tmp_path / "p.nc"), posterior)
    reporting.report(again).write(tmp_path / "p.html", beside=True)
    assert pd.read_csv(tmp_path / "fit.csv")["count"].tolist() == [4, 9, 7, 5]
