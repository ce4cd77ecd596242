"""The condensed method: its steps against a dense solve, and its answers against IPOPT's."""

import numpy as np
import pytest
from models import line

import transcribe as tr
from transcribe.model.case import Case
from transcribe.model.clock import Clock
from transcribe.model.freeze import freeze
from transcribe.optimizers import choice, interior
from transcribe.optimizers.condensed import Condensed
from transcribe.problems.classics import CLASSICS
from transcribe.search.starts import default_starts
from transcribe.transcription.guess import first_mesh
from transcribe.transcription.program import Program


def programme(method):
    """With rows of every kind: on states or on controls alone, equal or not; and a fixed end."""
    p = tr.Problem(2)
    x, y = p.state("x", initial=1, final=0.5), p.state("y", bounds=(-9, 9), guess=0.3)
    u = p.control("u", (-1, 2), tr.PiecewiseConstant(pieces=20), size=2)
    k = p.variable("k", guess=0.7)
    p.dynamics(x=tr.sin(y) * u[0] - k * x, y=x * u[1] - y)
    p.subject_to(x * u[0] + y**2 <= 5)
    p.subject_to(u[0] * u[1] <= k)
    p.subject_to(p.initial(u[0]) == k**2)
    p.minimize(p.integral((u**2).sum() * x + y**2) + p.integral(y) ** 2)
    case = Case.of(freeze(p))
    with np.errstate(all="ignore"):
        start, imposed = next(default_starts(case, Clock())), np.ones(len(case.model.path), bool)
        return Program(first_mesh(case, method, start), start.trajectory, 1.0, imposed, 1e-6)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(
    "method",
    [
        tr.Shooting(intervals=20, steps=3),
        tr.Shooting(intervals=20, steps=20),
        tr.Collocation(intervals=20),
        tr.Collocation("gauss", 2, intervals=20),
    ],
    ids=["multiple", "single", "radau", "gauss"],
)
def test_a_step_and_the_inertia_are_those_of_the_whole_system(method, seed):
    program, rng = programme(method), np.random.default_rng(seed)
    nlp = program.assembly
    z = program.start() + 0.1 * rng.normal(size=len(nlp.free))
    (m, n), equal = nlp.jacobian_matrix.shape, nlp.sides[0] == nlp.sides[1]
    slopes, bends = nlp.jacobian(z), nlp.hessian(z, 1.0, 10.0**seed * rng.normal(size=m))
    diagonal, weights = (10 ** np.where(rng.random(k) < 0.05, 9, -rng.random(k)) for k in (n, m))
    jacobian, hessian = np.zeros((m, n)), np.zeros((n, n))
    jacobian[nlp.jacobian_matrix.rows, nlp.jacobian_matrix.columns] = slopes
    hessian[nlp.hessian_matrix.rows, nlp.hessian_matrix.columns] = bends
    hessian += np.triu(hessian, 1).T + np.diag(diagonal)
    system = Condensed(nlp)
    system.condense(slopes, bends, diagonal, weights)
    for shift in (0, 1e4):
        hessian[system.decisions, system.decisions] += shift
        whole = np.block([[hessian, jacobian.T], [jacobian, -np.diag(~equal / weights)]])
        roots = 1 / np.sqrt(np.maximum(abs(whole.diagonal()), 1))
        positive = np.linalg.eigvalsh(whole * np.outer(roots, roots)) > 0
        assert system.factor(shift) == (positive.sum() == n)
    a, b = rng.normal(size=(n, 2)), rng.normal(size=(m, 2))
    found, expected = np.vstack(system.solve(a, b)), np.linalg.solve(whole, np.vstack([a, b]))
    np.testing.assert_allclose(found, expected, rtol=1e-4, atol=1e-9 * abs(expected).max())


@pytest.fixture
def endings(monkeypatch):
    """Send every programme to the condensed method, and list whether it finished each."""
    real, finished = interior.minimize, []

    def minimize(*arguments):
        found = real(*arguments)
        finished.append(not isinstance(found, int))
        return found

    monkeypatch.setattr(interior, "minimize", minimize)
    monkeypatch.setattr(choice, "condensable", lambda nlp: True)
    return finished


@pytest.mark.parametrize("name", ["vanderpol", pytest.param("beam", marks=pytest.mark.slow)])
@pytest.mark.parametrize("method", ["shooting", "collocation"])
def test_it_finds_published_optima_by_itself(name, method, endings):
    solution = tr.solve(CLASSICS[name].build(), method)
    assert (solution.status, set(endings)) == ("optimal", {True})
    assert solution.cost == pytest.approx(CLASSICS[name].verified, rel=1e-5)


def test_it_does_not_vouch_for_a_saddle(endings):
    p, x, u = line(initial=0, bounds=(-1, 1), grid=tr.PiecewiseConstant(pieces=2))
    p.minimize(p.integral(u**2) - 3 * p.final(x) ** 2)
    assert tr.solve(p, guess={"u": 0}).cost == pytest.approx(-2, rel=1e-6)
    assert endings[0]


@pytest.mark.slow
def test_ipopt_takes_over_where_it_gives_up(endings):
    p, x, _ = line(initial=0, bounds=(-1, 1), grid=tr.PiecewiseConstant(pieces=4))
    p.subject_to(p.final(x) >= 2)
    assert tr.solve(p, strict=False).status == "infeasible"
    assert not all(endings)


@pytest.mark.slow
@pytest.mark.parametrize(
    "build",
    [
        lambda: tr.problems.regions(regions=20),
        lambda: tr.ensemble(tr.problems.lockdown(), [{"beta_A": b} for b in np.r_[0.3:0.31:6j]]),
    ],
    ids=["regions", "draws"],
)
def test_a_large_programme_is_condensed_and_ends_where_ipopt_does(build, monkeypatch):
    real, chosen, problem = choice.condensable, [], build()
    monkeypatch.setattr(choice, "condensable", lambda nlp: chosen.append(real(nlp)) or chosen[-1])
    condensed = tr.solve(problem)
    monkeypatch.setattr(choice, "condensable", lambda nlp: False)
    reference = tr.solve(problem)
    assert set(chosen) == {True}
    assert condensed.status == reference.status == "optimal"
    assert condensed.cost == pytest.approx(reference.cost, rel=1e-6)
    for name, price in reference.shadow_prices.items():
        assert condensed.shadow_prices[name] == pytest.approx(price, abs=1e-3 * np.max(abs(price)))
