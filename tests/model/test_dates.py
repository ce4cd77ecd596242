"""Dates stand wherever times do, and durations wherever lengths do."""

import datetime as dt
import pickle

import numpy as np
import pandas as pd
import pytest
from pytest import approx

import transcribe as tr
from transcribe.epidemic import Calibration, Counts, Normal, read_counts

JANUARY = "2021-01-04", "2021-02-01"
WEEK = dt.timedelta(weeks=1)
#: Day 14 of that horizon.
FORMS = [
    "2021-01-18",
    "2021-01-18T00:00",
    "2021-W03-1",
    dt.date(2021, 1, 18),
    dt.datetime(2021, 1, 18),
    np.datetime64("2021-01-18"),
    np.datetime64("2021-01-18", "ns"),
    pd.Timestamp("2021-01-18"),
    pd.Timestamp("2021-01-18", tz="Asia/Tokyo"),
    pd.Period("2021-01-18"),
]


def total(rate, horizon=JANUARY, **options):
    """The simulation of x' = rate(problem), from zero."""
    p = tr.Problem(horizon, **options)
    p.state("x", initial=0)
    p.dynamics(x=rate(p))
    return tr.simulate(p)


def work(horizon=JANUARY, time_unit="", **control):
    p = tr.Problem(horizon, time_unit=time_unit)
    x, u = p.state("x", initial=0), p.control("u", **control)
    p.dynamics(x=u)
    return p, x, u


@pytest.mark.parametrize("date", FORMS, ids=repr)
def test_every_form_of_a_date(date):
    run = total(lambda p: tr.where(p.t < date, 1, 3), (FORMS[0].replace("18", "04"), 28))
    assert (run["x"](date), run["x"](28)) == approx((14, 56))
    assert run["x"]([3, date]) == approx([3, 14])
    assert total(lambda p: 1, (date, "2021-02-01")).tf == 14
    assert total(lambda p: p.parameter("d", date))["x"](1) == approx(14)


@pytest.mark.parametrize(
    ("rate", "area"),
    [
        (lambda p: 1 * (dt.date(2021, 1, 11) <= p.t), 21),
        (lambda p: 1 * (np.datetime64("2021-01-11") > p.t), 7),
        (lambda p: 1 * (pd.Timestamp("2021-01-11 12:00") > p.t), 7.5),
        (lambda p: 1 * tr.between("2021-01-11", p.t, "2021-01-14"), 3),
        (lambda p: 1 * (p.t - WEEK >= "2021-01-11"), 14),
        (lambda p: 1 * (p.t < p.parameter("start", "2021-01-06") + np.timedelta64(36, "h")), 3.5),
        (lambda p: 1 * (p.t % WEEK < dt.timedelta(days=5)), 20),
        (lambda p: tr.maximum(p.t - dt.date(2021, 1, 30), 0), 2),
        (lambda p: tr.interp(p.t, ["2021-01-04", "2021-01-06"], [0, 1], "step"), 26),
        (lambda p: np.interp(p.t, ["2021-01-04", "2021-01-06"], [0, 1]), 27),
        (lambda p: (p.t >= pd.date_range("2021-01-11", periods=2, freq="7D").values).sum(), 35),
    ],
)
def test_dates_in_formulas(rate, area):
    assert total(rate)["x"](28) == approx(area)


def test_a_series_that_starts_before_the_horizon(tmp_path):
    """The supply is 1 for 14 days and 3 for 14 more, however it is given."""
    supply = pd.Series([1.0, 3.0], index=pd.to_datetime(["2020-12-28", "2021-01-18"]))
    (tmp_path / "supply.csv").write_text("date,supply\n28.12.2020,1\n18.01.2021,3\n")
    for data in [
        (supply,),
        (supply[::-1],),
        (supply.tz_localize("UTC"),),
        (supply.index.to_numpy().astype("datetime64[D]"), [1, 3]),
        (pd.Series([1.0, 3.0], index=[-7, 14]),),
        (pd.Series({"2020-12-28": 1, "2021-01-18": 3}),),
        (pd.Series(supply.index), pd.Series([1, 3])[::-1]),
        tr.read_signal(tmp_path / "supply.csv", "supply"),
        tr.read_signal(tmp_path / "supply.csv", "supply", start="2021-01-01"),
    ]:
        run = total(lambda p, data=data: p.signal("supply", *data, interpolation="step"))
        assert run["x"](28) == approx(56)
    run.save(tmp_path / "run.trs")
    for each in (tr.load(tmp_path / "run.trs"), pickle.loads(pickle.dumps(run))):
        assert each["x"]("2021-01-20") == approx(20)
        assert each.date(each.tf) == dt.datetime(2021, 2, 1)


def test_times_from_a_file_that_were_moved_by_hand_stay_where_they_are_put(tmp_path):
    (tmp_path / "supply.csv").write_text("date,supply\n2020-12-28,1\n2021-01-18,3\n")
    times, values = tr.read_signal(tmp_path / "supply.csv", "supply")
    assert total(lambda p: p.signal("s", times - 7, values, "step"))["x"](28) == approx(56)


@pytest.mark.parametrize(
    ("grid", "breaks"),
    [
        (tr.PiecewiseConstant(every=WEEK), [0, 7, 14, 21, 28]),
        (tr.PiecewiseConstant(every=np.timedelta64(10, "D")), [0, 10, 20, 28]),
        (tr.PiecewiseConstant(every=pd.Timedelta(hours=480)), [0, 20, 28]),
        (tr.PiecewiseConstant(breaks=["2021-01-11", 9, dt.date(2021, 1, 18)]), [0, 7, 9, 14, 28]),
        (tr.PiecewiseConstant(breaks=pd.date_range("2021-01-12", periods=2)), [0, 8, 9, 28]),
    ],
)
def test_grids(grid, breaks):
    """The best constant on each piece is the time halfway through it."""
    for own, given in ((grid, None), (None, grid)):
        p, _, u = work(grid=own)
        p.minimize(p.integral((u - p.t) ** 2))
        policy = tr.solve(p, grid=given).policy
        assert policy["u"](breaks[:-1]) == approx(np.add(breaks[:-1], breaks[1:]) / 2, abs=1e-4)


@pytest.mark.parametrize("date", ["2021-02-01", pd.Timestamp("2021-02-01")])
def test_a_deadline(date):
    """1 February is day 28 of 182, and reaching 1 by then costs 1 / 28."""
    p, x, u = work(("2021-01-04", "2021-07-05"))
    p.subject_to(p.at(date, x) >= 1)
    p.minimize(p.integral(u**2))
    solution = tr.solve(p)
    assert (solution.tf, solution.cost, solution["x"](date)) == approx((182, 1 / 28, 1), rel=1e-4)


def test_a_window():
    """The second of four weeks gives nothing, so 21 days share the work of 1."""
    p, x, u = work(grid=tr.PiecewiseConstant(every=WEEK))
    p.subject_to(p.final(x) == 1)
    p.subject_to(p.integral(u, during=("2021-01-11", "2021-01-18")) <= 0)
    p.minimize(p.integral(u**2))
    assert tr.solve(p).cost == approx(1 / 21, rel=1e-4)


def test_a_duration_needs_only_a_unit_of_time():
    grid = tr.PiecewiseConstant(pieces=2, free_breaks=True, min_length=3 * WEEK)
    work(6, "weeks", grid=grid)
    with pytest.raises(tr.ModelError, match="min_length 3 into a horizon of 5"):
        work(5, "weeks", grid=grid)


def test_a_free_final_time_and_a_variable():
    p, x, _ = work(tr.FreeTime("2021-01-10", 4 * WEEK, start="2021-01-04"), bounds=(0, 1))
    day = p.variable("day", bounds=("2021-01-06", dt.date(2021, 1, 9)), guess="2021-01-07")
    p.subject_to(p.final(x) >= 2)
    p.minimize(p.tf - day)
    solution = tr.solve(p)
    assert (solution.tf, solution.variables["day"]) == approx((6, 5))
    assert "(2021-01-09)" in str(solution)
    run = tr.simulate(p, {"u": 1, "tf": "2021-01-14", "day": np.datetime64("2021-01-07")})
    assert run.cost == approx(7)


def test_dates_as_values_cases_and_draws(tmp_path):
    p = tr.Problem(JANUARY)
    x = p.state("x", initial=0)
    p.dynamics(x=tr.where(p.t < p.parameter("end", "2021-01-11"), 1, 0))
    p.minimize(p.final(x))
    assert tr.simulate(p, values={"end": dt.date(2021, 1, 6)}).cost == approx(2)
    (tmp_path / "cases.csv").write_text("end\n06.01.2021\n14.01.2021\n")
    frame = pd.DataFrame({"end": pd.to_datetime(["2021-01-06", "2021-01-14"])})
    (tmp_path / "serial.csv").write_text("end\n44202\n44210\n")
    for cases in (frame, tmp_path / "cases.csv", tmp_path / "serial.csv"):
        table = tr.sweep(p, cases, workers=1, store=tmp_path / "store")
        assert table["cost"].tolist() == approx([2, 10])
    run = tr.simulate(tr.ensemble(p, frame))
    assert run["x"]("2021-01-08") == approx([2, 4])


def test_a_large_number_is_no_date_whatever_its_heading(tmp_path):
    (tmp_path / "draws.csv").write_text("candidates\n44202\n")
    p = tr.Problem(JANUARY)
    p.dynamics({p.state("x", initial=0): p.parameter("candidates", 1)})
    assert tr.simulate(tr.ensemble(p, tmp_path / "draws.csv"))["x"](1) == approx([44202])


def test_a_store_belongs_to_one_calendar(tmp_path):
    def sweep(start):
        p, _, u = work((start, WEEK))
        p.minimize(p.integral((u - p.parameter("k", 1)) ** 2))
        return tr.sweep(p, [{"k": 2}], workers=1, store=tmp_path)

    sweep("2021-01-04")
    with pytest.raises(tr.ModelError, match="another calendar"):
        sweep("2021-01-05")


def test_a_policy_keeps_its_dates(tmp_path):
    """It is 1 until 11 January and 2 afterwards, so 3 + 2 * 4 from 8 to 15 January."""
    path, late = tmp_path / "policy.csv", work(("2021-01-08", WEEK))[0]
    path.write_text("date,u\n2021-01-01,1\n2021-01-11,2\n")
    typed = tr.Policy.read_csv(path)
    run = tr.simulate(work()[0], typed)
    run.policy.to_csv(path)
    assert path.read_text().splitlines()[1] == "0.0,7.0,2021-01-04,2021-01-11,1.0"
    for policy in (typed, run, tr.Policy.read_csv(path), {"u": run["u"]}):
        assert tr.simulate(late, policy)["x"](7) == approx(11)
    assert tr.simulate(work(12)[0], typed)["x"](12) == approx(14)
    with pytest.raises(tr.ModelError, match=r"policy runs from 3 \(2021-01-04\)"):
        tr.simulate(work(("2021-01-01", WEEK))[0], run)
    path.write_text(path.read_text().replace("2021-01-11", "2021-01-12"))
    with pytest.raises(tr.ModelError, match="row 3: date_start does not go with t_start"):
        tr.Policy.read_csv(path)


def test_dates_are_shown(tmp_path):
    p, x, _ = work()
    p.subject_to(x <= 7, name="cap")
    run = tr.simulate(p, {"u": 1})
    assert "at t = 28 (2021-02-01), from t = 7.00001 (2021-01-11)" in str(run.certificate["cap"])
    assert "2021-01-04 to 2021-02-01" in str(run)
    frame = run.to_frame(pd.date_range("2021-01-05", periods=2))
    assert frame["date"].dt.day.tolist() == [5, 6]
    assert frame["x"].tolist() == approx([1, 2])
    figure = run.plot()
    figure.draw_without_rendering()
    for tick in figure.axes[0].get_xticklabels():
        assert tick.get_text() == f"2021-01-{4 + tick.get_position()[0]:02.0f}"
    run.report(tmp_path / "report.html")
    assert "2021-02-01</td>" in (tmp_path / "report.html").read_text()
    with pytest.raises(tr.ModelError, match="starts on 2021-01-04"):
        run.report(tmp_path / "report.html", start="2021-01-05")


def test_counts_are_fitted_on_their_own_dates(tmp_path):
    """At the rate k t, day d has k (d + 1/2) cases. These are days 10 to 12, for k = 1000."""
    p = tr.Problem(JANUARY)
    p.dynamics({p.state("cases", initial=0): p.parameter("k", 900) * p.t})
    fit = Calibration(p, {"k": Normal(900, 1e4)}, "cases", noise="poisson")
    counts = pd.Series([10500, 11500, 12500], pd.date_range("2021-01-14", periods=3))
    counts.rename("cases").rename_axis("date").to_csv(tmp_path / "cases.csv")
    days = counts.index.to_numpy()
    for given in (counts, Counts(list(counts), days), read_counts(tmp_path / "cases.csv", "cases")):
        assert fit.mode(given)["k"] == approx(1000, rel=1e-4)
    with pytest.raises(tr.ModelError, match="before the model"):
        fit.mode(counts.shift(-11, "D"))


DATES = pd.to_datetime(["2021-01-04", "2021-01-18"])


@pytest.mark.parametrize(
    "mistake",
    [
        lambda p: p.signal("s", DATES, [1, 3]),
        lambda p: p.signal("s", DATES.to_numpy().astype("datetime64[D]"), [1, 3]),
        lambda p: p.signal("s", pd.Series([1, 3], DATES)),
        lambda p: p.t < "2021-01-18",
        lambda p: p.t == "2021-01-18",
        lambda p: np.datetime64("2021-01-18", "ns") < p.t,
        lambda p: p.at(DATES[0], p["x"]),
        lambda p: p.integral(p["x"], during=tuple(DATES)),
        lambda p: p.parameter("k", DATES.to_numpy()),
        lambda p: p.variable("k", bounds=(0, DATES[1])),
        lambda p: p.control("w", grid=tr.PiecewiseConstant(breaks=DATES)),
        lambda p: tr.simulate(p, {"u": 1})["x"](np.datetime64("2021-01-10")),
        lambda p: tr.simulate(p, {"u": 1}).to_frame(DATES),
        lambda p: tr.Problem((0, "2021-01-18")),
    ],
)
def test_a_date_needs_a_calendar(mistake):
    with pytest.raises(tr.ModelError, match="no calendar"):
        mistake(work(28)[0])


@pytest.mark.parametrize(
    ("mistake", "words"),
    [
        (lambda p: p.t < "2021-02-30", "must be a date"),
        (lambda p: p.t == "18/01/2021", "2021-01-31"),
        (lambda p: p.at("18 Jan 2021", p["x"]), "2021-01-31"),
        (lambda p: p.t < pd.NaT, "must be a date"),
        (lambda p: p.t + np.timedelta64(1, "M"), "no fixed length"),
        (lambda p: p.t / 7 < "2021-01-18", "beside no time"),
        (lambda p: p["x"] * np.timedelta64(1, "D"), "beside no time"),
        (lambda p: p.state("y", initial=np.datetime64("2021-01-18")), "must be numeric"),
        (lambda p: p.at("2021-03-01", p["x"]), r"56 \(2021-03-01\) lies outside"),
        (lambda p: tr.PiecewiseConstant(every=-WEEK), "above zero"),
        (lambda p: tr.PiecewiseConstant(every="2021-01-18"), "must be a number"),
        (lambda p: p.control("w", grid=tr.PiecewiseConstant(breaks=DATES[::-1])), "must increase"),
        (lambda p: work(28, grid=tr.PiecewiseConstant(every=WEEK)), "unit of time"),
        (lambda p: tr.Problem(JANUARY, time_unit="weeks"), "in days"),
        (lambda p: tr.Problem(JANUARY[::-1]), "must end after"),
        (lambda p: p.signal("s", [0, 1]), "no values"),
    ],
)
def test_refusal(mistake, words):
    with pytest.raises(tr.ModelError, match=words):
        mistake(work()[0])
