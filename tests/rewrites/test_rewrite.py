"""Every rewrite says whether it applies, and its way back undoes its way forward."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from models import mass
from pytest import approx

import transcribe as tr
from transcribe.model.case import Case
from transcribe.model.clock import Clock
from transcribe.model.freeze import freeze
from transcribe.model.nlp import Point
from transcribe.rewrites.absolute import AbsoluteLimits
from transcribe.rewrites.chain import Chain
from transcribe.rewrites.epigraph import Epigraph
from transcribe.rewrites.fixed_breaks import FixedBreaks
from transcribe.rewrites.relaxed_rates import RelaxedRates
from transcribe.rewrites.slack import Slack
from transcribe.simulation.plan import Plan
from transcribe.transcription import guess
from transcribe.transcription.program import Program

KINDS = [AbsoluteLimits, Epigraph, Chain, RelaxedRates, FixedBreaks]


def start(level=0.5):
    """A problem that all of them apply to, under a policy that steps down at t = 0.25."""
    p = tr.Problem(1)
    x = p.state("x", initial=1)
    u = p.control("u", bounds=(-2, 2), grid=tr.PiecewiseConstant(pieces=2, free_breaks=True))
    p.dynamics(x=u - tr.maximum(x - 1, 0))
    p.subject_to(abs(x) <= 1.05, name="band")
    p.minimize(p.integral(abs(u)) + abs(p.final(x) - 2))
    case = Case.of(freeze(p))
    with np.errstate(all="ignore"):
        plan = Plan.read(case, {"u": lambda t: level if t < 0.25 else level - 0.5})
        return guess.simulated(case, plan, Clock())


@pytest.mark.parametrize("kind", KINDS)
def test_a_smooth_problem_is_left_as_it_is(kind):
    rewrite = kind(case := Case.of(freeze(mass())))
    assert not rewrite.applies
    assert rewrite.rewritten is case


@pytest.mark.parametrize("kind", [*KINDS, Slack])
@pytest.mark.parametrize("level", [-1.0, 1.5])
def test_a_policy_goes_forward_and_comes_back(kind, level):
    first, times = start(level), np.linspace(0.01, 0.99, 9)
    rewrite = Slack(first, ["band"]) if kind is Slack else kind(first.case)
    with np.errstate(all="ignore"):
        there = rewrite.forward(first)
        back = rewrite.back(there)
        assert rewrite.applies
        assert (there.case, back.case) == (rewrite.rewritten, first.case)
        assert back.point(times) == approx(first.point(times))
        assert back.cost == approx(first.cost)
        if kind is Slack:
            assert not guess.violations(there).any()
        else:
            assert there.cost == approx(first.cost)


@settings(max_examples=5)
@given(st.integers(0, 2**32))
def test_logarithms_keep_a_point_and_its_lagrangian(seed):
    rng, first = np.random.default_rng(seed), start()
    with np.errstate(all="ignore"):
        mesh = guess.first_mesh(first.case, tr.Shooting(intervals=4), guess.Start(first))
        program = Program(mesh, first, 1.0, np.ones(len(first.case.model.path), bool), 1e-6)
    rewrite, plain = program.logarithms([0]), program.assembly
    z, rows = (
        program.start() * rng.uniform(0.9, 1, len(plain.free)),
        rng.normal(size=len(plain.live)),
    )
    there = rewrite.forward(Point(z, rows, np.zeros(len(z))))
    assert rewrite.applies
    assert not program.logarithms([]).applies
    assert there.rows @ rewrite.rewritten.constraints(there.z) == approx(
        rows @ plain.constraints(z)
    )
    assert np.r_[rewrite.back(there)[:2]] == approx(np.r_[z, rows])
