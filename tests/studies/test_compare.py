"""The cross-check."""

import numpy as np
import pytest
from pytest import approx

import transcribe as tr
from transcribe.problems import classics, lockdown


@pytest.mark.slow
def test_cross_check_of_two_local_optima(tmp_path):
    found = tr.cross_check(classics.luus_cstr(), seed=0)
    assert [each.cost for each in found.optima] == approx([0.1330957, 0.244434], rel=1e-5)
    assert (found.best.cost, found.warning) == (approx(0.1330957, rel=1e-5), None)
    assert "bound on control 'u'" in found.skipped["evolution"]
    assert found.to_frame()["method"].tolist()[:3] == ["shooting", "collocation", "start 1"]
    found.report(tmp_path / "report.html")
    assert "0.24443" in (tmp_path / "report.html").read_text()


def test_cross_check_warns_when_the_default_is_beaten():
    p = tr.Problem(1)
    x, u = p.state("x", 0), p.control("u", (-2, 2), tr.PiecewiseConstant(pieces=20), guess=1)
    p.dynamics(x=u)
    p.minimize((p.final(x) ** 2 - 1) ** 2 + 0.3 * p.final(x) + 0.1 * p.integral(u**2))
    found = tr.cross_check(p, starts=2)
    wells = np.polynomial.Polynomial([1, 0.3, -1.9, 0, 1])  # the cost of a constant control
    left, _, right = wells(wells.deriv().roots())
    assert (found.default.cost, found.best.cost) == approx((right, left), rel=1e-6)
    assert "The default solve was beaten" in str(found)


@pytest.mark.slow
def test_cross_check_of_the_flagship():
    found = tr.cross_check(lockdown(), seed=0)
    assert [each.cost for each in found.optima] == approx([0.02085545, 0.02995587], rel=1e-5)
    assert found.solutions["evolution, polished"].cost == approx(0.02085545, rel=1e-5)


@pytest.mark.slow
def test_cross_check_of_many_local_optima():
    assert tr.cross_check(classics.bifunctional_catalyst()).best.cost >= 10.0942
