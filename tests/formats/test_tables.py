"""Users' tables, however they were saved: the clean file's result, or a message with the row."""

import datetime
import os
import threading

import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from models import line, sir

import transcribe as tr
from transcribe.epidemic import read_counts
from transcribe.formats.files import write_csv
from transcribe.formats.tables import read_table
from transcribe.model.freeze import freeze
from transcribe.studies.cases import from_file

CLEAN = "t_start,t_end,u\n0,0.5,0.25\n0.5,1,1500\n"
SEMICOLONS = CLEAN.replace(",", ";").replace(".", ",")


@pytest.fixture
def file(tmp_path):
    def write(content, name="table.csv"):
        (tmp_path / name).write_bytes(content if isinstance(content, bytes) else content.encode())
        return tmp_path / name

    return write


@pytest.mark.parametrize(
    "content",
    [
        CLEAN.encode("utf-8-sig"),
        CLEAN.encode("utf-16"),
        CLEAN.replace(",", "\t").encode("utf-16-le"),
        CLEAN.replace("\n", "\r"),
        SEMICOLONS,
        SEMICOLONS.replace("1500", "1.500"),
        SEMICOLONS.replace("1500", "1\xa0500,0"),
        "sep=;\n" + SEMICOLONS,
        CLEAN.replace("1500", '"1,500"').replace("0.25", "25%"),
        ("Política, año 2021\n\n" + CLEAN + ",,\n").encode("cp1252"),
        CLEAN.replace("t_start,t_end,u", " T_Start , T END ,U\n(days),(days),(1/day)"),
        CLEAN.replace(",", " "),
        "u,notes,t\n0.25,first,0\n\n1.5e3,,0.5\n",
        ",t_start,t_end,u\n0,0,0.5,0.25\n1,0.5,1,1500\n",
    ],
)
def test_a_policy_in_any_spelling(file, content):
    p, x, _ = line()
    p.minimize(p.final(x))
    assert tr.simulate(p, tr.Policy.read_csv(file(content))).cost == pytest.approx(750.125, 1e-12)


def test_a_workbook(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["Read me first"])
    sheet = book.create_sheet()
    for row in (
        ["Cases"],
        [],
        ["Date", "cases"],
        [datetime.date(2020, 3, 1), 4],
        ["3 March 2020", "7"],
    ):
        sheet.append(row)
    book.save(tmp_path / "counts.xlsx")
    counts = read_counts(tmp_path / "counts.xlsx", "cases")
    assert (counts.days.tolist(), counts.values.tolist()) == ([0, 2], [4, 7])


@pytest.mark.parametrize(
    ("content", "words"),
    [
        ("", "is empty"),
        ("t_start,t_end,u\n", "no rows"),
        ("0,1,2\n1,2,3\n", "no row of column names"),
        (CLEAN.replace("1500", "#DIV/0!"), "row 3: u is '#DIV/0!'"),
        (CLEAN.replace("1500", ""), "row 3: u is empty"),
        (CLEAN.replace("1500", "10²"), "row 3: u is '10²'"),
        (CLEAN.replace("0.25", "0,25"), "row 2: '25' stands in a column that has no name"),
        ("t;u\n0;1.500\n1;2\n", "row 2: u is '1.500', which can be read with"),
        (CLEAN.replace("\n0.5,", "\n0.6,"), "row 3: this piece starts at 0.6"),
        ("t,u,u\n0,1,2\n", "two columns 'u'"),
        ("t,u\n0,1\n0,2\n", "row 3: t must increase"),
        (b"PK\x03\x04 cut off", "not a readable xlsx"),
        (bytes(range(1, 200)), "not a table"),
        (b"\x1f\x8b\x08\x00", "is compressed"),
        ('t,u,note\n0,1,"open\n1,2,\n', "from row 2: this is not valid CSV"),
    ],
)
def test_a_faulty_table(file, content, words):
    with pytest.raises(tr.ModelError, match=f"table.csv.*{words}"):
        tr.Policy.read_csv(file(content))


@pytest.mark.parametrize(
    "dates",
    [
        ("2020-02-28", "2020-03-01"),
        ("28/02/2020", "01/03/2020"),
        ("2/28/20", "3/1/20"),
        ("28.02.2020 00:00", "1.3.2020 0:00"),
        ('"Feb 28, 2020"', "1st March 2020"),
        ("43889", "43891"),
        ("20200228", "20200301"),
    ],
)
def test_dates_in_any_spelling(file, dates):
    counts = read_counts(file(f"Date,n\n{dates[1]},5\n{dates[0]},\n"), "N")
    assert counts.days.tolist() == [0, 2]
    np.testing.assert_equal(counts.values, [np.nan, 5])


@pytest.mark.parametrize(
    ("rows", "words"),
    [
        ("2020-03-01,4.5", "row 2: the count is 4.5"),
        ("2020-03-01,4\n2020-03-02,1\n2020-03-01,5", "row 4: this day has already"),
        (
            "01/03/2020,4\n02/03/2020,1",
            "row 2: date is '01/03/2020', which can be read with the day",
        ),
        ("2020-02-30,4\n2020-03-02,1", "row 2: date is '2020-02-30', which is not a date"),
    ],
)
def test_faulty_counts(file, rows, words):
    with pytest.raises(tr.ModelError, match=words):
        read_counts(file(f"date,n\n{rows}\n"), "n")


def test_headings_of_cases(file):
    p = sir()
    for name in ("p", "P", "Ab", "aB", "β"):
        p.parameter(name, 1)
    model = freeze(p)
    assert from_file(model, file("P,p,BETA,case\n1,2,3,4\n")) == [
        {"P": 1, "p": 2, "beta": 3, "case": "4"}
    ]
    assert from_file(model, file("β\n2\n".encode("cp1253"))) == [{"β": 2}]
    with pytest.raises(tr.ModelError, match="could be Ab or aB"):
        from_file(model, file("ab\n1\n"))
    with pytest.raises(tr.ModelError, match="Did you mean 'beta'"):
        from_file(model, file("betta,p\n1,2\n"))
    with pytest.warns(UserWarning, match="Windows-1252"):
        assert from_file(model, file("p,town\n1,León\n".encode("cp1252")))[0]["town"] == "León"


@given(
    st.lists(st.floats(allow_nan=False, allow_infinity=False), min_size=1, max_size=5),
    st.sampled_from(["=1+1", "'=x", "-a", "@b", "a,b", 'say "no"', "感染"]),
)
def test_what_is_written_is_read_back_exactly(tmp_path_factory, numbers, text):
    path = tmp_path_factory.mktemp("table") / "t.csv"
    write_csv(pd.DataFrame({"x": numbers, text: text}), path)
    table = read_table(path, ["x"])
    assert (table.numbers("x").tolist(), table.texts(text)) == (numbers, [text] * len(numbers))
    assert not any(f",{sign}" in path.read_text("utf-8") for sign in ("=", "@", "-a"))


def test_a_policy_with_everything_round_trips(tmp_path):
    p = tr.Problem(tr.FreeTime(1, 2))
    x, k = p.state("x", size=2), p.variable("k", size=2)
    u, w = p.control("u", size=2), p.control("w", grid=tr.PiecewiseConstant(pieces=3))
    p.dynamics(x=u + k + w)
    p.subject_to(u <= x**2 + 0.3)
    p.minimize(p.integral((u - p.t) @ (u - p.t) + x @ x + w**2) + (k - 1) @ (k - 1) - p.tf)
    solution = tr.solve(p)
    solution.policy.to_csv(tmp_path / "policy.csv")
    again = tr.simulate(p, tr.Policy.read_csv(tmp_path / "policy.csv"))
    assert (again.status, again.cost) == ("feasible", pytest.approx(solution.cost, rel=1e-9))


@pytest.mark.parametrize(
    "content",
    [
        "t_start,t_end,u,budget\n0,14,0.5,1200\n14,28,1,\n",
        "from,to,u\n2027-01-04,2027-01-17,0.5\n2027-01-18,2027-01-31,1\n",
        "from (days),until (days),u\n0,14,0.5\n14,28,1\n",
        "t,u\n0,0.5\n14,1\nTotal,1.5\n",
    ],
)
def test_a_calendar_as_people_keep_it(file, content):
    """14 * 0.5 + 14 * 1 = 21."""
    p = tr.Problem(28, time_unit="days")
    p.dynamics({p.state("x", initial=0): p.control("u")})
    assert tr.simulate(p, tr.Policy.read_csv(file(content)))["x"](28) == pytest.approx(21)


@pytest.mark.parametrize(
    ("content", "words"),
    [
        ("t,U,budget\n0,1,1200\n14,,900\n", "row 3: U is empty"),
        ("from (weeks),until (weeks),u\n0,28,1\n", "counts time in weeks"),
    ],
)
def test_a_fault_that_only_the_problem_shows(file, content, words):
    p = tr.Problem(28, time_unit="days")
    p.dynamics({p.state("x", initial=0): p.control("u")})
    policy = tr.Policy.read_csv(file(content))
    with pytest.raises(tr.ModelError, match=words):
        tr.simulate(p, policy)


def test_a_case_called_total_is_left_out_only_if_it_is_the_sum(file):
    model = freeze(sir())
    cases = from_file(model, file("lockdown,beta\nnone,1\npartial,2\ntotal,5\n"))
    assert [case["beta"] for case in cases] == [1, 2, 5]
    with pytest.warns(UserWarning, match="Row 4 holds totals"):
        assert len(from_file(model, file("lockdown,beta\nnone,1\npartial,2\ntotal,3\n"))) == 2


@pytest.mark.skipif(not hasattr(os, "mkfifo"), reason="needs named pipes")
def test_a_pipe_and_a_home_folder(tmp_path, monkeypatch):
    os.mkfifo(tmp_path / "pipe")
    monkeypatch.setenv("HOME", str(tmp_path))
    threading.Thread(target=(tmp_path / "pipe").write_text, args=[CLEAN], daemon=True).start()
    assert tr.Policy.read_csv("~/pipe")["u"](0.7) == 1500


def test_a_signal(file):
    path = file("Date;Doses\n18.01.2027;1,5\n04.01.2027;0,5\n11.01.2027;\n")
    assert np.array(tr.read_signal(path, "doses")).tolist() == [[0, 14], [0.5, 1.5]]
    assert tr.read_signal(path, "doses", start="2027-01-01")[0].tolist() == [3, 17]
    with pytest.raises(tr.ModelError, match="row 3: this time has already"):
        tr.read_signal(file("t,d\n1,2\n1,3\n"), "d")
