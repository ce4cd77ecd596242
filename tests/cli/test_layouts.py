"""One command recovers known parameters from made-up counts, however they are laid out."""

import json

import numpy as np
import pandas as pd
import pytest
from pytest import approx
from scipy.integrate import solve_ivp

from transcribe.cli import main

MODEL = """
import transcribe as tr
from transcribe.epidemic import Calibration, LogNormal, Uniform
p = tr.Problem({horizon})
beta, gamma = p.parameter("beta", 0.3), p.parameter("gamma", 0.1)
S, I, C = p.state("S", initial=1e6), p.state("I", initial=50), p.state("C", initial=0)
p.dynamics(S=-beta * S * I / 1e6, I=beta * S * I / 1e6 - gamma * I, C=beta * S * I / 1e6)
priors = {{"beta": Uniform(0.1, 1), "gamma": Uniform(0.05, 0.5), "I": LogNormal(100, 2)}}
setup = Calibration(p, priors, {observed}, noise="poisson")
"""
TRUTH = {"beta": 0.45, "gamma": 0.2, "I": 200}
DAYS = pd.date_range("2020-11-30", periods=84)


def outbreak(beta, seed):
    def rates(_, y):
        return [-beta * y[0] * y[1] / 1e6, beta * y[0] * y[1] / 1e6 - 0.2 * y[1]]

    run = solve_ivp(rates, (0, 84), [1e6, 200], t_eval=range(85), rtol=1e-10)
    return np.random.default_rng(seed).poisson(-np.diff(run.y[0]))


BOTH = pd.DataFrame({"North": outbreak(0.45, 0), "South, Far": outbreak(0.3, 1)}, DAYS)
BOTH = BOTH.rename_axis(index="date", columns="region")
NORTH = BOTH["North"].rename("cases")


def long(frame):
    return frame.stack().rename("cases").to_csv()


def weeks():
    labels = pd.Index(DAYS.strftime("%G-W%V"), name="Datum")
    return long(BOTH.groupby(labels).sum())


def timestamps():
    hours = pd.to_timedelta(np.random.default_rng(0).integers(16, 19, 84), "h")
    return NORTH.set_axis(DAYS + hours).to_csv(index_label="data", date_format="%Y-%m-%dT%H:%M:%S")


def weekdays():
    totals = NORTH.cumsum()[DAYS.day_of_week < 5]
    return totals.diff().fillna(totals)[1:].to_csv()


def second_wave():
    earlier = pd.Series(7, DAYS - pd.Timedelta(days=84), name="cases")
    return pd.concat([earlier, NORTH, earlier.shift(168, "D")]).cumsum().to_csv(index_label="date")


NAMED = "--column cases --where region=North"
LAYOUTS = {
    "long by region": (lambda: long(BOTH), NAMED),
    "wide": (lambda: BOTH.set_axis(DAYS.strftime("%m/%d/%y")).T.to_csv(), "--where region=North"),
    "running totals": (lambda: long(BOTH.cumsum()), f"{NAMED} --totals"),
    "ISO weeks": (weeks, NAMED),
    "newest first": (lambda: NORTH[::-1].to_csv(sep=";", date_format="%d.%m.%Y"), "--column cases"),
    "timestamps": (timestamps, "--column cases"),
    "a window of totals": (second_wave, "--totals --from 2020-11-30 --to 2021-02-21"),
}


@pytest.fixture
def run(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)

    def run(table, flags, horizon="200", observed="C"):
        (tmp_path / "fit.py").write_text(MODEL.format(horizon=horizon, observed=observed))
        (tmp_path / "n.csv").write_text(table)
        words = flags if isinstance(flags, list) else flags.split()
        return main(["calibrate", "fit.py", "n.csv", *words]), capsys.readouterr().out

    return run


def recovered(output):
    record = json.loads(output)
    assert record["warnings"] == []
    # The posterior's standard deviations are about 0.1, 0.3 and 1 %. A day's shift moves I by 25 %.
    for name, share in (("beta", 0.005), ("gamma", 0.012), ("I", 0.04)):
        assert record["mode"][name] == approx(TRUTH[name], rel=share)
    return record["counts"]


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize(
    "horizon", ["200", pytest.param("('2020-11-30', '2021-06-01')", marks=pytest.mark.slow)]
)
def test_parameters_are_recovered(run, layout, horizon):
    table, flags = LAYOUTS[layout]
    counts = recovered(run(table(), f"{flags} --mode --json", horizon)[1])
    assert counts["total"][0] == NORTH[int(layout == "running totals") :].sum()
    assert counts["last"] == "2021-02-21"


def test_mondays_that_include_their_weekends(run):
    dated = "('2020-11-30', '2021-06-01')"
    recovered(run(weekdays(), "--mode --json --period since", dated)[1])
    assert "--period since" in json.loads(run(weekdays(), "--mode --json", dated)[1])["warnings"][0]


def test_it_prints_what_it_understood(run):
    assert run(weeks(), f"{NAMED} --mode")[1].splitlines()[:3] == [
        "Read 'cases' from 12 rows of n.csv, where region is 'North'.",
        "Dates come from 'Datum', as ISO weeks.",
        "12 counts, from 2020-11-30 to 2021-02-21. Each covers 7 days, and their total is "
        f"{NORTH.sum():,}.",
    ]


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        ("--column cases", '--where "region=North"'),
        ("--where region", "takes such as state=Ohio"),
        ("--where region=North,Sout", "no row where region is 'North,Sout'"),
        (f"{NAMED} --column date", "has one series"),
        (f"{NAMED} --from yesterday", "must be a date"),
        (f"{NAMED} --period weekly", "a number of days or 'since'"),
    ],
)
def test_mistakes(run, flags, words):
    code, output = run(long(BOTH), f"{flags} --mode --json")
    assert (code, words in json.loads(output)["message"]) == (2, True)


def test_a_comma_is_part_of_a_name_or_else_makes_a_list(run):
    table = long(BOTH.assign(East=1))
    for value, total in (
        ("South, Far", BOTH["South, Far"].sum()),
        ("North,East", NORTH.sum() + 84),
    ):
        record = json.loads(run(table, ["--where", f"region={value}", "--mode", "--json"])[1])
        assert record["counts"]["total"] == [total, total]


def test_several_series_and_the_weekday(run):
    rng = np.random.default_rng(2)
    table = pd.DataFrame({"new": NORTH, "deaths": rng.poisson(outbreak(0.45, 3) / 50)}).to_csv()
    observed = "{'cases': C, 'deaths': C / 50}"
    output = run(table, "--column cases=new --weekday --mode --json", observed=observed)[1]
    assert list(recovered(output)) == ["cases", "deaths"]
    assert any("weekday" in name for name in json.loads(output)["mode"])


def test_several_series_from_the_rows_of_one_column(run):
    table = long(pd.DataFrame({"a": NORTH, "b": outbreak(0.45, 3)}).rename_axis(columns="what"))
    flags = "--column x=cases --column y=cases --where x:what=a --where y:what=b --mode --json"
    counts = recovered(run(table, flags, observed="{'x': C, 'y': C}")[1])
    assert [counts[k]["total"][0] for k in "xy"] == [NORTH.sum(), outbreak(0.45, 3).sum()]
