"""Families whose value function is known: Riccati's equation, and Hamilton and Jacobi's."""

from functools import cache

import numpy as np
from scipy.integrate import solve_ivp
from scipy.linalg import expm

from .spec import Plan, Spec, Truth
from .tools import chain, dot, held, pick, powers, shifted, sign, vector

#: Steps for the judge in each time constant of the fastest mode.
STEPS_PER_TIME_CONSTANT = 8


def _flow(rates, span, start):
    found = solve_ivp(rates, span, start, "DOP853", rtol=1e-12, atol=1e-14, dense_output=True)
    assert found.success
    return found.sol


def _linear_quadratic(rng, unstable, sampled):
    """x' = A x + B u at the cost of the integral of x'Qx + u'Ru, plus x'Sx at the end."""
    names, A = chain(rng, int(rng.integers(1, 5)))
    count, rate = len(names), rng.uniform(0.3, 1.2)
    A = shifted(A, rate if unstable else -rate * pick(rng, [0, 1, 1]))
    horizon = rng.uniform(5, 40) / rate if unstable else rng.uniform(1, 20)
    B = np.eye(count)[:, [-1, 0] if count > 1 and rng.random() < 0.3 else [-1]]
    inputs = [f"u{i}" for i in range(B.shape[1])]
    q, r = 10 ** rng.uniform(-1, 1, count), 10 ** rng.uniform(-1, 1, len(inputs))
    s = rng.uniform(0.5, 3, count) * pick(rng, [0, 1])
    start = rng.uniform(0.5, 2, count) * rng.choice([-1, 1], count)
    # Pieces of at most a time constant keep the sampled system well conditioned.
    pieces = int(np.ceil(horizon * rate) + rng.integers(4, 40)) if sampled else None

    def rates(z):
        terms = vector(z, names + inputs)
        return {name: dot(row, terms) for name, row in zip(names, np.hstack([A, B]), strict=True)}

    spec = Spec(
        horizon,
        dict(zip(names, [lambda z: z.start, *start[1:]], strict=True)),
        dict.fromkeys(inputs, pieces),
        rates,
        lambda z: dot([*q, *r], [v**2 for v in vector(z, names + inputs)]),
        lambda z: dot(s, [v**2 for v in vector(z, names)]),
        parameters={"start": start[0]},
        steps=max(Spec.steps, int(STEPS_PER_TIME_CONSTANT * horizon * np.linalg.norm(A, 2))),
    )
    matrices = (A, B, np.diag(q), np.diag(r), np.diag(s))
    solver = _sampled_riccati if sampled else _riccati
    P, states, controls, breaks = solver(*matrices, start, horizon, pieces)
    plan = Plan(
        lambda t: dict(zip(inputs, controls(t), strict=True)),
        breaks,
        states=lambda t: dict(zip(names, states(t), strict=True)),
    )
    return spec, Truth(start @ P @ start, plan, sensitivities={"start": 2 * (P @ start)[0]})


def _riccati(A, B, Q, R, S, start, horizon, _):
    gain, shape = np.linalg.solve(R, B.T), A.shape

    def backward(t, P):
        P = P.reshape(shape)
        return -(A.T @ P + P @ A - P @ B @ gain @ P + Q).ravel()

    P = _flow(backward, (horizon, 0), S.ravel())

    @cache
    def closed_loop():
        return _flow(lambda t, x: (A - B @ gain @ P(t).reshape(shape)) @ x, (0, horizon), start)

    def controls(t):
        return -gain @ np.einsum("ijt,jt->it", P(t).reshape(*shape, -1), closed_loop()(t))

    return P(0).reshape(shape), lambda t: closed_loop()(t), controls, ()


def _sampled_riccati(A, B, Q, R, S, start, horizon, pieces):
    """Exact discretisation by Van Loan's block exponential, then the discrete recursion."""
    n, m = B.shape
    F = np.block([[A, B], [np.zeros((m, n + m))]])
    W = np.block([[Q, np.zeros((n, m))], [np.zeros((m, n)), R]])
    block = expm(np.block([[-F.T, W], [0 * F, F]]) * horizon / pieces)
    step = block[n + m :, n + m :]
    weight, step = step.T @ block[: n + m, n + m :], step[:n]
    P, loops = S, []
    for _ in range(pieces):
        H = weight + step.T @ P @ step
        loops.insert(0, np.vstack([np.eye(n), -np.linalg.solve(H[n:, n:], H[n:, :n])]))
        P = loops[0].T @ ((H + H.T) / 2) @ loops[0]
    starts = [loops[0] @ start]  # the states and the controls at the start of each piece
    for loop in loops[1:]:
        starts.append(loop @ step @ starts[-1])
    edges = np.linspace(0, horizon, pieces + 1)
    both, since = held(edges, starts), held(edges, edges[:-1])

    def states(t):
        return np.einsum("tij,tj->it", expm(F * (t - since(t))[:, None, None])[:, :n], both(t))

    return P, states, lambda t: both(t).T[n:], tuple(edges)


def stable_regulator(rng):
    """Linear and quadratic, so convex: the Riccati equation gives the global optimum."""
    return _linear_quadratic(rng, unstable=False, sampled=False)


def unstable_regulator(rng):
    """Convex, by Riccati's equation; left alone, the state would grow by e^5 to e^40."""
    return _linear_quadratic(rng, unstable=True, sampled=False)


def sampled_regulator(rng):
    """Piecewise-constant controls. Convex, by exact discretisation and the discrete recursion."""
    return _linear_quadratic(rng, unstable=rng.random() < 0.5, sampled=True)


def nonlinear_regulator(rng):
    """A pendulum, Duffing's or Van der Pol's oscillator, or a rigid body, with a multiple V of
    its energy as the value function.

    The input u acts on the last state v. With the running cost u^2 / 2 + V_v^2 / 2 - V_x f and the
    end cost V, every policy costs V(x(0)) plus the integral of (u + V_v)^2 / 2. That is convex in
    u + V_v, which is one-to-one with u, so the only local optimum is u = -V_v.
    """
    gain, a, horizon = powers(rng, -0.3, 0.5), rng.uniform(0.5, 2), rng.uniform(2, 10)
    # The rates without input, the energy, its gradient, and the rate at which it is lost.
    drift, energy, gradient, loss, count = pick(
        rng,
        [
            (
                lambda x, v: [v, -a * np.sin(x) - 0.1 * v],
                lambda x, v: a * (1 - np.cos(x)) + v**2 / 2,
                lambda x, v: a * np.sin(x),
                lambda x, v: 0.1 * v**2,
                2,
            ),
            (
                lambda x, v: [v, -x - a * x**3],
                lambda x, v: x**2 / 2 + a * x**4 / 4 + v**2 / 2,
                lambda x, v: x + a * x**3,
                lambda x, v: 0.0,
                2,
            ),
            (
                lambda x, v: [v, -x + a / 2 * (1 - x**2) * v],
                lambda x, v: (x**2 + v**2) / 2,
                lambda x, v: x,
                lambda x, v: a / 2 * (x**2 - 1) * v**2,
                2,
            ),
            (
                lambda x, y, v: [a * y * v, -(a + 1) * x * v, x * y],
                lambda x, y, v: (x**2 + y**2 + v**2) / 2,
                lambda x, y, v: x,
                lambda x, y, v: 0.0,
                3,
            ),
        ],
    )
    names = [f"x{i}" for i in range(count)]
    start = [sign(rng) * rng.uniform(0.5, 1.5) for _ in names]

    def rates(x, u):
        *rest, last = drift(*x)
        return [*rest, last + u]

    def running(z):
        x = vector(z, names)
        return z.u**2 / 2 + (gain * x[-1]) ** 2 / 2 + gain * loss(*x)

    @cache
    def closed_loop():
        return _flow(lambda t, x: rates(x, -gain * x[-1]), (0, horizon), start)

    spec = Spec(
        horizon,
        dict(zip(names, [lambda z: z.start, *start[1:]], strict=True)),
        {"u": None},
        lambda z: dict(zip(names, rates(vector(z, names), z.u), strict=True)),
        running,
        lambda z: gain * energy(*vector(z, names)),
        parameters={"start": start[0]},
    )
    plan = Plan(
        lambda t: {"u": -gain * closed_loop()(t)[-1]},
        states=lambda t: dict(zip(names, closed_loop()(t), strict=True)),
    )
    slope = gain * gradient(*start)
    return spec, Truth(gain * energy(*start), plan, sensitivities={"start": slope})
