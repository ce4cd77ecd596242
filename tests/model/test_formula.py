"""What follows a formula's sparsity agrees with the plain, dense way."""

import casadi as ca
import numpy as np
import pytest
from numpy.polynomial import Chebyshev
from pytest import approx

from transcribe.model import ranges
from transcribe.model.formula import Formula
from transcribe.model.graph import rebuilt, summands
from transcribe.model.piecewise import Piecewise, nodes

WIDTH, SHARED = 50, np.array([0.7, -1.3])


def random_formula(rng):
    """Short outputs, with jumps and a pole, and long sums that share their terms."""
    x, theta = ca.SX.sym("x", WIDTH), ca.SX.sym("theta", 2)
    kinds = [
        lambda a, b: a * b,
        lambda a, b: ca.sin(a) * theta[0] - b**2,
        lambda a, b: ca.floor(9 * a) + ca.fmax(a, b),
        lambda a, b: a / (1 + b * b),
    ]
    short = [kinds[k % 4](*(x[i] for i in rng.choice(WIDTH, 2).tolist())) for k in range(80)]
    total = sum(short[:60])
    long = [theta[1] * total / 3 - 2 * sum(short[40:]), -total + x[0], ca.exp(total / 99)]
    return Formula(x, theta, ca.vertcat(*short[:9], *long, theta[0], 1 / (x[1] - x[1] ** 2)))


@pytest.mark.parametrize(("seed", "at_once"), [(0, 10**6), (1, 2000)])
def test_ranges_equal_moving_one_input_at_a_time(seed, at_once, monkeypatch):
    monkeypatch.setattr(ranges, "AT_ONCE", at_once)
    formula = random_formula(rng := np.random.default_rng(seed))
    points, sizes = rng.normal(size=(WIDTH, 3)), rng.random(WIDTH) * (rng.random(WIDTH) > 0.2)
    points[1, 0] = 0
    assert formula.crowded.sum() == 3
    plain, still = np.zeros((formula.size, WIDTH, 3)), formula(points, SHARED)
    for i, step in enumerate(np.diag(0.05 * sizes)[..., None]):
        with np.errstate(invalid="ignore"):
            moves = np.fmin(*(abs(formula(points + s, SHARED) - still) for s in (step, -step)))
        plain[:, i] = np.where(np.isfinite(moves), moves / 0.05, 0)
    assert formula.ranges(points, SHARED, sizes) == approx(plain.max(axis=2), abs=1e-10)
    local = formula.local_ranges(points, SHARED, sizes[:, None].repeat(3, axis=1))
    assert local == approx(plain.sum(axis=1), abs=1e-10)


def test_jacobian_with_crowded_rows():
    formula = random_formula(rng := np.random.default_rng(2))
    point, jacobian = rng.normal(size=WIDTH), formula.jacobian
    found = np.zeros((formula.size, WIDTH))
    found[jacobian.rows, jacobian.columns] = jacobian.values.at(point, SHARED)
    whole = ca.jacobian(formula.outputs, formula.inputs)
    expected = ca.Function("whole", [formula.inputs, formula.shared], [whole])(point, SHARED)
    assert found == approx(expected.full())
    assert (np.diff(jacobian.columns * formula.size + jacobian.rows) > 0).all()


@pytest.mark.parametrize("count", [1, 2, 64, 150])
def test_any_number_of_points(count):
    x, a = ca.SX.sym("x", 2), ca.SX.sym("a", 2)
    points = np.arange(2.0 * count).reshape(2, count)
    assert Formula(x, a, x * a)(points, SHARED).tolist() == (points * SHARED[:, None]).tolist()


def test_a_sum_that_doubles_its_paths_has_few_terms():
    x = total = ca.SX.sym("x")
    for _ in range(60):
        total = total + 0.01 * total
    terms = summands(total, set())
    assert len(terms) < 200
    assert float(ca.Function("f", [x], [sum(terms)])(1)) == approx(1.01**60)


def test_rebuilding_keeps_the_nodes_that_do_not_change():
    x = ca.SX.sym("x")
    kept = ca.sin(x) * x
    found = rebuilt(ca.vertcat(kept, kept + ca.cos(x)), {ca.OP_COS}, lambda op, node, given: x)
    assert found[0].element_hash() == kept.element_hash()
    assert float(ca.Function("f", [x], [found[1]])(2)) == approx(2 * np.sin(2) + 2)


@pytest.mark.parametrize("functions", [2, 200])
def test_pieces_are_the_polynomials_through_their_nodes(functions):
    rng = np.random.default_rng(3)
    curves = Piecewise(np.array([0.0, 1, 3]), rng.normal(size=(functions, 2, 11)))
    times = np.r_[np.linspace(1, 3, 40), np.linspace(0, 0.9, 9)]
    first, second = (
        Chebyshev.fit(a + (b - a) * nodes(10), curves.values[-1, k], 10)
        for k, (a, b) in enumerate([(0, 1), (1, 3)])
    )
    for order in (0, 1):
        expected = np.where(times < 1, first.deriv(order)(times), second.deriv(order)(times))
        assert curves(times, order)[-1] == approx(expected, abs=1e-10)
    assert curves(np.array([0.0, 1.0])).tolist() == curves.values[:, :, 0].tolist()


def test_extremes_are_found_in_pieces_whose_nodes_are_not_the_highest():
    phases = np.random.default_rng(4).uniform(0, 7, (30, 1))
    curves = Piecewise.sample(
        lambda t: np.sin(t + phases) * (1 + 1e-4 * t), np.linspace(0, 40, 21), 10
    )
    values, times = curves.extremes()
    fine = curves(np.linspace(0, 40, 20001))
    assert values == approx(np.array([fine.min(axis=1), fine.max(axis=1)]), abs=1e-6)
    assert values[1] == approx(curves(times[1]).diagonal(), abs=1e-12)
    curves.values[0, 3, 2] = np.nan
    assert np.isnan(curves.extremes()[0][:, 0]).all()
