"""The regions' problem, against its equations written out for SciPy."""

import numpy as np
import pytest
from pytest import approx
from scipy.integrate import solve_ivp
from scipy.spatial import KDTree

import transcribe as tr
from transcribe.problems import regions


def infections(n, rate):
    """All infections, at one rate of vaccination everywhere."""
    rng = np.random.default_rng(0)
    where, people = rng.random((n, 2)), np.round(3e5 * rng.lognormal(0, 0.7, n))
    beta, sick = rng.uniform(0.26, 0.36, n), people * 10 ** rng.uniform(-4, -2.5, n)
    near = KDTree(where).query(where, min(n, 4))[1][:, 1:]

    def rates(_, y):
        S, E, I, V = y[:-1].reshape(4, n)
        share = I / people
        force = beta * (share + 0.03 * (share[near] - share[:, None]).sum(axis=1))
        new = force * (S + 0.15 * V)
        vaccinated = rate * S - 0.15 * force * V
        return np.r_[-(force + rate) * S, new - E / 4, E / 4 - I / 5, vaccinated, new.sum()]

    start = np.r_[0.85 * people - 2 * sick, sick, sick, np.zeros(n + 1)]
    return solve_ivp(rates, (0, 126), start, rtol=1e-10, atol=1e-8).y[-1, -1]


@pytest.mark.parametrize("n", [2, 7])
def test_the_infections_under_a_fixed_rate(n):
    simulated = tr.simulate(regions(regions=n), {"u": 0.003})
    assert simulated.cost == approx(infections(n, 0.003), rel=1e-6)
    assert simulated.certificate.ok


@pytest.mark.slow
def test_the_optimum_uses_the_supply_and_beats_equal_shares():
    solution = tr.solve(regions())
    assert solution.status == "optimal"
    assert solution.cost < infections(12, 0.003 / 0.85)
    supply = solution.certificate["supply"]
    assert supply.value == approx(supply.limit, rel=1e-4)


def test_the_scenarios_and_the_number_of_regions():
    sizes = [p["u"].size for p in (regions(), regions("107-regions"), regions(regions=5.0))]
    assert sizes == [12, 107, 5]
    with pytest.raises(tr.ModelError, match="Did you mean '107-regions'"):
        regions("107-region")
    with pytest.raises(tr.ModelError, match="Did you mean 'regions'"):
        regions(region=5)


@pytest.mark.parametrize("bad", [1, -3, 2.5, np.nan, 10**6, "12", None, True, np.array([4, 5])])
def test_a_bad_number_of_regions(bad):
    with pytest.raises(tr.ModelError, match="regions must be a whole number from 2"):
        regions(regions=bad)
