"""States, controls and variables with rows and columns."""

import numpy as np
import pandas as pd
import pytest
from models import METHODS
from pytest import approx
from scipy.linalg import expm

import transcribe as tr

TARGET, WEIGHT = np.array([[1.0, 2, 3], [4, 5, 6]]), np.array([[6.0, 1, 4], [2, 5, 3]])


def test_a_state(tmp_path):
    """X' = A X gives expm(A t) X0."""
    A = np.array([[0, 1], [-2, -0.3]])
    p = tr.Problem(2)
    X = p.state("X", initial=TARGET, size=(2, 3), guess=TARGET)
    p.dynamics(X=A @ X)
    p.subject_to(X <= 5.5, name="cap")
    p.minimize(p.final(X[0, 2]))
    run, times = tr.simulate(p), [0, 0.5, 1.2, 2]
    run.save(tmp_path / "run.trs")
    expected = np.array([expm(A * t) @ TARGET for t in times])
    assert run.cost == approx(expected[-1, 0, 2])
    for each in (run, tr.load(tmp_path / "run.trs")):
        assert each["X"](times) == approx(expected)
        assert each["X"](0.5).shape == (2, 3)
        assert each.to_frame(times)["X[1,0]"].tolist() == approx(expected[:, 1, 0])
        assert each.certificate["cap"].name == "cap[1,2]"


def moving(target=TARGET, **control):
    """Each element moves at the constant rate target / 2."""
    p = tr.Problem(2)
    goal = p.parameter("goal", target)
    p.state("X", initial=0, final=goal, size=(2, 3))
    U, K = p.control("U", size=goal.labels or (2, 3), **control), p.variable("K", size=(2, 2))
    p.dynamics(X=U)
    p.minimize(p.integral((WEIGHT * U**2).sum()) + ((K - TARGET[:, :2]) ** 2).sum())
    return p


@pytest.mark.parametrize("method", METHODS)
def test_a_control(method):
    solution = tr.solve(moving(guess=TARGET), method)
    assert solution.cost == approx((WEIGHT * TARGET**2).sum() / 2)
    assert solution["U"]([0.3, 1.7]) == approx(np.array([TARGET / 2, TARGET / 2]), rel=1e-4)
    assert solution.variables["K"] == approx(TARGET[:, :2])
    assert solution.sensitivities["goal"] == approx(WEIGHT * TARGET, rel=1e-4)


@pytest.mark.parametrize("target", [TARGET, pd.DataFrame(TARGET, ["n", "s, e"], [3, 2, 1])])
def test_a_policy_as_a_table(target, tmp_path):
    p = moving(target, grid=tr.PiecewiseConstant(pieces=2))
    solution = tr.solve(p)
    solution.policy.to_frame().iloc[:, ::-1].to_csv(tmp_path / "policy.csv", index=False)
    again = tr.simulate(p, tr.Policy.read_csv(tmp_path / "policy.csv"))
    assert again.cost == approx(solution.cost)
    assert again["U"](1) == approx(TARGET / 2, rel=1e-4)
    with pytest.raises(tr.ModelError, match=r"shape \(3, 2\)"):
        tr.simulate(p, {"U": tr.simulate(turned(), {"U": 0})["U"], "K": 0})


def turned():
    p = tr.Problem(2)
    p.dynamics({p.state("X", initial=0, size=(3, 2)): p.control("U", size=(3, 2))})
    return p


def test_a_sweep_and_an_ensemble():
    p, cases = moving(grid=tr.PiecewiseConstant(pieces=1)), [{"goal[1,0]": 0}, {"goal": TARGET}]
    whole = (WEIGHT * TARGET**2).sum() / 2
    table = tr.sweep(p, cases, workers=1)
    assert table["cost"].tolist() == approx([whole - 16, whole])
    assert table["K[1,0]"].tolist() == approx([4, 4])
    mean = tr.solve(tr.ensemble(p, cases))
    assert mean["X"](2).reshape(2, 2, 3)[:, 1, 0] == approx([2, 2], rel=1e-4)
