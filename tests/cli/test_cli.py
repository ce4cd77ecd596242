"""The command line."""

import errno
import json
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest

from transcribe.cli import main

MODEL = """
import transcribe as tr
print("chatter")
p = tr.Problem(1, name="<b>$x")
x, u = p.state("x", initial=0, final=p.parameter("goal", 1)), p.control("=1+1", bounds=(0, 3))
p.dynamics(x=u)
p.minimize(p.integral(u**2))
"""


@pytest.fixture
def run(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))
    (tmp_path / "model.py").write_text(MODEL)

    def run(line):
        return main(line.split()), *capsys.readouterr()

    return run


DATED = """
import pandas as pd, transcribe as tr
p = tr.Problem(("2021-01-04", "2021-01-14"))
x = p.state("x", initial=pd.Series(0, ["0-64", "65+"]))
u = p.control("u", (0, 1), tr.PiecewiseConstant(every=1), size=x.labels)
p.dynamics(x=u * (p.t < p.parameter("end", "2021-01-08")))
p.subject_to(p.final(x) <= p.parameter("cap", 1, size=x.labels), name="cap")
p.maximize(p.final(x.sum()))
"""


def test_labels_dates_and_no_limit(run, tmp_path):
    """Each group gains 1 a day until the end, or up to its cap."""
    (tmp_path / "dated.py").write_text(DATED)
    code, out, _ = run("solve dated.py --set cap[65+]=inf --set end=2021-01-10 --out out")
    assert (code, "u[65+]" in out, "2021-01-13" in out) == (0, True, True)
    record = json.loads((tmp_path / "out/summary.json").read_text())
    assert record["cost"] == pytest.approx(7)
    assert record["values"] == {"end": 6, "cap": {"0-64": 1, "65+": "inf"}}
    assert "end,6.0,2021-01-10" in (tmp_path / "out/inputs.csv").read_text()
    line = "sweep dated.py --vary cap=2,inf --vary end=2021-01-07 --workers 1 --json --out out"
    cases = json.loads(run(line)[1])["cases"]
    assert [(c["cap"], round(c["cost"], 4)) for c in cases] == [(2, 4), ("inf", 6)]


def test_the_main_job(run, tmp_path):
    code, out, _ = run("solve lockdown --out out")
    assert code == 0
    assert "optimal" in out
    assert "0.020855" in out
    policy = pd.read_csv(tmp_path / "out/policy.csv")
    assert (list(policy), len(policy)) == (["t_start", "t_end", "u_L", "u_V"], 90)
    assert (tmp_path / "out/solution.png").read_bytes().startswith(b"\x89PNG")
    assert pd.read_csv(tmp_path / "out/certificate.csv")["ok"].all()
    code, out, _ = run("simulate lockdown out/policy.csv --json")
    cost = json.loads((tmp_path / "out/summary.json").read_text())["cost"]
    assert (code, json.loads(out)["cost"]) == (0, pytest.approx(cost, rel=1e-9))


def test_json_is_all_that_a_process_prints(tmp_path):
    (tmp_path / "model.py").write_text(MODEL)
    command = [
        sys.executable,
        "-m",
        "transcribe",
        "solve",
        "model.py",
        "--json",
        "--set",
        "goal=4/2",
    ]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, check=True)
    assert json.loads(done.stdout)["cost"] == pytest.approx(4)
    assert done.stderr == "chatter\n"


def test_options(run):
    line = (
        "solve lockdown --scenario table2 --set coverage=[0.5,0.5] --set bed=none --grid 4 --json"
    )
    found = json.loads(run(f"{line} --method collocation")[1])
    assert found["cost"] == pytest.approx(0.00694437, rel=2e-6)
    assert found["stats"]["method"].startswith("collocation")
    assert "beds" not in found["certificate"]["constraints"]


@pytest.mark.slow
def test_a_file_that_is_open_elsewhere_leaves_the_whole_folder_as_it_was(
    run, tmp_path, monkeypatch
):
    def replace(source, target, rename=Path.replace):
        if target.name == "policy.csv":  # as Windows answers while a spreadsheet has it
            raise PermissionError(errno.EACCES, "Access is denied")
        return rename(source, target)

    assert run("solve model.py --out out")[0] == 0
    before = {each: each.read_bytes() for each in (tmp_path / "out").iterdir()}
    monkeypatch.setattr(Path, "replace", replace)
    code, _, errors = run("solve model.py --set goal=2 --out out")
    assert code == 2
    assert "policy.csv: Access is denied. No file was changed." in errors
    assert {each: each.read_bytes() for each in (tmp_path / "out").iterdir()} == before


@pytest.mark.slow
def test_a_tilde_that_no_shell_expanded(run, tmp_path, monkeypatch):
    (home := tmp_path / "home").mkdir()
    (tmp_path / "model.py").rename(home / "model.py")
    for name in ("HOME", "USERPROFILE"):
        monkeypatch.setenv(name, str(home))
    found = json.loads(run("solve ~/model.py --out=~/out --json")[1])
    assert found["files"][0] == str(home / "out" / "report.html")
    assert run("simulate ~/model.py ~/out/solution.trs")[0] == 0
    assert run("sweep ~/model.py --vary goal=2 --store=~/store")[0] == 0
    assert (home / "store" / "store.json").exists()
    assert list(tmp_path.iterdir()) == [home]


def test_a_file_may_define_a_function(run, tmp_path):
    (tmp_path / "mine.py").write_text(
        "from transcribe.problems import vaccination\n"
        "def problem(scenario='scn2-eff90'): return vaccination(scenario)"
    )
    found = json.loads(run("solve mine.py --scenario scn1 --set a_S=0 --grid free --json")[1])
    assert (found["tf"], found["values"]["a_S"]) == (180, 0)


def test_an_impossible_problem_exits_with_one(run):
    code, out, _ = run("solve model.py --set goal=4")
    assert code == 1
    assert "not proof" in out
    found = json.loads(run("solve model.py --set goal=4 --json")[1])
    assert found["diagnosis"]["relaxations"]["x.final"] == pytest.approx(1, rel=1e-4)


def test_names_stay_text(run, tmp_path):
    assert run("solve model.py --out out")[0] == 0
    assert (tmp_path / "out/policy.csv").read_text().startswith("t_start,t_end,'=1+1")
    assert json.loads(run("simulate model.py out/policy.csv --json")[1])["status"] == "feasible"


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("solve lockdwn", "Did you mean 'lockdown'"),
        ("solve lockdown --scenario tabel2", "Did you mean 'table2'"),
        ("solve lockdown --set c_l=1", "Did you mean 'c_L'"),
        ("solve lockdown --set c_L=nan", "NaN"),
        ("solve lockdown --set c_L=high", "numeric"),
        ("solve lockdown --set coverage=0,5", "comma"),
        ("solve lockdown --set coverage", "NAME=VALUE"),
        ("solve lockdown --grid 1e-7", "pieces"),
        ("solve lockdown --grid weekly", "--grid"),
        ("solve lockdown --gird 4", "--grid"),
        ("solve lockdown --method shoting", "Did you mean 'shooting'"),
        ("solve lockdown --out model.py", "Cannot write"),
        ("solve beam --scenario a", "no scenarios"),
        ("solve model.py --set gaol=1", "Did you mean 'goal'"),
        ("solve absent.py", "no file"),
        ("simulate lockdown absent.csv", "Cannot read"),
    ],
)
def test_bad_input(run, line, words):
    code, out, err = run(f"{line} --json")
    assert (code, json.loads(out)["status"]) == (2, "error")
    assert words in err


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("x = (", "SyntaxError"),
        ("\n1 / 0", "line 2: 1 / 0"),
        ("x = 1", "defines none"),
        ("def problem(): pass", "must return"),
        (MODEL.replace("p.dynamics(x=u)", ""), "has no rate"),
    ],
)
def test_a_faulty_file(run, tmp_path, text, words):
    (tmp_path / "bad.py").write_text(text)
    code, out, err = run("solve bad.py")
    assert (code, out) == (2, "")
    assert words in err


def test_list(run):
    listed = run("list")[1]
    assert "scn3-vax180" in listed
    assert "107-regions" in listed
    assert json.loads(run("list --json")[1])["problems"]["goddard"]["cost"] == 0.629739
    assert json.loads(run("solve regulator_1d --json")[1])["cost"] == pytest.approx(0.375, rel=1e-5)


def test_a_saved_solution_as_a_guess_and_a_calendar(run, tmp_path):
    run("solve model.py --grid 0.5 --out a --start 2021-01-31")
    assert "2021-01-31" in (tmp_path / "a/calendar.csv").read_text()
    assert json.loads(run("solve model.py --guess a/solution.trs --json")[1])[
        "cost"
    ] == pytest.approx(1)


@pytest.mark.slow
def test_compare(run, tmp_path):
    found = json.loads(run("compare model.py --starts 1 --grid 0.25 --out out --json")[1])
    assert [row["cost"] for row in found["attempts"]] == pytest.approx([1] * 5, rel=1e-4)
    assert (found["warning"], (tmp_path / "out/report.html").exists()) == (None, True)


def test_sweep(run, tmp_path):
    (tmp_path / "cases.csv").write_text("Name;Goal\n=A1;1,5\nfar;4\n")
    code, out, _ = run("sweep model.py cases.csv --workers 1 --store s --out out")
    assert (code, "Case 2: No policy was found" in out) == (0, True)
    results = pd.read_csv(tmp_path / "out/results.csv")
    assert (results["Name"][0], results["cost"][0]) == ("'=A1", pytest.approx(2.25))
    assert (tmp_path / "out/cost.png").exists()
    found = json.loads(run("sweep model.py --vary goal=1,2 --workers 1 --json")[1])
    assert [row["cost"] for row in found["cases"]] == pytest.approx([1, 4])


@pytest.mark.slow
def test_calibrate(run, tmp_path):
    (tmp_path / "fit.py").write_text(
        "import transcribe as tr\nfrom transcribe.epidemic import *\np = tr.Problem(1)\n"
        "p.dynamics({p.state('C', 0): p.parameter('rate', 1)})\n"
        "calibration = Calibration(p, {'rate': Gamma(1, 0.01)}, 'C', noise='poisson')"
    )
    (tmp_path / "n.csv").write_text("day,n\n1,98\n2,103\n4,99\n")
    found = json.loads(run("calibrate fit.py n.csv --column n --seed 2 --out out --json")[1])
    rate = found["posterior"]["rate"]
    assert (rate["lower"], rate["median"], rate["upper"]) == pytest.approx(
        (89, 100, 111.6), rel=0.02
    )
    assert (tmp_path / "out/posterior.nc").exists()
    assert "R0" in run("calibrate vaccination-stage1 example --column cases --mode")[1]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "figures"),
    [
        ("vaccination", "1.79493 1.38555 1.13913 0.86756 845.7 206.5 503.9 211.7 120.6 NOT"),
        ("lockdown", "0.020855 1.3721 0.2806 1.6712 NOT"),
    ],
)
def test_study(run, tmp_path, name, figures):
    assert run(f"study {name} --out out")[0] == 0
    page = (tmp_path / "out/report.html").read_text("utf-8")
    assert all(figure in page for figure in figures.split())
