"""Both schemes keep their orders and their exact derivatives across delays, jumps and roots."""

import math

import numpy as np
import pytest
from pytest import approx
from scipy.sparse import csr_array
from scipy.sparse.linalg import spsolve

import transcribe as tr
from transcribe.model.case import Case
from transcribe.model.clock import Clock
from transcribe.model.freeze import freeze
from transcribe.rewrites.chain import Chain
from transcribe.transcription.guess import Start, first_mesh, plan, simulated
from transcribe.transcription.program import Program


def system(kinds, moving=False):
    """A nonlinear oscillator whose control is pinned, so that only the scheme has an error."""
    p = tr.Problem(tr.FreeTime(3, 5) if moving else 4)
    x, y = p.state("x", initial=1), p.state("y", initial=0.5)
    free = moving and "control" in kinds
    u = p.control("u", bounds=(-1, 1), grid=tr.Free() if free else tr.PiecewiseConstant(every=2))
    if not moving:
        p.subject_to(u == tr.where(p.t < 2, 0.5, -0.8))
    pull, push = x, u
    if "state" in kinds:
        pull = p.delayed(x, 0.83, history=lambda t: np.cos(2 * t)) + p.delayed(x * y, 1.31) / 4
    if "control" in kinds:
        push = p.delayed(u * x, 0.57, history=0.2)
    if "root" in kinds:
        z = p.algebraic("z")
        p.equation(z**3 + 2 * z == 3 * pull + push)
        pull = z
    if "jump" in kinds:
        p.jump(p.variable("when", bounds=(1, 2.5)) if moving else 1.7, x=x + y * y, y=y / 2 + pull)
    p.dynamics(x=2 * y, y=push - 2 * tr.sin(pull) - y / 2)
    p.minimize(p.integral(x**2 * pull) + p.final(x * y))
    return p


KINDS = ["state", "control", "jump", "root", "state control jump root"]
SCHEMES = [
    (2, 40, lambda **k: tr.Shooting("heun", **k)),
    (4, 20, lambda **k: tr.Shooting("rk4", **k)),
    (5, 30, lambda **k: tr.Shooting("rk5", **k)),
    (2, 40, lambda **k: tr.Collocation("midpoint", **k)),
    (4, 20, lambda **k: tr.Collocation("gauss", 2, **k)),
    (5, 30, lambda **k: tr.Collocation("radau", 3, **k)),
]


@pytest.mark.parametrize(
    ("kinds", "order", "steps", "scheme"),
    [
        pytest.param(k, *s, marks=[] if k == KINDS[-1] and i in (1, 5) else pytest.mark.slow)
        for k in KINDS
        for i, s in enumerate(SCHEMES)
    ],
)
def test_order_of_convergence(kinds, order, steps, scheme):
    """The largest error of the states at the mesh points, when every step is halved again."""
    case = Case.of(freeze(system(kinds)))
    policy = tr.simulate(system(kinds), {"u": lambda t: 0.5 if t < 2 else -0.8}, tol=1e-8)
    with np.errstate(all="ignore"):
        start = Start(simulated(case, policy._trajectory.plan, Clock()))
        mesh, errors = first_mesh(case, scheme(intervals=steps), start), []
        for _ in range(2):
            mesh = mesh.refined(mesh.free, np.r_[mesh.nodes, mesh.middles])
            program = Program(
                mesh, start.trajectory, 1.0, np.zeros(len(case.model.path), bool), 1e-6
            )
            times = program.scheme.times
            kept = np.isin(times, mesh.nodes)
            found = states(program)[:, kept]
            errors.append(abs(found - [policy[k](times[kept]) for k in "xy"]).max())
    assert math.log2(errors[0] / errors[1]) > order - 0.35


def dense(matrix, entries):
    full = np.zeros(matrix.shape)
    full[matrix.rows, matrix.columns] = entries
    return full


def states(program):
    """Those that meet a programme's defects and records, by Newton's method."""
    nlp, z = program.assembly, program.start()
    rows, columns, _ = nlp.ties
    for _ in range(5):
        matrix = nlp.jacobian_matrix
        slopes = csr_array((nlp.jacobian(z), (matrix.rows, matrix.columns)), matrix.shape)
        z[columns] -= spsolve(slopes[rows][:, columns], nlp.constraints(z)[rows])
    return nlp.unknowns(z)[program.layout.x]


@pytest.mark.parametrize(
    "method", [tr.Shooting(intervals=12, steps=3), tr.Collocation(intervals=8)]
)
@pytest.mark.parametrize("moving", [False, True])
def test_derivatives_agree_with_differences(moving, method):
    rewrite, rng = Chain(Case.of(freeze(system(KINDS[-1], moving)))), np.random.default_rng(0)
    case = rewrite.rewritten
    with np.errstate(all="ignore"):
        start = Start(simulated(case, plan(case, 0.6), Clock()))
        mesh, imposed = first_mesh(case, method, start), np.ones(len(case.model.path), bool)
        program = Program(mesh, start.trajectory, 1.0, imposed, 1e-6)
    nlp, z = program.assembly, program.start()
    z += 1e-3 * rng.normal(size=len(z))
    weights, way = rng.normal(size=len(nlp.live)), 1e-6 * rng.normal(size=len(z))

    def at(z):
        slopes = np.vstack([nlp.gradient(z), dense(nlp.jacobian_matrix, nlp.jacobian(z))])
        return np.r_[nlp.objective(z), nlp.constraints(z)], slopes

    (low, below), (high, above), (_, slopes) = at(z - way), at(z + way), at(z)
    assert (high - low) / 2 == approx(slopes @ way, rel=1e-5, abs=1e-12)
    upper = dense(nlp.hessian_matrix, nlp.hessian(z, 0.7, weights))
    bends = (upper + np.triu(upper, 1).T) @ way
    assert np.r_[0.7, weights] @ (above - below) / 2 == approx(bends, rel=1e-4, abs=1e-11)
