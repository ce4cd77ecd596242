"""Phases whose times are optimised. Each docstring says how its values are known."""

import numpy as np
from pytest import approx

import transcribe as tr


def test_start_and_end_of_one_lockdown():
    """A scan of both times, and then Nelder-Mead on SciPy's simulation."""
    p = tr.Problem(250)
    S, I = p.state("S", initial=0.995), p.state("I", initial=0.005)
    start = p.variable("start", bounds=(0, 100), guess=20)
    end = p.variable("end", bounds=(0, 150), guess=50)
    contact = tr.where(p.t < start, 1, tr.where(p.t < end, 0.4, 1))
    new = contact * 0.3 * S * I
    p.dynamics(S=-new, I=new - I / 8)
    p.subject_to(start <= end, name="order")
    p.minimize(0.995 - p.final(S) + 0.003 * (end - start))

    solution = tr.solve(p)
    assert solution.status == "optimal"
    assert solution.cost == approx(0.7883864, rel=1e-5)
    assert solution.variables["start"] == approx(27.136, abs=0.1)
    assert solution.variables["end"] == approx(69.447, abs=0.6)


def test_free_final_time_across_a_shore():
    """Snell's law: at speeds 3 and then 4, the legs are 3-4-5 triangles, taking 5/3 and 5/4."""
    p = tr.Problem(tr.FreeTime(1, 6, guess=4))
    p.state("x", initial=0, final=7)
    y = p.state("y", initial=0, final=7)
    heading = p.control("heading", bounds=(-1.5, 1.5))
    shore = p.variable("shore", bounds=(0.5, 4), guess=2)
    speed = tr.where(p.t < shore, 3, 4)
    p.dynamics(x=speed * tr.sin(heading), y=speed * tr.cos(heading))
    p.subject_to(p.at(shore, y) == 4, name="crossing")
    p.subject_to(shore <= p.tf, name="order")
    p.minimize(p.tf)

    solution = tr.solve(p)
    assert solution.status == "optimal"
    assert solution.tf == approx(35 / 12, rel=1e-5)
    assert solution.variables["shore"] == approx(5 / 3, abs=0.01)
    assert np.sin(solution.policy["heading"]([0.8, 2.3])) == approx([0.6, 0.8], abs=0.01)
