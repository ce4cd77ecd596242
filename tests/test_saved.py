"""Saved solutions, reports, and Bocop's files."""

import dataclasses
import errno
import gzip
import json
import os
import zipfile
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from models import line, mass, sir
from pytest import approx
from references import SHARED, posed, runs

import transcribe as tr
from transcribe.problems import lockdown

FROZEN = Path(__file__).parent / "frozen"


def flat(value):
    if dataclasses.is_dataclass(value):
        return {k: flat(v) for k, v in vars(value).items() if k != "_trajectory"}
    if isinstance(value, dict):
        return {k: flat(v) for k, v in value.items()}
    return tuple(map(flat, value)) if isinstance(value, tuple) else value


@settings(max_examples=12)
@given(
    name=st.text(min_size=1).filter(lambda s: s.isprintable() and s.strip() and s not in "uwk"),
    goal=st.floats(0.1, 4),
    size=st.sampled_from([None, 2]),
    method=st.sampled_from(
        [None, tr.Evolution(population=8, generations=3, pieces=2, polish=True)]
    ),
)
def test_a_solution_round_trips_exactly(tmp_path_factory, name, goal, size, method):
    p = tr.Problem(1, name)
    x, u = p.state(name, initial=0, size=size), p.control("u", bounds=(0, 1), size=size)
    p.dynamics({name: u * p.variable("k", bounds=(1, 2))})
    p.subject_to(p.final(x) >= p.parameter("w", goal, size=size), name=name, unit=(name, 3))
    p.subject_to(x <= 5)
    p.minimize(p.integral((u**2).sum()))
    solution, path = tr.solve(p, method, strict=False), tmp_path_factory.mktemp("s") / "s.trs"
    solution.save(path)
    np.testing.assert_equal(flat(tr.load(path)), flat(solution))
    assert str(tr.load(path)) == str(solution)


def test_the_frozen_solution_opens_whole_and_starts_a_solve(tmp_path):
    old = tr.load(FROZEN / "solution-v1.trs")
    new = tr.solve(sir(cap=0.1, grid=tr.PiecewiseConstant(every=7)), guess=old)
    assert (old.status, old.values) == ("optimal", {"beta": 0.5, "cap": 0.1})
    assert (old.cost, old["I"](20), old["u"](15)) == approx(
        (new.cost, new["I"](20), new["u"](15)), 1e-4
    )
    assert (old.costate("S")(0), old.shadow_prices["beds"]) == approx(
        (new.costate("S")(0), new.sensitivities["cap"]), 1e-3
    )
    assert old.certificate["beds"].ok
    assert old.raw.status == "feasible"
    assert len(old.history)
    assert new.stats.iterations < 15
    old.report(tmp_path / "report.html")


def test_damaged_foreign_and_newer_files(tmp_path):
    data, path = (FROZEN / "solution-v1.trs").read_bytes(), tmp_path / "s.trs"
    for bad in (
        data[: len(data) // 2],
        b"",
        b"\x80\x04pickle",
        data[:3000] + b"x" * 9 + data[3009:],
    ):
        path.write_bytes(bad)
        with pytest.raises(tr.ModelError, match="cut off, damaged, or not a saved solution"):
            tr.load(path)
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr(
            "solution.json", json.dumps({"format": "transcribe solution", "version": 99})
        )
    with pytest.raises(tr.ModelError, match=r"version 99.*Upgrade"):
        tr.load(path)


def test_a_full_disk_leaves_the_old_file(tmp_path, monkeypatch):
    solution, path = tr.solve(mass()), tmp_path / "s.trs"
    path.write_text("precious")

    def full(_):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(OSError, match=r"No space left.*s\.trs"):
        solution.save(path)
    assert [each.read_text() for each in tmp_path.iterdir()] == ["precious"]


def test_names_stay_text_in_a_report(tmp_path):
    p = tr.Problem(14, "<b>$x", time_unit="days")
    x = p.state("<script>", initial=p.parameter("<i>", 0))
    u = p.control("=1+1", grid=tr.PiecewiseConstant(every=7))
    p.dynamics({x: u})
    p.subject_to(x <= 1, name="<u>", unit="<s>")
    p.minimize(p.integral((u - p.t) ** 2))
    tr.solve(p).report(tmp_path / "r.html", start="2021-02-25")
    page = (tmp_path / "r.html").read_text("utf-8")
    assert not any(
        tag in page for tag in ("<b>", "<script>", "<i>", "<u>", "<s>", "http:", "https:")
    )
    assert all(text in page for text in ("&lt;b&gt;$x", "2021-03-04", "data:image/png"))
    assert [each.name for each in tmp_path.iterdir()] == ["r.html"]


def test_a_reports_files_stay_in_its_folder(tmp_path):
    page, frame = tr.Report("title"), tr.solve(mass()).certificate.to_frame()
    for name in ("../a", "A", "/"):
        page.table(name, "", frame)
    files = page.write(tmp_path / "out" / "r.html", beside=True)
    assert [str(each.relative_to(tmp_path / "out")) for each in files] == [
        "r.html",
        "a.csv",
        "A-2.csv",
        "table.csv",
    ]


def sol(free=True):
    """What Bocop would write for x' = u on two steps of the two-stage Gauss scheme."""
    c = 0.5 + np.array([-1, 1]) * np.sqrt(3) / 6
    times = [0, *(c / 2), 0.5, *(0.5 + c / 2), 1]
    head = [
        "*** DEFINITION ***",
        f"time.free string {'final' if free else 'none'}",
        "time.initial double 0",
    ]
    head += [f"{kind}.dimension integer 1" for kind in ("state", "control", "constant")]
    head += [f"parameter.dimension integer {int(free)}", "discretization.method string gauss"]
    head += ["state.0 string x(t)", "control.0 string push", "parameter.0 string finalTime"]
    head += ["constant.0 string c", "** problem.constants", "******", "# count", "1", "7.5"]
    head += ["discretization.stages integer 2", "discretization.steps.after.merge 2"]
    blocks = {
        "Objective value :": [1.5],
        "Number of stages of discretization method :": [2, "", *times],
    }
    blocks |= {"State 0": [0, 0.5, 2], "Control 0": [*c / 2, *(0.5 + c / 2)]}
    blocks |= {"Parameters": [4] * free, "Ipopt status :": [-1], "Ipopt iterations :": [12]}
    lines = [line for label, values in blocks.items() for line in (f"# {label} ", *values, "")]
    return "\n".join(map(str, [*(f"# {line}" for line in head), *lines]))


@pytest.mark.parametrize("free", [False, True])
@pytest.mark.parametrize("packed", [bytes, gzip.compress])
def test_a_bocop_file(tmp_path, free, packed):
    (tmp_path / "a.sol").write_bytes(packed(sol(free).replace("\n", "\r\n").encode()))
    run, end = tr.read_bocop(tmp_path / "a.sol"), 4 if free else 1
    assert (run.objective, run.status, run.iterations, run.constants) == (1.5, -1, 12, {"c": 7.5})
    assert run.to_frame().to_dict("list") == {
        "t": [0, end / 2, end],
        "x": [0, 0.5, 2],
        "push": approx([0, 0.5, 1], abs=1e-8),
    }
    p, x, u = line(end)
    p.minimize(p.final(x) + p.integral(u**2))
    assert tr.simulate(p, run.policy).cost == approx(end * 5 / 6)
    assert tr.solve(p, guess=run.policy).cost == approx(-end / 4)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("t,u\n0,1\n", "not a Bocop .sol file"),
        (sol()[: sol().index("0.5\n2")], r"line \d+: 'State 0' has 1 values, and 3 are needed"),
        (sol()[: sol().index("# Ipopt status")], r"ends at line \d+ and has no 'Ipopt status'"),
        (sol().replace("\n1.5\n", "\n1,5\n"), r"line \d+: '1,5' is not a number"),
    ],
    ids=range(4),
)
def test_a_faulty_bocop_file(tmp_path, text, words):
    (tmp_path / "a.sol").write_text(text)
    with pytest.raises(tr.ModelError, match=words):
        tr.read_bocop(tmp_path / "a.sol")


needs_files = pytest.mark.skipif(
    not SHARED.exists(), reason="the authors' files are not beside the checkout"
)


@needs_files
@pytest.mark.parametrize(
    ("name", "steps", "states", "objective", "status", "iterations"),
    [
        ("final-model-0823f1f", 3000, 10, 0.353444702717393, 6, 179),
        ("early-cost-optimal-11f95e2", 3000, 9, 10.1115184048842, 0, 73),
        ("lobatto-b8e65cf", 1000, 9, 36.2074544882132, 0, 639),
        ("lockdown-infeasible-61a95b6", 500, 9, 0.95979023183683, 2, 534),
        ("treatment-iteration-limit-87b1986", 100, 10, 3454.52346497758, -1, 5000),
    ],
)
def test_the_authors_bocop_files(tmp_path, name, steps, states, objective, status, iterations):
    path = SHARED / "vaccination" / "bocop" / f"{name}.sol.gz"
    (tmp_path / "a.sol").write_bytes(gzip.decompress(path.read_bytes()).replace(b"\n", b"\r\n"))
    run = tr.read_bocop(path)
    assert (run.objective, run.status, run.iterations) == (objective, status, iterations)
    assert run.to_frame().shape == (steps + 1, states + 2)
    assert run.to_frame().equals(tr.read_bocop(tmp_path / "a.sol").to_frame())
    for each in (r for r in runs("vaccination") if r["id"] == f"sol-{name[-7:]}"):
        found = tr.simulate(posed(each)[0], run.policy)
        assert found.cost == approx(each["bocop_resimulated"]["cost"], rel=1e-8)


@needs_files
def test_the_published_policy():
    policy = tr.Policy.read_csv(SHARED / "lockdown" / "authors_policy.csv")
    assert tr.simulate(lockdown("code"), policy).cost == approx(5.830151e-4, rel=1e-7)
