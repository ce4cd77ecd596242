"""What a solve builds is freed with its solution, without waiting for a full garbage collection."""

import gc

import pytest
from literature import catalyst_mixing, least_fuel, lowest_peak, rayleigh_mixed
from models import METHODS, mass

import transcribe as tr


def left_for_the_collector(run):
    """The library's classes that have an instance which only a cycle keeps alive after ``run``."""
    gc.freeze()  # what other tests left does not count
    gc.set_debug(gc.DEBUG_SAVEALL)
    try:
        run()
        gc.collect()
        kinds = {type(each) for each in gc.garbage}
    finally:
        gc.set_debug(0)
        gc.garbage.clear()
        gc.unfreeze()
    return {kind.__name__ for kind in kinds if kind.__module__.startswith("transcribe.")}


def infeasible():
    return mass(bounds=(-1, 1))


def kink_in_the_rates():
    p = tr.Problem(1)
    x, u = p.state("x", 0), p.control("u")
    p.dynamics(x=tr.minimum(u, 1))
    p.minimize(p.integral(u**2 / 10) - p.final(x))
    return p


def test_a_cycle_is_noticed():
    def run():
        p = tr.Problem(1)
        cycle = [p]
        cycle.append(cycle)

    assert "Problem" in left_for_the_collector(run)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    "make",
    [mass, infeasible, kink_in_the_rates, least_fuel, lowest_peak, rayleigh_mixed, catalyst_mixing],
)
@pytest.mark.slow
def test_a_solve_leaves_nothing(make, method):
    assert not left_for_the_collector(lambda: tr.solve(make(), method, strict=False))


def test_a_failed_solve_leaves_nothing():
    def run():
        with pytest.raises(tr.SolveError):
            tr.solve(infeasible())

    assert not left_for_the_collector(run)


def test_a_simulation_leaves_nothing():
    assert not left_for_the_collector(lambda: tr.simulate(mass(), {"u": 1}))
