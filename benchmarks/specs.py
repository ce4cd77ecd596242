"""The benchmark problems in a form that any package can take. Nothing here imports transcribe.

Formulas take lists of states and controls, the time, and a module with ``exp`` and ``sqrt``.
Peers get what a careful user would give them: scales, bounds that keep states positive, and a
guess that follows the dynamics. Making that guess is not timed.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from math import inf, pi

import numpy as np


@dataclass
class Spec:
    """Minimise ``terminal`` plus the integral of ``running``. Limits are (lower, value, upper)."""

    T: float
    start: list
    controls: dict  # by name: lower bound, upper bound and guess
    rates: Callable
    running: Callable = None
    terminal: Callable = None
    path: Callable = lambda x, u, m: []
    end: Callable = lambda x, m: []
    bounds: dict = field(default_factory=dict)  # of states, by index
    every: float = None  # the length of a piece; None for a free control
    free_time: tuple = None
    size: float = 1.0  # of the cost
    guess: list = None  # states at the end of a straight line, in place of a simulation

    def trajectory(self, times):
        """The guess of the states, as (state, time)."""
        if self.guess:
            return np.array(
                [
                    np.interp(times, [0, self.T], pair)
                    for pair in zip(self.start, self.guess, strict=True)
                ]
            )
        u, grid = [c[2] for c in self.controls.values()], np.linspace(0, self.T, 1501)
        rows, h = [np.array(self.start, float)], grid[1]
        for t in grid[:-1]:
            middle = rows[-1] + h / 2 * np.array(self.rates(list(rows[-1]), u, t, np))
            rows.append(rows[-1] + h * np.array(self.rates(list(middle), u, t + h / 2, np)))
        return np.array([np.interp(times, grid, row) for row in np.transpose(rows)])

    def breaks(self, intervals):
        """The ends of the control's pieces; for a free control, of so many equal ones."""
        if self.every is None:
            return np.linspace(0, self.T, intervals + 1)
        return np.append(np.arange(0, self.T, self.every), self.T)


BEDS = 9500 / 26_446_435
MU = 3.913894e-5


def vaccination(every):
    """Scenario scn2-eff90."""

    def rates(x, u, t, m):
        S, E, I_S, I_A, R, _, V, _, _ = x
        n = S + E + I_S + I_A + R + V
        f, v = (0.36328215 * I_S + 0.25152105 * I_A) / n, 0.00189903 + u[0]
        onsets, ends = 0.1213 * 0.19607843 * E, 0.09250694 * I_S
        return [
            MU * n - (f + MU + v) * S + V / 730 + R / 180,
            f * (S + 0.1 * V) - (MU + 0.19607843) * E,
            onsets - MU * I_S - ends,
            0.19607843 * E - onsets - (MU + 0.16750419) * I_A,
            0.89 * ends + 0.16750419 * I_A - (MU + 1 / 180) * R,
            0.11 * ends,
            v * S - (0.1 * f + MU + 1 / 730) * V,
            v * (S + E + I_A + R),
            onsets,
        ]

    start = [
        0.463606046009872,
        0.00067033,
        9.283e-5,
        0.00120986,
        0.532520194,
        0.00190074,
        0,
        0,
        0.12258164,
    ]
    return Spec(
        365,
        start,
        {"u": (-0.00094952, 0.00474758, 0)},
        rates,
        terminal=lambda x: 7.25 * (x[5] - start[5]) + 0.008418473 * (x[8] - start[8]),
        path=lambda x, u, m: [(-inf, 0.05 * x[2] / BEDS, 1)],
        end=lambda x, m: [(0.5, x[7], 0.5)],
        bounds=dict.fromkeys((1, 2, 3), (0, inf)),
        every=every,
        size=0.01,
    )


def lockdown():
    """The flagship, on 4-day pieces."""
    kappa, p, base = 0.19607843, 0.1213, 0.00061135

    def rates(x, u, t, m):
        L, S, E, I_S, I_A, H, R, _, V, _, _ = x
        n = L + S + E + I_S + I_A + H + R + V
        f, r, v = 0.4 * (0.8690483 * I_S + 0.7738431 * I_A) / n, 1 / 90 + u[0], base + u[1]
        return [
            0.2 * MU * n - (0.1 * f + r + MU) * L,
            0.8 * MU * n + r * L + V / 365 + 0.00555556 * R - (f + v + MU) * S,
            f * (0.1 * L + S + 0.1 * V) - (kappa + MU) * E,
            p * kappa * E - (0.09250694 + 0.0004 + 0.2 + MU) * I_S,
            (1 - p) * kappa * E - (0.16750419 + MU) * I_A,
            0.2 * I_S - (0.5079869 + 0.01632 + MU) * H,
            0.09250694 * I_S + 0.16750419 * I_A + 0.5079869 * H - (0.00555556 + MU) * R,
            0.0004 * I_S + 0.01632 * H,
            v * S - (0.1 * f + 1 / 365 + MU) * V,
            v * (L + S + E + I_A + R),
            p * kappa * E,
        ]

    def running(x, u):
        illness = 0.0020127755438256486 * p * kappa * x[2] + 0.001411888738103725 * 0.2 * x[3]
        return illness + 7.25 * (0.0004 * x[3] + 0.01632 * x[5]) + u[0] ** 2 + u[1] ** 2

    start = [0.26626009702112796, 0.463606046009872, 6.7033e-4, 9.283e-5, 1.20986e-3]
    start += [1.34157969e-4, 0.266125939, 1.90074e-3, 0, 0, 0.12258164]
    return Spec(
        360,
        start,
        {"u_L": (-1 / 90, 3 / 90, 0), "u_V": (-base, 7 * base, 0)},
        rates,
        running,
        path=lambda x, u, m: [(-inf, x[5] / BEDS, 1)],
        end=lambda x, m: [(0.2, x[9], 0.2)],
        bounds=dict.fromkeys((2, 3, 4, 5), (0, inf)),
        every=4,
        size=0.02,
    )


def ages(groups=16):
    """Vaccination by age, as ``transcribe.problems.vaccination_by_age`` has it."""
    age = (np.arange(groups) + 0.5) * 80 / groups
    share = 1 / (1 + np.exp((age - 58) / 12))
    share /= share.sum()
    apart, active = abs(age[:, None] - age), 0.5 + np.exp(-(((age - 22) / 25) ** 2))
    meetings = 3 * np.exp(-((apart / 6) ** 2)) + np.exp(-(((apart - 28) / 7) ** 2)) + 0.5
    meetings *= np.outer(active, active)
    meetings = (meetings / abs(np.linalg.eigvals(meetings * share)).max()).tolist()
    ill, ward, years = (
        each.tolist() for each in (0.1 + age / 200, 0.004 * np.exp(age / 22), 86 - 0.95 * age)
    )

    def rates(x, u, t, m):
        rows, infectious = [], [x[2 * groups + j] + x[3 * groups + j] for j in range(groups)]
        for g in range(groups):
            S, E, I_S, I_A, H, R, _, V, _ = x[g::groups]
            f = 0.24 * sum(k * each for k, each in zip(meetings[g], infectious, strict=True))
            rows.append(
                [
                    R / 365 + V / 730 - (f + u[g]) * S,
                    f * (S + 0.1 * V) - 0.196 * E,
                    ill[g] * 0.196 * E - 0.0925 * I_S,
                    (1 - ill[g]) * 0.196 * E - 0.1675 * I_A,
                    ward[g] * 0.0925 * I_S - 0.1 * H,
                    (1 - ward[g]) * 0.0925 * I_S + 0.1675 * I_A + 0.08 * H - R / 365,
                    0.02 * H,
                    u[g] * S - (0.1 * f + 1 / 730) * V,
                    u[g] * (S + E + I_A + R),
                ]
            )
        return [row[k] for k in range(9) for row in rows]

    def path(x, u, m):
        doses = sum(u[g] * sum(x[k * groups + g] for k in (0, 1, 3, 5)) for g in range(groups))
        return [(-inf, doses / 0.002, 1), (-inf, sum(x[4 * groups : 5 * groups]) / BEDS, 1)]

    return Spec(
        182,
        np.outer([0.797, 1e-3, 4e-4, 1.6e-3, 0, 0.2, 0, 0, 0], share).ravel().tolist(),
        {f"u[{g}]": (0, 0.03, 0.001) for g in range(groups)},
        rates,
        lambda x, u: sum(
            years[g] * 0.02 * x[4 * groups + g] + 0.0084 * ill[g] * 0.196 * x[groups + g]
            for g in range(groups)
        ),
        path=path,
        every=7,
        size=0.004,
    )


def _drag(x, m):
    return 310 * x[1] ** 2 * m.exp(-500 * (x[0] - 1))


def _orbit(x, u, t, m):
    (r, vr, vt), thrust = x, 0.1405 / (1 - 0.0749 * t)
    return [vr, vt**2 / r - 1 / r**2 + thrust * u[0], thrust * u[1] - vr * vt / r]


def _sir(x, u, t, m):
    new = (1 - u[0]) * 0.5 * x[0] * x[1]
    return [-new, new - 0.25 * x[1], new, u[0]]


def _tuberculosis(x, u, t, m):
    (S, T, L1, I1, L2, I2), mu = x, 0.0143
    f1, f2, lapsed = 13 * I1 / 30_000, 0.029 * I2 / 30_000, (1 - u[1]) * I1
    return [
        mu * 30_000 - (f1 + f2 + mu) * S,
        2 * u[0] * L1 + I1 - 0.5 * lapsed - (f1 + f2 + mu) * T,
        f1 * (S + T) + 0.4 * lapsed - (mu + 0.5 + 2 * u[0] + f2) * L1,
        0.5 * L1 - (mu + 1) * I1,
        0.1 * lapsed + f2 * (S + L1 + T) - (mu + 1) * L2,
        L2 - mu * I2,
    ]


SPECS = {
    "vaccination, daily": vaccination(1),
    "vaccination, weekly": vaccination(7),
    "vaccination, free": vaccination(None),
    "lockdown": lockdown(),
    "vanderpol": Spec(
        2,
        [1, 0],
        {"u": (-inf, inf, 0)},
        lambda x, u, t, m: [x[1], (1 - x[0] ** 2) * x[1] - x[0] + u[0]],
        lambda x, u: (x[0] ** 2 + x[1] ** 2 + u[0] ** 2) / 2,
    ),
    "beam": Spec(
        1,
        [0, 1],
        {"u": (-10, 10, 0)},
        lambda x, u, t, m: [x[1], u[0]],
        lambda x, u: u[0] ** 2,
        end=lambda x, m: [(0, x[0], 0), (-1, x[1], -1)],
        bounds={0: (0, 0.1)},
        guess=[0.1, -1],
    ),
    "goddard": Spec(
        0.1,
        [1, 0, 1],
        {"u": (0, 1, 0.5)},
        lambda x, u, t, m: [x[1], (3.5 * u[0] - _drag(x, m)) / x[2] - 1 / x[0] ** 2, -7 * u[0]],
        terminal=lambda x: -x[2],
        path=lambda x, u, m: [(-inf, _drag(x, m), 0.4)],
        end=lambda x, m: [(1.01, x[0], inf)],
        bounds={0: (1, inf), 1: (0, inf), 2: (0, inf)},
        free_time=(0.001, 10),
    ),
    "orbit_raising": Spec(
        3.32,
        [1, 0, 1],
        {"ur": (-1.1, 1.1, 0.7), "ut": (-1.1, 1.1, 0.7)},
        _orbit,
        terminal=lambda x: -x[0],
        path=lambda x, u, m: [(1, u[0] ** 2 + u[1] ** 2, 1)],
        end=lambda x, m: [(0, x[1], 0), (0, x[2] - 1 / m.sqrt(x[0]), 0)],
        bounds={0: (1, 10), 1: (-10, 10), 2: (-pi, pi)},
    ),
    "sir_lockdown": Spec(
        100,
        [0.99, 0.01, 0, 0],
        {"u": (0, 0.5, 0.1)},
        _sir,
        terminal=lambda x: x[2],
        end=lambda x, m: [(-inf, x[3], 10)],
        bounds=dict.fromkeys(range(3), (0, 1)),
    ),
    "tuberculosis": Spec(
        5,
        [19_000, 250, 9000, 1000, 500, 250],
        {"u1": (0.05, 0.95, 0.5), "u2": (0.05, 0.95, 0.5)},
        _tuberculosis,
        lambda x, u: x[4] + x[5] + 25 * u[0] ** 2 + 250 * u[1] ** 2,
        bounds=dict.fromkeys(range(6), (0, inf)),
        size=5000,
    ),
    "16 age groups": ages(),
}
