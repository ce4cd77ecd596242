"""A problem as text."""

import casadi as ca
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from models import sir
from pytest import approx

import transcribe as tr
from transcribe.model import infix

EPIDEMIC = """\
problem: 2 states, 1 control; t from 0 to 100

Minimise
  integral(u**2)

Dynamics
  S' = -(1 - u)*beta*S*I
  I' = (1 - u)*beta*S*I - 0.25*I

Constraints
  beds: I <= cap

States
  S: starts at 0.99
  I: starts at 0.01

Controls
  u: at least 0, at most 0.5, on Free()

Parameters
  beta = 0.5
  cap = 0.1"""


def test_a_problem_prints_its_equations():
    assert str(sir(cap=0.1)) == EPIDEMIC
    assert repr(sir()) == "<Problem 'problem': 2 states, 1 control>"


def test_an_unfinished_problem_with_dates():
    p = tr.Problem(("2021-01-04", "2021-01-14"), "plan")
    p.state("x")
    p.parameter("end", "2021-01-08")
    assert str(p).startswith("plan: 1 state, 0 controls; t from ")
    assert all(text in str(p) for text in ("2021-01-14", "x' is not given yet", "end = 2021-01-08"))


@pytest.mark.parametrize(
    "line",
    [
        "t from 0 to a free tf between 1 and 9",
        "at(0.3, x[0]) + integral(z, during 0 to 0.5)",
        "x[2]' = where(1 < x[2], u, z) - delayed(x[2], 0.1)\n  ... and 2 more",
        "at t = 0.5\n    x[0] = 2*x[0]",
        "z**2 - x[0] == 0",
        "band: 0 <= x[0] <= 3, during 0.2 to 0.4",
        "u: held for at least 0.25, one of 0 or 1, on PiecewiseConstant(pieces=3)",
    ],
)
def test_each_kind_of_statement(line):
    p = tr.Problem(tr.FreeTime(1, 9))
    x, z = p.state("x", initial=1, size=5), p.algebraic("z", guess=1)
    u = p.control("u", levels=[0, 1], grid=tr.PiecewiseConstant(pieces=3), min_dwell=0.25)
    p.equation(z**2 == x[0])
    p.jump(0.5, x=2 * x)
    p.dynamics(x=tr.where(x > 1, u, z) - p.delayed(x, 0.1))
    p.subject_to(tr.between(0, x[0], 3), name="band", during=(0.2, 0.4))
    p.maximize(p.at(0.3, x[0]) + p.integral(z, during=(0, 0.5)))
    assert line in str(p)


def test_a_formula_that_would_be_endless_and_a_problem_with_many_lines():
    p = tr.Problem(1)
    rate = p.state("x")
    for i in range(200):
        rate = tr.sin(rate) + rate
        p.parameter(f"k{i}", i)
    p.dynamics(x=rate)
    assert "x' = a formula in x\n" in str(p)
    assert str(p).endswith("k39 = 39\n  ...")


FORMS = ["{} + {}", "{} - {}", "{} * {}", "{} / {}", "-{}", "{}**2", "2 * {}", "1 / {}", "sin({})"]
FORMS += ["exp({})**{}", "maximum({}, {})", "where({} < b, {}, -1.5)", "{} * -3"]
SOURCES = st.recursive(
    st.sampled_from("abc"),
    lambda inner: st.builds(
        lambda f, *parts: f"({f.format(*parts)})", st.sampled_from(FORMS), inner, inner
    ),
    max_leaves=8,
)


@given(SOURCES)
def test_the_text_of_a_formula_has_its_value(source):
    p, values = tr.Problem(1), {"a": 0.7, "b": -1.3, "c": 0.4}
    symbols = {name: p.variable(name) for name in values}
    formula = eval(source, vars(np) | symbols).sx
    wanted = float(ca.Function("f", [s.sx for s in symbols.values()], [formula])(*values.values()))
    with np.errstate(all="ignore"):
        found = eval(infix.text(formula), vars(np) | {k: np.float64(v) for k, v in values.items()})
    assert found == approx(wanted, nan_ok=True)
