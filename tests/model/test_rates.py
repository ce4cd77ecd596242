"""The derivative in time of a formula."""

import numpy as np
import pytest
from planners import close, integrator, solve

import transcribe as tr


def test_rate_a_limit_on_growth():
    """x**2 grows from 1 by at most 2 in a unit of time, so x(4) is at most 3."""
    p = tr.Problem(4)
    x, u = p.state("x", initial=1), p.control("u", bounds=(0, 5))
    p.dynamics(x=u)
    p.subject_to(p.rate(x**2) <= 2)
    p.maximize(p.final(x))
    assert solve(p).cost == close(3)


def test_rate_counts_time_itself():
    """x is exp(-t), so the rate of t**2 x is (2 t - t**2) exp(-t)."""
    p = tr.Problem(3)
    x = p.state("x", initial=1)
    p.dynamics(x=-x)
    slope = p.rate(p.t**2 * x)
    times = np.array([0.5, 1, 2.5])
    assert tr.simulate(p)[slope](times) == close((2 * times - times**2) * np.exp(-times))


@pytest.mark.parametrize("interpolation", ["linear", "cubic"])
def test_a_rate_counts_a_signal_and_another_rate(interpolation):
    """The signal is t**2 at whole times, which a spline follows exactly."""
    p = tr.Problem(4)
    x, _, times = p.state("x", initial=1), p.state("y", initial=0), np.arange(5.0)
    signal = p.signal("s", times, times**2, interpolation=interpolation)
    p.dynamics(x=-x, y=p.rate(signal * x))
    run = tr.simulate(p)
    assert run["y"](3) == close(9 * np.exp(-3))
    assert run[p.rate(p.rate(x))](1) == close(np.exp(-1))
    assert run[p.rate(signal)](1.25) == close(3 if interpolation == "linear" else 2.5)


def test_the_rate_of_a_control_and_a_circle_are_refused():
    p, x, u = integrator(2)
    with pytest.raises(tr.ModelError, match="max_rate"):
        tr.simulate(p, {"u": 0})[p.rate(u)]
    p.state("y", initial=0)
    p.dynamics(y=p.rate(p["y"] + x))
    with pytest.raises(tr.ModelError, match="in terms of itself"):
        tr.simulate(p, {"u": 0})
