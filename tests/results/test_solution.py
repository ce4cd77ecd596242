"""What a solution and a simulation tell the user."""

import pickle

import independent
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from models import METHODS, line, mass, sir
from pytest import approx
from scipy.integrate import quad

import transcribe as tr
from transcribe.reporting.style import png


@pytest.fixture(scope="module")
def weekly():
    p = sir(cap=0.1, grid=tr.PiecewiseConstant(every=7))
    return p, tr.solve(p)


def test_values_in_time():
    p = mass()
    solution, t = tr.solve(p), np.linspace(0, 1, 7)
    assert isinstance(solution["q"](0.5), float)
    assert solution["q"](t) == approx(3 * t**2 - 2 * t**3 - 1, abs=1e-5)
    assert solution.policy["u"](t) == approx(6 - 12 * t, abs=1e-2)
    assert solution[p["v"] ** 2 + p.t](t) == approx((6 * t - 6 * t**2) ** 2 + t, abs=1e-3)
    assert solution[p.integral(p["v"]) * p["a"]] == approx(1)
    with pytest.raises(KeyError, match="Did you mean 'q'"):
        solution["Q"]


def test_breaks_are_the_users(weekly):
    policy = weekly[1].policy
    assert policy.breaks.tolist() == [*range(0, 100, 7), 100]
    assert policy["u"](14) == policy["u"](20.99) != policy["u"](13.99)


@pytest.mark.parametrize("method", METHODS)
def test_each_control_has_its_own_grid(method):
    p, x, u = line(grid=tr.PiecewiseConstant(breaks=[0.3]))
    w, free = p.control("w", grid=tr.PiecewiseConstant(pieces=2)), p.control("free")
    p.minimize(p.integral((u - p.t) ** 2 + (w - p.t) ** 2 + (free - x) ** 2))
    solution = tr.solve(p, method)
    assert solution["u"]([0.1, 0.9]) == approx([0.15, 0.65], abs=1e-4)
    assert solution["w"]([0.1, 0.9]) == approx([0.25, 0.75], abs=1e-4)
    assert solution.cost == approx((0.3**3 + 0.7**3 + 0.25) / 12, rel=1e-6)


def test_overrides_leave_the_problem_alone(weekly):
    p, first = weekly
    other = tr.solve(p, grid=tr.PiecewiseConstant(pieces=5), values={"cap": 0.12})
    assert other.certificate["beds"].limit == 0.12
    assert len(other.policy.breaks) == 6
    assert tr.solve(p).cost == first.cost


def test_tables_and_summary(weekly):
    solution = weekly[1]
    frame = solution.to_frame()
    assert list(frame) == ["t", "S", "I", "u"]
    assert set(solution.policy.breaks) <= set(frame["t"])
    assert frame["I"].max() == approx(0.1, rel=1e-3)
    assert solution.certificate.to_frame()["name"].tolist() == ["beds", "u.bounds"]
    assert all(word in str(solution) for word in ("optimal", "beds", "holds", "Policy"))


def test_the_plot_draws_steps_and_limits(weekly):
    control, beds, *_ = weekly[1].plot().axes
    t, u = control.lines[0].get_data()
    assert ((np.diff(t) == 0) | (np.diff(u) == 0)).all()
    assert list(beds.lines[1].get_ydata()) == [0.1, 0.1]


def test_names_in_a_plot_are_not_tex():
    p = tr.Problem(1, name=r"$\bad{$", time_unit=r"$\bad$")
    p.dynamics({p.state(r"_$\bad$ 感染", initial=0, size=2): 1})
    assert png(tr.simulate(p).plot()).startswith(b"\x89PNG")


def test_a_solution_pickles(weekly):
    copy = pickle.loads(pickle.dumps(weekly[1]))
    assert str(copy) == str(weekly[1])
    assert copy["I"](30) == weekly[1]["I"](30)


def test_an_expression_of_a_solution_pickles():
    p = tr.Problem(2)
    x = p.state("x", initial=[1, 2], size=["a", "b"])
    p.dynamics(x=-x)
    solution, times = tr.simulate(p), np.linspace(0, 2, 21)
    curve = pickle.loads(pickle.dumps(solution[x**2 * (p.t >= 1)]))
    assert curve["b"](times) == approx(4 * np.exp(-2 * times) * (times >= 1), rel=1e-6)
    assert pickle.loads(pickle.dumps(solution[2 * p.tf]))(0) == 4


def test_a_solve_prints_nothing(capfd):
    tr.solve(sir(most=0.25, cap=0.05), strict=False)
    assert capfd.readouterr() == ("", "")


def test_a_broken_constraint_is_no_error_in_a_simulation():
    check = tr.simulate(sir(cap=0.15), {"u": 0}).certificate["beds"]
    assert check.value == approx(1 - (1 + np.log(1.98)) / 2, rel=1e-9)
    assert (check.ok, check.time) == (False, approx(17.515, abs=1e-3))
    assert check.during[0][0] < check.time < check.during[0][1]


def test_a_function_of_time_as_a_policy(tmp_path):
    p, x, _ = line(3)
    p.minimize(p.final(x))

    def u(t):
        return np.sin(5 * t) + 2 * (1.234 < t < 1.3)

    solution = tr.simulate(p, {"u": u})
    assert solution.cost == approx(quad(u, 0, 3, points=[1.234, 1.3])[0], rel=1e-9)
    solution.policy.to_csv(tmp_path / "u.csv")
    again = tr.simulate(p, tr.Policy.read_csv(tmp_path / "u.csv"))
    assert again.cost == approx(solution.cost, rel=1e-8)


def test_a_simulation_that_blows_up():
    p = tr.Problem(2)
    p.dynamics(x=p.state("x", initial=1) ** 2)
    solution = tr.simulate(p)
    assert (solution.status, solution.certificate.ok) == ("failed", False)
    assert "t = 1" in solution.message


@given(levels=st.lists(st.floats(0, 0.5), min_size=1, max_size=12), beta=st.floats(0.2, 2))
def test_simulation_agrees_with_scipy(weekly, tmp_path_factory, levels, beta):
    path, edges = tmp_path_factory.mktemp("policy") / "u.csv", np.linspace(0, 100, len(levels) + 1)
    rows = (f"{a},{b},{u}" for a, b, u in zip(edges, edges[1:], levels, strict=False))
    path.write_text("\n".join(["t_start,t_end,u", *rows]))
    policy = tr.Policy.read_csv(path)
    found = tr.simulate(weekly[0], policy, values={"beta": beta})

    def rates(t, x, u):
        new = (1 - u[0]) * beta * x[0] * x[1]
        return [-new, new - 0.25 * x[1]]

    last, pieces = independent.integrate(rates, [0.99, 0.01], policy)
    assert found["S"](100) == approx(last[0], rel=1e-7)
    assert found.certificate["beds"].value == approx(independent.peak(lambda x: x[1], pieces), 1e-7)


def test_a_steep_formula_cannot_widen_its_own_tolerance():
    p = tr.Problem(1)
    r = p.state("r", initial=1)
    p.dynamics(r=0.001)
    p.subject_to(tr.exp(-500 * (r - 1)) <= 0.999, name="drag")
    assert not tr.simulate(p).certificate.ok
