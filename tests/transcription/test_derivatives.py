"""Every path to a programme's derivatives agrees with CasADi's own, on random models.

The oracle writes the programme's rows out, step after step, and differentiates the whole.
"""

import casadi as ca
import numpy as np
import pytest

import transcribe as tr
from transcribe.kernels import machine, sweep
from transcribe.model.case import Case
from transcribe.model.clock import Clock
from transcribe.model.freeze import freeze
from transcribe.model.polynomials import lagrange, quadrature
from transcribe.transcription import functions
from transcribe.transcription.guess import Start, first_mesh, plan, simulated
from transcribe.transcription.methods import TABLEAUS
from transcribe.transcription.program import Program

STEPS = 6


def links(kind, n, rng):
    """Which states act on which."""
    if kind == "dense":
        return np.ones((n, n))
    if kind == "sparse":
        return np.eye(n) + (rng.random((n, n)) < 2 / n)
    group = rng.integers(0, 4, n)  # blocks of unequal sizes, whose states are interleaved
    return group[:, None] == group


def drawn(kind, seed):
    """Nested products with a matrix, counters, limits of each kind, and perhaps a free start."""
    rng = np.random.default_rng(seed)
    n, m = int(rng.integers(5, 9)), int(rng.integers(1, 16))
    mask = links(kind, n, rng)
    a, b = (mask * rng.normal(size=(n, n)) / n for _ in range(2))
    p = tr.Problem(1)
    x = p.state("x", initial=rng.uniform(0.5, 1, n), size=n)
    p.state("seen", initial=0), (count := p.state("count", initial=0.1))
    y = p.state("y", **({"guess": 1.0} if seed % 3 == 1 else {"initial": 1}))
    u = p.control("u", (0, 1), tr.PiecewiseConstant(pieces=3), size=m)
    k, c = p.variable("k", guess=0.5), p.parameter("c", rng.uniform(0.5, 1))
    effort = u[rng.integers(0, m, n)]
    force = a @ (x * (1 - effort if seed % 2 else c))
    p.dynamics(
        x=force * (1 - x) - tr.sin(b @ (force * x)) - k * effort * x * p.t,
        seen=x[0] * u[0],
        count=x[1] ** 2 * u[-1],
        y=-y * k,
    )
    p.subject_to(x[2] * u[0] + p.t <= 9)
    p.subject_to(force[:2] * x[:2] + force[:2] ** 2 <= 9)
    p.subject_to(p.final(count) * p.final(x[0]) + p.integral(x[1] * y) ** 2 >= -9)
    p.minimize(p.integral((x**2).sum() + u.sum() ** 2 + force @ force) + p.final(y) ** 2)
    return p


def written_out(program, y):
    """All the programme's rows, as formulas of its unknowns."""
    scheme, layout, mesh, case = program.scheme, program.layout, program.mesh, program.case
    model, rows, h = case.model, [0] * program.counter.size, 1 / STEPS
    nx, v, held = model.counts[0], y[layout.v.tolist()], [y[i.tolist()] for i in layout.x.T]
    along = ca.Function("along", [model.point, model.theta], [model.flow, model.path_bodies])

    def controls(step):
        return y[layout.u[0][:, step * 3 // STEPS, 0].tolist()]

    def at(x, step, share):
        return along(ca.vertcat(x, controls(step), v, (step + share) * h), case.theta)

    def add(places, values):
        for place, value in zip(places, ca.vertsplit(values), strict=True):
            rows[place] += value

    points = {}
    for step in range(STEPS):
        if isinstance(mesh.method, tr.Collocation):
            places, weights = quadrature("radau", 3)
            own, shares = held[3 * step : 3 * step + 4], [0, *places]
            slopes = ca.horzcat(*own) @ lagrange(np.array(shares), places, 1).T
            for j, weight in enumerate(weights):
                flow = h * at(own[j + 1], step, places[j])[0]
                add(scheme.rows[:, j, step], flow[:nx] - slopes[:, j])
                add(scheme.sums, weight * flow[nx:])
        else:
            tableau, (segment, k) = TABLEAUS[mesh.method.scheme], divmod(step, scheme.length)
            x, stages = own[1] if k else held[segment], []
            for row, share in zip(tableau.a, tableau.c, strict=True):
                moved = x + sum(a * stage[:nx] for a, stage in zip(row, stages, strict=False))
                stages.append(h * at(moved, step, share)[0])
            change = sum(b * stage for b, stage in zip(tableau.b, stages, strict=True))
            own, shares = [x, x + change[:nx]], [0, 1]
            add(scheme.sums, change[nx:])
            if k == scheme.length - 1 or step == STEPS - 1:
                add(scheme.defects[:, segment], (own[1] - held[segment + 1]) * scheme.wanted)
        for x, share in zip(own, shares, strict=True):
            points[step + share + (0.5 - share) * 1e-6] = at(x, step, share)[1]
    for i, (places, times) in scheme.checks.items():
        for place, time in zip(places, times, strict=True):
            rows[place] += points[min(points, key=lambda t: abs(t * h - time))][i]
    q = y[layout.q.tolist()]
    outcome = ca.vertcat(held[0], controls(0), held[-1], controls(STEPS - 1), v, q)
    ends = model.end_formula.function(outcome, case.theta)
    add([0, *program.ends], ends * np.r_[1, [not limit.target for limit in model.end]])
    add(scheme.sums[1:], -q)
    return ca.vertcat(*rows)


def check(kind, seed, method):
    case, rng = Case.of(freeze(drawn(kind, seed))), np.random.default_rng(seed)
    with np.errstate(all="ignore"):
        start = Start(simulated(case, plan(case, 0.5), Clock()))
        mesh, imposed = first_mesh(case, method, start), np.ones(len(case.model.path), bool)
        program = Program(mesh, start.trajectory, 1.0, imposed, 1e-6)
    nlp = program.assembly
    z, multipliers = program.start(), rng.normal(size=len(nlp.live))
    z += 0.05 * rng.normal(size=len(z))
    y, weights = ca.SX.sym("y", program.layout.size), nlp.multipliers(multipliers, 0.7)
    rows = written_out(program, y)
    hessian, gradient = ca.hessian(ca.dot(weights[:-1], rows), y)
    oracle = ca.Function("oracle", [y], [rows, ca.jacobian(rows, y), hessian, gradient])
    values, jacobian, hessian, gradient = (each.full() for each in oracle(nlp.unknowns(z)))

    def dense(matrix, entries):
        full = np.zeros(matrix.shape)
        full[matrix.rows, matrix.columns] = entries
        return full

    def same(found, expected):
        np.testing.assert_allclose(found, expected, rtol=1e-9, atol=1e-12 * abs(expected).max())

    sizes, used = nlp.sizes[nlp.free], np.r_[0, nlp.live]
    jacobian = (jacobian[:, nlp.free] * sizes / nlp.row_sizes[:, None])[used]
    hessian = np.triu(hessian[np.ix_(nlp.free, nlp.free)] * np.outer(sizes, sizes))
    same(nlp.values(z)[used], values[used, 0])
    for _ in range(2):  # the Jacobian from its own sweep, and then from the Hessian's
        same(np.vstack([nlp.gradient(z), dense(nlp.jacobian_matrix, nlp.jacobian(z))]), jacobian)
        nlp.values(z + 1)
        same(dense(nlp.hessian_matrix, nlp.hessian(z, 0.7, multipliers)), hessian)
    first = program.layout.x[:, 0]
    pull = program.scheme.initial_gradient(weights) - nlp.bound_multipliers(z, weights)[first]
    same(pull, gradient[first, 0])
    return program


METHODS = {
    "single shooting": tr.Shooting(intervals=STEPS, steps=STEPS),
    "multiple shooting": tr.Shooting("heun", intervals=STEPS, steps=4),
    "collocation": tr.Collocation(intervals=STEPS),
}
each_kind = pytest.mark.parametrize("kind", ["dense", "sparse", "block"])


@pytest.fixture
def factoring(monkeypatch):
    monkeypatch.setattr(functions, "_WORTH_FACTORING", 0)


@each_kind
@pytest.mark.parametrize("method", METHODS)
@pytest.mark.slow
def test_derivatives_through_intermediates(kind, method, factoring):
    program = check(kind, len(kind + method), METHODS[method])
    assert bool(program.scheme.functions.flow.intermediates) == (method != "collocation")
    if kind == "block" and method == "multiple shooting":
        assert program.scheme.chain.colours < program.case.model.counts[0] - 3


@pytest.mark.slow
@each_kind
@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("path", ["plain", "factored", "threads", "no native code"])
def test_derivatives_on_every_path(kind, seed, path, monkeypatch):
    if path != "plain":
        monkeypatch.setattr(functions, "_WORTH_FACTORING", 0)
        monkeypatch.setattr(sweep, "_CACHED", 0)
        monkeypatch.setattr(sweep, "MOST_LANES", 8)
    if path == "threads":
        monkeypatch.setattr(sweep, "cores", lambda: 3)
        monkeypatch.setattr(sweep, "_WORTH_A_THREAD", 1)
    if path == "no native code":
        monkeypatch.setattr(machine, "_host", lambda: open(""))  # noqa: SIM115
    for method in METHODS.values():
        check(kind, seed, method)
    check(kind, seed, tr.Shooting("rk5", intervals=STEPS, steps=1))


@each_kind
def test_the_gradient_and_the_curvature_in_the_controls(kind, factoring):
    flow = check(kind, 3, METHODS["single shooting"]).scheme.functions.flow
    rng, whole = np.random.default_rng(0), flow.formulas[0]
    inputs, weights = rng.random((whole.inputs.numel(), 1)), rng.normal(size=(flow.size, 1))
    both = ca.hessian(ca.dot(weights, whole.outputs), whole.inputs[: flow.unknowns])
    hessian, gradient = ca.Function("both", [whole.inputs, whole.shared], list(both))(inputs, 0.7)
    theta, every = np.array([0.7]), range(flow.unknowns)
    np.testing.assert_allclose(flow.gradient(inputs, weights, theta), gradient.full())
    np.testing.assert_allclose(
        flow.bends(every, inputs, weights, theta)[:, 0], np.diag(hessian.full()), atol=1e-12
    )
