"""Code that was written for ``solve_ivp``, with arrays that are filled in place."""

import copy
import pickle
import traceback

import casadi as ca
import numpy as np
import pytest
from pytest import approx
from scipy.integrate import solve_ivp

import transcribe as tr

VIEWS = [
    "a[1:]",
    "a[::-1]",
    "a[..., ::2]",
    "a[None][0]",
    "a.T",
    "a.reshape(-1)",
    "a.reshape(2, -1)",
    "a.ravel()",
    "a.flatten()",
    "np.array_split(a, 2)[-1]",
    "np.flip(a)",
    "np.roll(a, 1)",
    "np.einsum('...->...', a)",
    "a[[0, -1]]",
    "a.copy()",
    "copy.copy(a)",
    "a",
    "a * 1",
    "np.zeros_like(a)",
]
CHANGES = [
    "a[0] = s",
    "a[-1] += s",
    "a[...] = s",
    "a[1:] = a[:-1]",
    "a[::2] *= s",
    "a[[0, 0]] += s",
    "a[[0, -1, 0]] = a[[-1, 0, 0]] + s",
    "a += s",
    "a -= a[::-1]",
    "a /= 2",
    "a[a < 0] = s",
    "np.add(a, s, out=a)",
    "a.fill(s)",
]


def program(rng):
    """Lines that make views and copies of earlier arrays, and change any of them."""
    lines = ["every = [np.full_like(y, 2), -y, np.outer(y[:2], y[2:5])]"]
    for _ in range(12):
        lines.append(f"a, s = every[{rng.integers(99)} % len(every)], y[{rng.integers(6)}]")
        change = rng.random() < 0.5
        lines.append(rng.choice(CHANGES) if change else f"every.append({rng.choice(VIEWS)})")
    return lines


@pytest.mark.parametrize("seed", range(60))
def test_views_and_assignments_are_numpys(seed):
    rng = np.random.default_rng(seed)
    y, numbers = tr.Problem(1).state("y", size=6), rng.normal(size=6)
    wanted, found = ({"np": np, "copy": copy, "y": each} for each in (numbers, y))
    for line in program(rng):
        try:
            exec(line, wanted)
        except (IndexError, ValueError):
            continue
        exec(line, found)
        # Symbols have no layout in memory, so theirs is like that of a row-major array.
        if (last := wanted["every"][-1]).base is None and not last.flags.c_contiguous:
            wanted["every"].pop(), found["every"].pop()
    for a, b in zip(wanted["every"], found["every"], strict=True):
        values = ca.Function("f", [y.sx], [b.sx])(numbers).full().reshape(b.shape)
        assert values == approx(a)


def every_function(t, y, gamma):
    mixing = np.array([[3.0, 1, 0.2], [0.5, 2, 1], [0.1, 0.4, 1]]) / 4
    S, I = np.split(y, 2)
    young, adult, old = I
    season = np.select([t < 2, t < 5], [1.0, 0.4], default=0.7)
    new = season * np.einsum("ij,ij->i", mixing, np.outer(S, I))
    ageing = 0.02 * (np.roll(S, 1) - S)
    visits = 0.01 * np.stack([old, young, adult]) - 0.005 * np.cumsum(I)
    return np.concatenate([ageing - new, new - np.diag(gamma) @ I + visits])


def filling(t, y, gamma):
    rates = np.empty_like(y)
    (S, I), (dS, dI) = y.reshape(2, 3), rates.reshape(2, 3)
    mixing = np.outer(gamma, gamma)
    np.fill_diagonal(mixing, 0.5)
    dS[:] = -S * (mixing @ I)
    dI[:] = -dS
    dI -= gamma * I
    for i in range(2):
        rates[i] -= 0.1 * S[i]
        rates[i + 1] += 0.1 * S[i]
    return rates


def listing(t, y, gamma):
    y = np.asarray(y)
    rates = np.zeros_like(y)
    rates += -gamma[0] * y
    return [*rates[:5], np.sin(t) - y[0]]


@pytest.mark.parametrize("f", [every_function, filling, listing])
@pytest.mark.parametrize("apart", [False, True])
def test_a_right_hand_side_for_scipy(f, apart):
    start, gamma = np.array([0.9, 0.8, 0.7, 0.03, 0.02, 0.01]), np.array([0.2, 0.25, 0.3])
    p = tr.Problem(8)
    if apart:
        y = np.concatenate([p.state("S", start[:3], size=3), p.state("I", start[3:], size=3)])
        p.dynamics(f(p.t, y, p.parameter("gamma", gamma)))
    else:
        y = p.state("y", start, size=6)
        p.dynamics(y=f(p.t, y, p.parameter("gamma", gamma)))
    exact = solve_ivp(f, (0, 8), start, "DOP853", args=(gamma,), rtol=1e-11, atol=1e-13)
    assert tr.simulate(p)[y](8) == approx(exact.y[:, -1], rel=1e-7)


def test_what_a_problem_was_given_does_not_change():
    p = tr.Problem(1)
    start = np.ones_like(x := p.parameter("k", [1, 2]))
    y, rate, cost = p.state("y", start, size=2), x * 1, np.zeros_like(x[:1])
    level, total = y * 1, y
    p.dynamics(y=rate)
    p.subject_to(level <= 2.5, name="cap")
    cost[0] = p.integral(level).sum()
    p.minimize(cost)
    for each in (start, rate, cost, level):
        each[0] = 100
        each += 100
    total += 1
    for each in (p, pickle.loads(pickle.dumps(p))):
        run = tr.simulate(each)
        assert [*run["y"](1), run.cost, run.certificate["cap"].value] == approx([2, 3, 3.5, 3])
        for declared in (each["y"], each["y"][:1], each["y"].reshape(1, 2), each.final(each["y"])):
            with pytest.raises(tr.ModelError, match=r"cannot be changed.*copy"):
                declared[0] = 1


@pytest.mark.parametrize(
    ("mistake", "words"),
    [
        (lambda p, x, u: p.minimize(np.max(x)), "p.peak"),
        (lambda p, x, u: p.maximize((2 * x).min()), "p.trough"),
        (lambda p, x, u: p.subject_to(np.max(x) >= 1), "p.peak"),
        (lambda p, x, u: p.subject_to(np.min(x) <= 1), "p.trough"),
        (lambda p, x, u: np.max(x) - np.min(x), "p.peak"),
        (lambda p, x, u: max(x), "p.peak"),
        (lambda p, x, u: x[-1], "p.final"),
        (lambda p, x, u: np.diff(u), "max_step.*p.variation"),
        (lambda p, x, u: np.zeros(3).__setitem__(slice(2), x * np.ones(2)), "zeros_like"),
        (lambda p, x, u: np.zeros(3).__iadd__(x), "zeros_like"),
        (lambda p, x, u: p.dynamics([1, 2]), "2 rates, but the states have 1"),
    ],
)
def test_pointer(mistake, words):
    p = tr.Problem(1)
    with pytest.raises(tr.ModelError, match=words):
        mistake(p, p.state("x"), p.control("u"))


def test_an_item_of_an_array_of_numbers_has_the_pointer_as_its_cause():
    """NumPy puts an error of its own in front of any that an item raises."""
    with pytest.raises(ValueError, match="setting an array element") as caught:
        np.zeros(3)[0] = tr.Problem(1).state("x")
    assert "np.zeros_like" in "".join(traceback.format_exception_only(caught.value.__cause__))


def test_a_limit_above_a_maximum_holds_at_all_times():
    p = tr.Problem(2)
    x = p.state("x", initial=0)
    p.dynamics(x=np.max(1 - p.t))
    p.subject_to(np.max(x) <= 0.4, name="cap")
    assert tr.simulate(p).certificate["cap"].violation == approx(0.1)
