"""Each scheme converges at its order, and its derivatives are those of its values."""

import numpy as np
import pytest
from models import line
from scipy.integrate import solve_ivp

import transcribe as tr
from transcribe.model.case import Case
from transcribe.model.clock import Clock
from transcribe.model.freeze import freeze
from transcribe.model.nlp import Point
from transcribe.search.starts import default_starts
from transcribe.transcription.guess import Start, first_mesh
from transcribe.transcription.program import Program

SCHEMES = [
    (tr.Shooting, ("heun",), 2),
    (tr.Shooting, ("rk4",), 4),
    (tr.Shooting, ("rk5",), 5),
    (tr.Collocation, ("midpoint",), 2),
    (tr.Collocation, ("gauss", 2), 4),
    (tr.Collocation, ("gauss", 3), 6),
    (tr.Collocation, ("radau", 1), 1),
    (tr.Collocation, ("radau", 2), 3),
    (tr.Collocation, ("radau", 3), 5),
]
each_scheme = pytest.mark.parametrize(("kind", "scheme", "order"), SCHEMES)


def pendulum(t, x):
    return [x[1], np.cos(t) - 3 * np.sin(x[0]) - 0.3 * x[1], x[0] ** 2]


@each_scheme
def test_order_of_convergence(kind, scheme, order):
    p = tr.Problem(2)
    x = [p.state("a", initial=1), p.state("b", initial=0.5)]
    a, b, running = pendulum(p.t, x)
    p.dynamics(a=a, b=b)
    p.minimize(p.parameter("w", [0, 0, 0]) @ [*p.final(x), p.integral(running)])
    end = solve_ivp(pendulum, (0, 2), [1, 0.5, 0], "DOP853", rtol=1e-13, atol=1e-14).y[:, -1]
    errors = []
    for steps in (10, 20) if order == 6 else (40, 80) if order > 1 else (200, 400):
        method = kind(*scheme, intervals=steps, refine=False)
        stats = [tr.solve(p, method, values={"w": w}, tol=1e-10).stats for w in np.eye(3)]
        assert (stats[0].steps, method.order) == (steps, order)
        errors.append(np.linalg.norm([each.discrete_cost for each in stats] - end))
    assert np.log2(errors[0] / errors[1]) == pytest.approx(order, abs=0.25)


@each_scheme
def test_no_scheme_lets_a_control_go_unpaid(kind, scheme, order):
    p, _, u = line(final=1)
    p.minimize(p.integral(u**2))
    solution = tr.solve(p, kind(*scheme))
    assert solution.cost == pytest.approx(1, rel=1e-6)
    assert solution.stats.discrete_cost == pytest.approx(1, rel=1e-6)


def everything(moving):
    p = tr.Problem(tr.FreeTime(1, 3, guess=2.1) if moving else 2)
    k, d = p.variable("k", guess=0.7), p.signal("d", [0, 0.7, 1.5, 4], [1, 2, 0, 1], "cubic")
    x, y = p.state("x", initial=k), p.state("y", bounds=(-9, 9), guess=0.3)
    u = p.control("u", bounds=(-1, 2))
    w = p.control("w", guess=0.2, grid=tr.PiecewiseConstant(pieces=3, free_breaks=moving))
    p.dynamics(x=tr.sin(y) * u * d - k * x * p.t, y=p.parameter("c", 1) * x * w - y * p.tf + u * w)
    p.subject_to(x * u + w**2 * d <= 5 + p.integral(x * y))
    p.subject_to(x * y >= -4)
    p.subject_to(p.final(x * u * d) + p.initial(y) ** 2 == p.tf * k)
    p.minimize(p.integral(u**2 * x + w * y) + p.integral(y) ** 2 + p.final(y) * p.tf)
    return p


@pytest.mark.parametrize(("moving", "draws"), [(False, 0), (True, 0), (False, 9)])
@pytest.mark.parametrize(
    "method",
    [
        tr.Shooting(intervals=7, steps=3),
        tr.Shooting("rk5", intervals=4),
        tr.Collocation(intervals=4),
        tr.Collocation("gauss", 2, intervals=4),
    ],
    ids=str,
)
@pytest.mark.parametrize("logged", [False, True])
def test_exact_derivatives(method, moving, draws, logged):
    problem, rng = everything(moving), np.random.default_rng(0)
    if draws:  # enough states to be split into groups
        problem = tr.ensemble(problem, [{"c": c} for c in rng.uniform(1, 2, draws)])
    case = Case.of(freeze(problem))
    with np.errstate(all="ignore"):
        start = next(default_starts(case, Clock()))
        imposed = np.ones(len(case.model.path), bool)
        program = Program(first_mesh(case, method, start), start.trajectory, 1.0, imposed, 1e-2)
    nlp = program.assembly
    z = program.start() + 1e-3 * rng.normal(size=len(nlp.free))
    if logged:
        logarithms = program.logarithms((0, 1))
        nlp, z = logarithms.rewritten, logarithms.forward(Point(abs(z) + 0.1)).z
        assert len(nlp.logged)
    way, weights = 1e-6 * rng.normal(size=len(z)), rng.normal(size=nlp.sides.shape[1])

    def dense(matrix, entries):
        full = np.zeros(matrix.shape)
        full[matrix.rows, matrix.columns] = entries
        return full

    def slopes(z):
        return np.vstack([nlp.gradient(z), dense(nlp.jacobian_matrix, nlp.jacobian(z))])

    def change(function):
        return (function(z + way) - function(z - way)) / 2

    values = change(lambda z: np.r_[nlp.objective(z), nlp.constraints(z)])
    np.testing.assert_allclose(slopes(z) @ way, values, rtol=1e-5, atol=1e-12)
    upper = dense(nlp.hessian_matrix, nlp.hessian(z, 0.7, weights))
    expected = change(lambda z: np.r_[0.7, weights] @ slopes(z))
    np.testing.assert_allclose((upper + np.triu(upper, 1).T) @ way, expected, rtol=1e-4, atol=1e-11)


@pytest.mark.parametrize("known", [False, True])
def test_a_first_mesh_is_finer_by_its_density_whether_or_not_the_start_has_one(known):
    p, _, u = line(final=1)
    p.minimize(p.integral(u**2))
    case, method = Case.of(freeze(p)), tr.Shooting()
    with np.errstate(all="ignore"):
        start = next(default_starts(case, Clock()))
        mesh = first_mesh(case, method, start)
        start = Start(start.trajectory, mesh.free, mesh.nodes) if known else start
        assert first_mesh(case, method, start, 4).steps == 4 * mesh.steps
