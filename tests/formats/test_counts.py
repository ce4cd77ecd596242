"""Counts in the layouts of public tables. Every number is made up."""

import csv
import datetime
import pickle

import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import transcribe as tr
from transcribe.epidemic import Counts, read_counts
from transcribe.formats.cells import cleaned
from transcribe.formats.selection import key

NAN = np.nan


@pytest.fixture
def table(tmp_path):
    def write(*lines, encoding="utf-8"):
        (tmp_path / "table.csv").write_bytes("\n".join(lines).encode(encoding))
        return tmp_path / "table.csv"

    return write


def understood(counts):
    """The first date, and each count's day, length and value."""
    values = [None if np.isnan(value) else value for value in counts.values]
    return counts._calendar.text(0), counts.days.tolist(), counts.lengths.tolist(), values


def rows(heading, *whens):
    return [f"{heading},n", *(f"{when},{n}" for when, n in zip(whens, (10, 40, 80), strict=True))]


DAYS = ("2020-03-30", "2020-03-31", "2020-04-01")
DAILY = ("2020-03-30", [0, 1, 2], [1, 1, 1], [10, 40, 80])
WEEKLY = ("2020-12-21", [0, 7, 14], [7, 7, 7], [10, 40, 80])
FROM_SUNDAY = ("2020-12-20", *WEEKLY[1:])
MONTHLY = ("2020-01-01", [0, 31, 60], [31, 29, 31], [10, 40, 80])


@pytest.mark.parametrize(
    ("lines", "expected"),
    [
        (rows("year,month,day", "2020,3,30", "2020,3,31", "2020,4,1"), DAILY),
        (rows("Tag,Monat,Jahr", "30,March,2020", "31,March,2020", "1,April,2020"), DAILY),
        (rows("dateRep,day,month", "30/03/2020,30,3", "31/03/2020,31,3", "01/04/2020,1,4"), DAILY),
        (rows("Datum", "20200330", "20200331", "20200401"), DAILY),
        (rows("päivä", "20200330", "20200331", "20200401"), DAILY),
        (rows("data", "2020-03-30T18:00:00", "2020-03-31T17:00:00", "2020-04-01T18:00:00"), DAILY),
        (rows("when", "2020-03-30 23:58", "2020-04-01 00:03", "2020-04-01 23:50"), DAILY),
        (rows("when", "2020-03-30 01:00", "2020-03-31 22:00", "2020-04-01 12:00"), DAILY),
        (rows("when", *(f"2020/{d} 00:00:00+00" for d in ("03/30", "03/31", "04/01"))), DAILY),
        (rows("timestamp", 1585526400000, 1585612800000, 1585699200000), DAILY),
        (rows("issued,day", *(f"2021-01-01,2020-{d}" for d in ("03-30", "03-31", "04-01"))), DAILY),
        (rows("week,day", *(f"2020-W14,2020-{d}" for d in ("03-30", "03-31", "04-01"))), DAILY),
        (rows("Datum", "2020-W52", "2020-W53", "2021-W01"), WEEKLY),
        (rows("year_week", "2020-52", "2020-53", "2021-01"), WEEKLY),
        (rows("when", "2020-W14-1", "2020-W14-2", "2020-W14-3"), DAILY),
        (rows("when", *pd.period_range("2020-12-21", periods=3, freq="W")), WEEKLY),
        (
            rows("when", "2020/12/21~2020/12/27", "2020/12/28~2021/01/03", "2021/01/04~2021/01/10"),
            WEEKLY,
        ),
        (rows("w/c", "2020-12-21", "2020-12-28", "2021-01-04"), WEEKLY),
        (
            rows("year,week,date", "2020,52,2020-12-21", "2020,53,2020-12-28", "2021,1,2021-01-04"),
            WEEKLY,
        ),
        (
            rows(
                "year_week,week_ending",
                "2020-52,2020-12-26",
                "2020-53,2021-01-02",
                "2021-01,2021-01-09",
            ),
            FROM_SUNDAY,
        ),
        (rows("Current MMWR Year,MMWR WEEK", "2020,52", "2020,53", "2021,1"), FROM_SUNDAY),
        (rows("yearweek", "202052", "202053", "202101"), WEEKLY),
        (rows("Zeit", "KW 52/2020", "KW 53/2020", "KW 1/2021"), WEEKLY),
        (rows("Meldejahr,Meldewoche", "2020,52", "2020,53", "2021,1"), WEEKLY),
        (
            rows(
                "dateRep,year_week",
                "28/12/2020,2020-52",
                "04/01/2021,2020-53",
                "11/01/2021,2021-01",
            ),
            WEEKLY,
        ),
        (rows("week_ending", "2020-12-27", "2021-01-03", "2021-01-10"), WEEKLY),
        (rows("Week of", "2020-12-21", "2020-12-28", "2021-01-04"), WEEKLY),
        (rows("Date_of_report", "2020-12-27", "2021-01-03", "2021-01-10"), WEEKLY),
        (
            rows(
                "week_start,week_end",
                "2020-12-21,2020-12-27",
                "2020-12-28,2021-01-03",
                "2021-01-04,2021-01-10",
            ),
            WEEKLY,
        ),
        (
            rows(
                "from,until",
                "2020-12-21,2020-12-28",
                "2020-12-28,2021-01-04",
                "2021-01-04,2021-01-11",
            ),
            WEEKLY,
        ),
        (rows("MMWR Year,MMWR Week", "2020,52", "2020,53", "2021,1"), FROM_SUNDAY),
        (rows("month", "2020-01", "2020-02", "2020-03"), MONTHLY),
        (rows("period", "January 2020", "February 2020", "March 2020"), MONTHLY),
        (rows("year,month", "2020,1", "2020,2", "2020,3"), MONTHLY),
        (rows("date", "2020-01-31", "2020-02-29", "2020-03-31"), MONTHLY),
        (rows("date", "2020-01-01", "2020-02-01", "2020-03-01"), MONTHLY),
        (
            rows("when", "2020-Q1", "2020-Q2", "2020-Q3"),
            ("2020-01-01", [0, 91, 182], [91, 91, 92], [10, 40, 80]),
        ),
        (rows("week", 12, 13, 14), ("", *WEEKLY[1:])),
        (rows("season,week", "2020-21,12", "2020-21,13", "2020-21,14"), ("", *WEEKLY[1:])),
        (rows("Datum", "20200310", "20200313", "20200314"), ("2020-03-10", [0, 3, 4], *DAILY[2:])),
        (
            rows("day", "2020-12-27", "2021-01-03", "2021-01-17"),
            ("2020-12-21", [0, 7, 21], *WEEKLY[2:]),
        ),
        (
            rows("date", *(f"2020-03-30 {h}:00" for h in (6, 12, 18))),
            ("2020-03-30", [0, 0.25, 0.5], [0.25] * 3, [10, 40, 80]),
        ),
    ],
)
def test_each_way_to_say_when_in_either_order(table, lines, expected):
    assert understood(read_counts(table(*lines), "n")) == expected
    assert understood(read_counts(table(lines[0], *lines[:0:-1]), "n")) == expected


@pytest.mark.parametrize(
    ("lines", "words"),
    [
        (rows("month,day", "3,30", "3,31", "4,1"), "'day' starts again with each month"),
        (rows("day", 30, 31, 1), "'day' starts again"),
        (rows("week", 52, 53, 1), "'week' starts again with each year"),
        (rows("Jahr,Nummer", "2020,12", "2020,13", "2020,14"), "'Jahr' may say when"),
        (rows("week of outbreak", 12, 13, 14), "'week of outbreak' may say when"),
        (rows("index", 3, 2, 1), "'index' may say when"),
        (rows("month", "March", "April", "May"), "'month' may say when"),
        (rows("quand", "30 mars", "31 mars", "1 avril"), "'quand' may say when.*dates="),
        (rows("region", "East", "West", "East"), "differ in 'region'.*where="),
        (rows("week", "2021-W51", "2021-W52", "2021-W53"), "row 4: '2021-W53'.*none of the ISO"),
        (rows("year,month,day", "2021,2,27", "2021,2,28", "2021,2,29"), "row 4: '2021, 2, 29'"),
        (
            rows("onset,report", *(f"2020-03-0{d},2020-03-1{d}" for d in "123")),
            "'onset', 'report'.*dates=",
        ),
        (
            rows("start,end", *(f"2020-03-0{d},2020-03-1{d}" for d in "123")),
            "row 3: its period overlaps",
        ),
        (rows("date", "01/03/2020", "02/03/2020", "03/03/2020"), "day_first="),
        (
            rows("Datum,Name", "2020-W12,Ost", "2020-W12,West", "2020-W13,Ost"),
            "row 3.*differ in 'Name'",
        ),
        (rows("date,fips", "2020-03-01,39", "2020-03-01,40", "2020-03-02,39"), "differ in 'fips'"),
        (
            rows("date,name", "2020-03-01 09:00,a", "2020-03-01 18:00,b", "2020-03-02 09:00,a"),
            "differ in 'name'",
        ),
        (rows("date", "2020-03-01", "2020-03-01", "2020-03-02"), "row 3.*row 2.*summed=True"),
        (rows("date", "2020-03-01", "soon", "2020-03-02"), "row 3: date is 'soon'"),
        (rows("YEAR,WEEK", "2014,52", "2014,53", "2015,1"), "row 3.*weeks='mmwr'"),
        (rows("season,week", "2018-19,10", "2018-19,11", "2019-20,12"), "with each 'season'"),
    ],
)
def test_what_cannot_be_told_is_refused_with_the_way_out(table, lines, words):
    with pytest.raises(tr.ModelError, match=words):
        read_counts(table(*lines), "n")


def test_options_settle_what_is_ambiguous(table):
    path = table(
        *rows("a,b", "30/03/2020,01/01/2020", "31/03/2020,01/02/2020", "01/04/2020,01/03/2020")
    )
    assert understood(read_counts(path, "n", dates="a")) == DAILY
    assert understood(read_counts(path, "n", dates="b", day_first=True)) == MONTHLY
    assert read_counts(path, "n", dates="b", day_first=False).days.tolist() == [0, 1, 2]
    with pytest.raises(tr.ModelError, match=r"row 2.*not a date with the month first"):
        read_counts(path, "n", dates="a", day_first=False)
    path = table(*rows("date", "2020-12-21", "2020-12-28", "2021-01-04"))
    assert understood(read_counts(path, "n", ending=False)) == WEEKLY
    assert read_counts(path, "n", period=1).lengths.tolist() == [1, 1, 1]
    with pytest.raises(tr.ModelError, match=r"overlaps.*period="):
        read_counts(path, "n", period=datetime.timedelta(8))


def test_weeks_from_sunday(table):
    path = table(*rows("YEAR,WEEK", "2014,52", "2014,53", "2015,1"))
    assert understood(read_counts(path, "n", weeks="mmwr")) == ("2014-12-21", *WEEKLY[1:])


@pytest.mark.parametrize(
    ("lines", "options", "words"),
    [
        (rows("date", "20-03-30", "20-03-31", "20-04-01"), {}, "year first"),
        ([*rows("date", *DAYS), "Unknown,9"], {}, "unknown date are left out: 1, from row 5"),
        (
            rows("date,state", *map(",".join, zip(DAYS, "AAB", strict=True))),
            {},
            "differ in 'state'",
        ),
        (["date,n", f"{DAYS[0]},10 p", f"{DAYS[1]},40*", f"{DAYS[2]},80"], {}, "'10 p'.* 2 cells"),
        (
            [
                *rows("area,date", f"North,{DAYS[0]}", *(f",{d}" for d in DAYS[1:])),
                f"South,{DAYS[0]},1",
                f",{DAYS[1]},2",
            ],
            {"where": {"area": "North"}},
            "merged",
        ),
    ],
)
def test_what_is_assumed_is_said(table, lines, options, words):
    with pytest.warns(UserWarning, match=words):
        assert understood(read_counts(table(*lines), "n", **options)) == DAILY


def test_a_total_under_a_numeric_code_or_a_little_off(table):
    def lines(more):
        parts = ((9, 300), (19, 200), (0, 500 + more))
        return [
            "dep;jour;n;age",
            *(f"{dep};{day};{n};{age}" for day in DAYS for dep in (1, 2) for age, n in parts),
        ]

    with pytest.raises(tr.ModelError, match=r"'0' under 'age'.*twice"):
        read_counts(table(*lines(0)), "n", summed=True)
    with pytest.warns(UserWarning, match=r"'0' under 'age'.*twice"):
        read_counts(table(*lines(1)), "n", summed=True)


def test_a_withheld_count_keeps_its_own_day(table):
    with pytest.warns(UserWarning, match="hidden"):
        counts = read_counts(table(*daily(5, "*", 6, "", 14)), period="since")
    assert understood(counts)[2:] == ([1, 1, 1, 2], [5, None, 6, 14])


def test_daily_reports_that_turn_weekly(table):
    counts = read_counts(table(*daily(*[10] * 10, *[0, 0, 0, 0, 0, 0, 70] * 3)), period="since")
    assert (counts.values / counts.lengths).tolist() == [10] * 13


def test_row_order_is_never_taken_in_silence(table):
    path = table("n,deaths", "10,1", "40,0", "80,3")
    with pytest.warns(UserWarning, match="no column of dates"):
        assert read_counts(path, "n").days.tolist() == [0, 1, 2]
    assert understood(read_counts(path, "n", dates="rows", period=7)) == ("", *WEEKLY[1:])


def test_a_monday_that_includes_its_weekend(table):
    days = pd.bdate_range("2021-03-01", periods=15)
    path = table("date,n", *(f"{day:%F},{300 if day.weekday() == 0 else 100}" for day in days))
    counts = read_counts(path, "n", period="since")
    assert (counts.values / counts.lengths).tolist() == [100] * 15
    assert "period='since'" in read_counts(path, "n")._doubts(rises=True, placed=False)[0]


@pytest.mark.parametrize("totals", [False, True])
def test_a_weekly_report_among_daily_zeros(table, totals):
    cells = np.array([0, 0, 700, 0, 0, 0, 0] * 4 + [0, 0, 700])
    path = table(*daily(*(cells.cumsum() if totals else cells)))
    assert "regularly zero" in read_counts(path, totals=totals)._doubts(rises=True, placed=False)[0]
    counts = read_counts(path, totals=totals, period="since")
    assert (counts.values[1:].tolist(), counts.lengths.tolist()) == ([700] * 4, [7] * 5)


def test_a_moving_sum_is_doubted_by_its_name(table):
    path = table("date,7T_Faelle", *daily(70, 77, 63)[1:])
    assert "moving sum" in read_counts(path)._doubts(rises=True, placed=False)[0]


LONG = [
    "date,state,fips,cases",
    *(
        f"2020-03-{day},{state},{fips},{day * k}"
        for day in (10, 11, 12)
        for state, fips, k in (("Ohio", "09", 1), ("Iowa", 19, 2), ('"Bonaire, Saba"', 90, 10))
    ),
]
WIDE = [
    "Province/State,Country/Region,Lat,Long,1/30/20,1/31/20,2/1/20",
    ",France,46.2,2.2,5,7,12",
    "Réunion,France,-21.1,55.5,0,1,1",
    ',"Korea, South",35.9,127.8,4,11,12',
]


@pytest.mark.parametrize(
    ("lines", "options", "expected"),
    [
        (LONG, {"where": {"state": "Ohio"}}, [10, 11, 12]),
        (LONG, {"where": {"STATE": " ohio"}}, [10, 11, 12]),
        (LONG, {"where": {"fips": 9}}, [10, 11, 12]),
        (LONG, {"where": {"fips": "9", "state": "Ohio"}}, [10, 11, 12]),
        (LONG, {"where": {"state": "Bonaire, Saba"}}, [100, 110, 120]),
        (LONG, {"where": {"state": ["Ohio", "Iowa", "OHIO"]}}, [30, 33, 36]),
        (LONG, {"where": {"fips": np.array([9, 90])}}, [110, 121, 132]),
        (LONG, {"summed": True}, [130, 143, 156]),
        (LONG, {"where": {"fips": 19}, "between": ("2020-03-11", None)}, [22, 24]),
        (LONG, {"where": {"fips": 19}, "between": (None, datetime.date(2020, 3, 11))}, [20, 22]),
        (WIDE, {"where": {"Country/Region": "Korea, South"}}, [4, 11, 12]),
        (WIDE, {"where": {"Country/Region": "France", "Province/State": ""}}, [5, 7, 12]),
        (WIDE, {"where": {"Province/State": "Re\u0301union"}}, [0, 1, 1]),
        (WIDE, {"where": {"Country/Region": "France"}, "summed": True}, [5, 8, 13]),
        (WIDE, {"where": {"Lat": 35.9}, "totals": True}, [NAN, 7, 1]),
        (WIDE, {"where": {"Lat": 35.9}, "totals": True, "between": ("2020-01-31", None)}, [7, 1]),
        (["area,43902,43903", "a,5,7", "b,0,1"], {"where": {"area": "a"}}, [5, 7]),
        (["what,2020-W10,2020-W11", "cases,5,7", "deaths,0,1"], {}, [5, 7]),
    ],
)
def test_rows_are_chosen_or_summed(table, lines, options, expected):
    np.testing.assert_equal(read_counts(table(*lines), "cases", **options).values, expected)


@pytest.mark.parametrize(
    ("lines", "options", "words"),
    [
        (LONG, {}, "row 3.*differ in 'state'.*where={'state': 'Ohio'}"),
        (LONG, {"where": {"state": "Ohi"}}, "no row where state is 'Ohi'. Did you mean 'Ohio'"),
        (LONG, {"where": {"state": ["Ohio", "Iova"]}}, "is 'Iova'. Did you mean 'Iowa'"),
        (LONG, {"where": {"state": "Ohio", "fips": 19}}, "where state is 'Ohio' and fips is 19"),
        (LONG, {"where": {"stat": "Ohio"}}, "no column 'stat'. Did you mean 'state'"),
        (LONG, {"where": "Ohio"}, "where= must be such as"),
        (LONG, {"where": {"state": []}}, "a word, a number or a list"),
        (LONG, {"where": {"fips": 9}, "between": ("2021-01-01", None)}, "run from 2020-03-10 to"),
        (LONG, {"where": {"fips": 9}, "between": ("2020-03-12", "2020-03-10")}, "before it begins"),
        (LONG, {"where": {"fips": 9}, "between": (3, 5)}, "must be a date"),
        (WIDE, {"where": {"Country/Region": "France"}}, "differ in 'Province/State'.*summed="),
        ([WIDE[0], ",Chad,15,19,1,x1,3"], {}, "row 2, under 1/31/20.*'x1'"),
        (
            [LONG[0], *LONG[1:3], "2020-03-10,00+,0,1", *LONG[3:]],
            {"summed": True},
            "'00\\+'.*twice",
        ),
        (
            [*LONG, *(f"2020-03-{d},USA,1,{13 * d}" for d in (10, 11, 12))],
            {"summed": True},
            "'USA'.*twice",
        ),
    ],
)
def test_a_choice_that_fails_says_why(table, lines, options, words):
    with pytest.raises(tr.ModelError, match=words):
        read_counts(table(*lines), "cases", **options)


def test_a_sum_with_a_part_missing_is_not_a_count(table):
    path = table(*LONG[:2], *LONG[3:])
    with pytest.warns(UserWarning, match="absent or empty on 2020-03-10"):
        counts = read_counts(path, "cases", where={"state": ["Ohio", "Iowa"]})
    np.testing.assert_equal(counts.values, [NAN, 33, 36])
    with pytest.warns(UserWarning, match="fewer than 3 rows to sum on 2020-03-10"):
        assert read_counts(path, "cases", summed=True).values.tolist() == [110, 143, 156]


def daily(*cells):
    return ["date,n", *(f"2021-03-{day:02},{cell}" for day, cell in enumerate(cells, 1))]


def test_a_total_after_a_gap_covers_the_gap(table):
    counts = read_counts(table(*daily(100, 110, "", "", 140, 150)), "n", totals=True)
    assert understood(counts) == ("2021-03-01", [0, 1, 2, 5], [1, 1, 3, 1], [None, 10, 30, 10])
    assert counts._totals.tolist() == [100, 110, 140, 150]


def test_the_window_alone_decides_the_period_and_the_faults(table):
    weekly = [f"2021-03-{day},70" for day in (10, 17, 24, 31)]
    path = table(*daily("oops", -4, 10), *weekly)
    assert read_counts(path, "n", between=("2021-03-04", None)).lengths.tolist() == [7] * 4
    assert read_counts(path, "n", between=("2021-03-31", None)).lengths.tolist() == [7]
    path = table(*rows("week", "2020-W52", "2020-W53", "2021-W01"))
    for between in (("2020-W53", "2020-W53"), ("2020-12-22", "2021-01-09")):
        assert read_counts(path, "n", between=between).values.tolist() == [40]


@pytest.mark.parametrize(
    ("cells", "totals", "words", "expected"),
    [
        (
            (5, -3, 7),
            False,
            r"negative on 2021-03-02 \(row 3\).* 3 or more",
            [(5, 5), (NAN, NAN), (7, 7)],
        ),
        (
            (5, 9, 0, 15, 20),
            True,
            "total falls on 2021-03-03",
            [(NAN, NAN), (4, 4), (NAN, NAN), (NAN, NAN), (5, 5)],
        ),
        (
            ("<5", "≤ 9", "1-4", 6),
            False,
            "hidden, as by '<5', in 3 cells",
            [(0, 4), (0, 9), (1, 4), (6, 6)],
        ),
        ((6, "*", "suppressed"), False, "'\\*'.*left out", [(6, 6), (NAN, NAN), (NAN, NAN)]),
        (("<5", 6, 9), True, "hidden", [(NAN, NAN), (NAN, NAN), (3, 3)]),
    ],
)
def test_corrections_and_hidden_counts(table, cells, totals, words, expected):
    with pytest.warns(UserWarning, match=words) as caught:
        counts = read_counts(table(*daily(*cells)), "n", totals=totals)
    np.testing.assert_equal(counts.ranges, expected)
    assert caught[0].filename == __file__
    assert str(caught[0].message).split(": ", 1)[1] in str(counts)


def test_a_hidden_part_widens_its_sum(table):
    path = table("date,age,n", "2021-03-01,a,<5", "2021-03-01,b,37")
    with pytest.warns(UserWarning, match="hidden"):
        assert read_counts(path, "n", summed=True).ranges.tolist() == [[37, 41]]


@pytest.mark.parametrize(
    "lines",
    [
        ["Datum;n", "13.03.2020;980", "14.03.2020;1.250"],
        ["Datum\tn", "13.03.2020\t980", "14.03.2020\t1,250"],
        [*daily(980, 1250), "", "Source: the ministry"],
        [*daily(980, 1250), "", "Source: the ministry, 2021", "* provisional figures"],
        [*daily(980, 1250), "Total,2230", "Source: the ministry"],
        ["date,01,n,2.5 %", "2020-03-01,4,980,7", "2020-03-02,5,1250,9"],
        ["n,2", *daily(980, 1250)],
        ["date,n", "Total,2230", *daily(980, 1250)[1:]],
        ["date,n", ",(per day)", *daily(980, 1250)[1:]],
        ["date,n", "#date,#affected+infected", *daily(980, 1250)[1:]],
        ["date,age,n", "2020-03-01,total,980", "2020-03-02,total,1250"],
        ["date,note,n", "2020-03-01,,980", "2020-03-02,total,1250"],
        ["Period,2021-03-01,2021-03-02", "", *daily(980, 1250)],
    ],
)
def test_only_what_is_not_data_is_left_out(table, lines):
    assert read_counts(table(*lines), "n").values.tolist() == [980, 1250]


def test_a_rate_is_not_taken_for_thousands(table):
    with pytest.raises(tr.ModelError, match=r"row 2: the count is 1.25"):
        read_counts(table(*daily("1.250", "2.300")), "n")


def test_totals_given_for_counts_get_a_remark(table):
    lines = daily(*range(5, 100, 5))
    assert "totals=True" in str(read_counts(table(*lines), "n"))
    counts = read_counts(table("date,cumulative", *lines[1:6]))
    assert "totals=True" in counts._doubts(rises=True, placed=False)[0]
    assert not counts._doubts(rises=False, placed=False)


def test_the_counts_say_what_was_understood(table):
    path = table(*WIDE)
    counts = read_counts(path, where={"Country/Region": "France"}, summed=True, totals=True)
    assert str(pickle.loads(pickle.dumps(counts))).splitlines() == [
        f"Read 2 rows of {path}, where Country/Region is 'France'.",
        "Dates come from the headings.",
        "The rows of each day are summed, over 'Province/State'.",
        "The column is a running total, and the counts are its differences.",
        "2 counts, from 2020-01-31 to 2020-02-01. Each covers 1 day, and their total is 8.",
    ]


def test_a_workbook_with_dates_for_headings(tmp_path):
    book = openpyxl.Workbook()
    for sheet, k in ((book.active, 1), (book.create_sheet("Deaths"), 0)):
        sheet.append(["Area", "Code", *(datetime.date(2020, 3, day) for day in (1, 8, 15))])
        for row in (["North", 1, 7 * k, 14 * k, 2], ["South", 2, 0, 0, 1]):
            sheet.append(row)
    book.save(path := tmp_path / "counts.xlsx")
    with pytest.raises(tr.ModelError, match=r"'Sheet', 'Deaths'.*sheet="):
        read_counts(path, where={"code": 1})
    counts = read_counts(path, where={"code": 1}, sheet="sheet")
    assert (counts.values.tolist(), counts.lengths.tolist()) == ([7, 14, 2], [7, 7, 7])


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16", "cp1251"])
def test_a_region_in_any_encoding(table, encoding):
    path = table("date,area,n", "2020-03-01,Київ,4", "2020-03-01,Львів,9", encoding=encoding)
    assert read_counts(path, "n", where={"area": "Львів"}).values.tolist() == [9]


NAMES = st.text('aB07 .,-"\né\u0301\xa0ж', max_size=5) | st.sampled_from(
    ["7", "07.0", "A b", "a\xa0B"]
)


@given(
    st.lists(st.tuples(NAMES, NAMES), min_size=1, max_size=30),
    st.sampled_from([1, 7, 60, 10_000]),
    st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_NONNUMERIC]),
    st.sampled_from(["\n", "\r\n"]),
    st.data(),
)
def test_the_search_loses_no_row(tmp_path_factory, pairs, block, quoting, ending, data):
    """Whatever the quotes and the spelling, and wherever a block of the file ends."""
    frame = pd.DataFrame(pairs * 2, columns=["note", "area"]).assign(n=lambda f: f.index * 3 % 7)
    frame.insert(0, "t", frame.index)
    path = tmp_path_factory.mktemp("filter") / "t.csv"
    frame.to_csv(path, index=False, quoting=quoting, lineterminator=ending)
    wanted = data.draw(st.sampled_from(frame["area"].tolist()))
    same = [key(cleaned(area)) == key(cleaned(wanted)) for area in frame["area"]]
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("transcribe.formats.text._BLOCK", block)
        patch.setattr("transcribe.formats.search._TOO_COMMON", data.draw(st.sampled_from([0, 200])))
        times, values = tr.read_signal(path, "n", where={"area": wanted}, dates="t", summed=True)
    assert np.c_[times, values].tolist() == frame[same][["t", "n"]].values.tolist()


def test_row_numbers_are_those_of_the_file_after_filtering(table, monkeypatch):
    monkeypatch.setattr("transcribe.formats.text._BLOCK", 40)
    path = table(*LONG, '2020-03-13,"two', 'lines",1,5', "", "2020-03-13,Ohio,9,oops")
    with pytest.raises(tr.ModelError, match="row 14: cases is 'oops'"):
        read_counts(path, "cases", where={"state": "Ohio"})


def test_signals_share_the_layouts(table):
    def read(lines, *column, **options):
        return np.array(tr.read_signal(table(*lines), *column, **options)).tolist()

    newest_first = ["02/04/2020,2,4,2020,40", "01/04/2020,1,4,2020,30", "31/03/2020,31,3,2020,20"]
    assert read(["dateRep,day,month,year,n", *newest_first], "n") == [[0, 1, 2], [20, 30, 40]]
    delivered = ["2021-01-04,500", "2021-01-18,1500"]
    for lines in (["delivery_date,doses"], ["date,doses", ",(per day)"]):
        assert read([*lines, *delivered], "doses") == [[0, 14], [500, 1500]]
    assert read(["t,ordered,n", "5,2021-01-04,1", "6,2021-01-18,2"], "n") == [[5, 6], [1, 2]]
    assert read(LONG, "cases", where={"fips": [9, 19]}) == [[0, 1, 2], [30, 33, 36]]
    assert read(WIDE, where={"Lat": 35.9}) == [[0, 1, 2], [4, 11, 12]]


@pytest.mark.parametrize(
    ("index", "expected"),
    [
        (pd.date_range("2020-12-27", periods=3, freq="7D"), WEEKLY),
        (pd.period_range("2020-12-21", periods=3, freq="W"), WEEKLY),
        (pd.period_range("2020-01", periods=3, freq="M"), MONTHLY),
        (pd.date_range("2020-03-30 18:00", periods=3), DAILY),
    ],
)
def test_a_series_has_periods_too(index, expected):
    assert understood(Counts(pd.Series([10, 40, 80], index)[::-1])) == expected
