"""The condensed system's factorisation by blocks, against LAPACK's."""

import numpy as np
import pytest

from transcribe.optimizers.condensed import _Cholesky


def factored(matrix, shift=0.0):
    """From the lower triangle alone, and with work space that holds nothing useful."""
    return _Cholesky(np.tril(matrix), shift, np.full(matrix.shape, np.nan))


def augmented(size, seed, least):
    """Eigenvalues from ``least`` up, and a few huge ones, as held rows give."""
    random = np.random.default_rng(seed)
    basis = np.linalg.qr(random.normal(size=(size, size)))[0]
    values = np.r_[least, np.geomspace(1e-3, 1, size - 6), np.full(5, 1e8)]
    return basis * values @ basis.T


@pytest.mark.parametrize("size", [0, 1, 47, 48, 49, 200])
def test_a_shifted_system_is_solved(size):
    random = np.random.default_rng(size)
    root, sides = random.normal(size=(size, size)), random.normal(size=(size, 2))
    matrix, shift = root @ root.T, random.uniform(1, 2, size)
    wanted = np.linalg.solve(matrix + np.diag(shift), sides)
    assert factored(matrix, shift).solve(sides) == pytest.approx(wanted, rel=1e-9, abs=1e-13)


@pytest.mark.parametrize("seed", range(5))
def test_the_inertia_shows_under_huge_eigenvalues(seed):
    factored(augmented(150, seed, 1e-6))
    with pytest.raises(np.linalg.LinAlgError):
        factored(augmented(150, seed, -1e-6))


@pytest.mark.parametrize("place", [(0, 0), (99, 0), (99, 60), (99, 99)])
def test_a_nan_is_a_failure(place):
    matrix = np.eye(100)
    matrix[place] = np.nan
    with pytest.raises(np.linalg.LinAlgError):
        factored(matrix)
