"""Bocop's files, and the published policy."""

import gzip

import numpy as np
import pytest
from models import line
from pytest import approx
from references import SHARED, posed, runs

import transcribe as tr
from transcribe.problems import lockdown

needs_files = pytest.mark.skipif(
    not SHARED.exists(), reason="the authors' files are not beside the checkout"
)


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
