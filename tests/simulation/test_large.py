"""What a simulation does differently for many states, against dense linear algebra."""

import numpy as np
import pytest
from pytest import approx
from scipy.linalg import block_diag, expm

import transcribe as tr
from transcribe.simulation import amounts
from transcribe.simulation.spectrum import Spectrum


def spectrum_of(matrix):
    columns, rows = np.nonzero(matrix.T)
    return Spectrum(len(matrix), rows, columns), matrix[rows, columns][None]


def rod(n):
    return n**2 * (np.eye(n, k=1) + np.eye(n, k=-1) - 2 * np.eye(n))


def epidemic(rng, n):
    """Susceptible, exposed and infectious in each of n groups."""
    contacts, one = rng.random((n, n)) / n, np.eye(n)
    rows = [[-one / 99, 0 * one, -contacts], [one / 99, -one / 4, contacts]]
    return np.block([*rows, [0 * one, one / 4, -one / 5]])


def in_any_units(rng, matrix):
    units, order = 10 ** rng.uniform(-3, 3, len(matrix)), rng.permutation(len(matrix))
    return (matrix * units / units[:, None])[order][:, order]


def test_small_blocks_have_their_exact_eigenvalues():
    rng = np.random.default_rng(0)
    matrix = block_diag(*(rng.normal(size=(n, n)) for n in (1, 1, 3, 3, 7, 20)))
    rates = np.linalg.eigvals(matrix)
    matrix += np.triu(rng.random(matrix.shape) < 0.1) * (matrix == 0)
    spectrum, values = spectrum_of(in_any_units(rng, matrix))
    assert np.ravel(spectrum.extremes(values)) == approx([abs(rates).max(), rates.real.max()])
    assert spectrum.growth(values, exact=False) == approx(rates.real.max())


@pytest.mark.parametrize("kind", ["epidemic", "rod", "wave", "random"])
def test_large_blocks_are_estimated_and_bounded(kind):
    rng, n = np.random.default_rng(1), 40
    matrix = {
        "epidemic": epidemic(rng, n),
        "rod": rod(2 * n),
        "wave": np.block([[0 * rod(n), np.eye(n)], [rod(n), 0 * rod(n)]]),
        "random": rng.normal(size=(2 * n, 2 * n)),
    }[kind]
    rates = np.linalg.eigvals(matrix)
    radius, growth = abs(rates).max(), max(rates.real.max(), 0)
    spectrum, values = spectrum_of(in_any_units(rng, matrix))
    assert spectrum.large
    speed, estimate = spectrum.extremes(values)
    assert speed == approx(radius, rel=0.1)
    assert estimate == approx(growth, rel=0.25, abs=1e-3 * radius)
    assert spectrum.discs(values) >= growth
    assert spectrum.growth(values, exact=False) >= growth
    assert spectrum.growth(values, exact=True) == approx(growth, abs=1e-9 * radius)


def test_a_large_block_whose_links_all_vanish():
    spectrum, values = spectrum_of(rod(60))
    assert np.ravel(spectrum.extremes(0 * values)).tolist() == [0, 0]
    diagonal = -1.0 * (spectrum.rows == spectrum.columns)[None]
    assert np.ravel(spectrum.extremes(diagonal)) == approx([1, 0])


def test_a_stiff_rod_under_steps():
    p, flow, push = tr.Problem(0.3), rod(50), 2500 * np.eye(50)[0]
    x = p.state("x", initial=np.ones(50), size=50)
    p.dynamics(x=flow @ x + push * (1 + np.floor(10 * p.t)))
    p.minimize(p.final(x[20]))
    expected = np.ones(50)
    for level in (1, 2, 3):
        rest = np.linalg.solve(flow, -level * push)
        expected = rest + expm(0.1 * flow) @ (expected - rest)
    assert tr.simulate(p).cost == approx(expected[20], rel=1e-9)


def test_amounts_among_many_unlinked_groups():
    p = tr.Problem(100)
    S, I = p.state("S", initial=np.ones(6), size=6), p.state("I", initial=np.full(6, 1e-6), size=6)
    stock = p.state("stock", initial=np.ones(6), size=6)
    new = np.array([0.6, 0.1, 0.1, 0.7, 0.1, 0.1]) * S * I
    p.dynamics(S=-new, I=new - 0.2 * I, stock=-I)
    p.minimize(p.final(S.sum() + stock.sum()))
    truth = tr.simulate(p)._trajectory
    assert amounts.nonnegative(truth) == tuple(range(12))
    assert amounts.growing(truth) == (6, 9)
