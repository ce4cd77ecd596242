"""Each table that a command writes is one that the library reads."""

import json

import pandas as pd
import pytest
from pytest import approx

import transcribe as tr
from transcribe.cli import main
from transcribe.epidemic import read_counts

MODEL = """
import pandas as pd, transcribe as tr
from transcribe.epidemic import Calibration, Uniform
p = tr.Problem({horizon})
k = p.parameter("k", 3)
x = p.state("x", initial=pd.Series(0, ["0-64", "65+"]))
u = p.control("=u", (0, 1), {grid}, size=x.labels)
p.dynamics(x=k * u + 20 * k)
v = p.variable("v", bounds=(0, 2))
p.minimize(p.integral(((u - (p.t - 3) / 5) ** 2).sum()) + (v - 1) ** 2 + p.final(x.sum()) / 100)
"""
FIT = """
import transcribe as tr
from transcribe.epidemic import Calibration, Uniform
p = tr.Problem(9)
k = p.parameter("k", 3)
p.dynamics({p.state("C", initial=0): 20 * k})
p.minimize(p.final(p["C"]))
setup = Calibration(p, {"k": Uniform(0, 9)}, "C", derived={"twice": 2 * k})
"""


@pytest.fixture
def run(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)

    def run(line):
        assert main([*line.split(), "--json"]) == 0
        return json.loads(capsys.readouterr().out)

    return run


@pytest.mark.slow
@pytest.mark.parametrize(
    ("horizon", "grid", "flags"),
    [
        ("(2, 12), time_unit='days'", "tr.PiecewiseConstant(every=1)", ""),
        ("(2, 12)", "None", "--start 2027-01-04"),
        ("('2027-01-04', '2027-01-14')", "tr.PiecewiseConstant(pieces=7)", ""),
    ],
)
def test_what_solve_writes(run, tmp_path, horizon, grid, flags):
    (tmp_path / "model.py").write_text(MODEL.format(horizon=horizon, grid=grid))
    cost = run(f"solve model.py --out out {flags}")["cost"]
    for name in ("policy.csv", "calendar.csv", "solution.trs"):
        assert run(f"simulate model.py out/{name}")["cost"] == approx(cost, rel=1e-9)
    times, values = tr.read_signal("out/trajectory.csv", "x[65+]")
    assert (times[-1] - times[0], values[-1]) == approx(
        (10, tr.load("out/solution.trs")["x"]["65+"](12))
    )
    for name in ("policy.csv", "calendar.csv"):
        assert tr.read_signal(f"out/{name}", "=u[65+]")[1][0] == approx(0, abs=1e-4)


@pytest.mark.slow
def test_what_a_sweep_writes(run, tmp_path):
    (tmp_path / "model.py").write_text(MODEL.format(horizon=4, grid="None"))
    run("sweep model.py --vary k=1,2 --workers 1 --out first")
    run("sweep model.py first/results.csv --workers 1 --out again")
    first, again = (pd.read_csv(f"{name}/results.csv") for name in ("first", "again"))
    assert again.drop(columns="seconds").to_dict() == first.drop(columns="seconds").to_dict()


@pytest.mark.slow
def test_what_a_fit_writes(run, tmp_path):
    pytest.importorskip("nutpie")
    (tmp_path / "fit.py").write_text(FIT)
    weeks = "".join(f"2021-W0{week},{count}\n" for week, count in enumerate((400, 430, 410), 1))
    (tmp_path / "n.csv").write_text(f"week,n\n{weeks}")
    names = {}
    exec(FIT, names)
    mode = run("calibrate fit.py n.csv --mode --out out")["mode"]
    assert tr.score(names["p"], {}, "out/mode.csv").costs == approx([180 * mode["k"]])
    run("calibrate fit.py n.csv --draws 10 --chains 2 --out out")
    drawn = tr.load("out/posterior.nc")["k"].ravel()
    assert tr.score(names["p"], {}, "out/draws.csv").costs == approx(180 * drawn)
    given, again = read_counts("n.csv"), read_counts("out/fit.csv", "count")
    assert str(again).splitlines()[-1] == str(given).splitlines()[-1]
