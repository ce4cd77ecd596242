"""The two epidemic models written again in NumPy, and policies scored by SciPy's DOP853."""

import itertools
from types import SimpleNamespace

import numpy as np
from scipy.integrate import solve_ivp
from scipy.optimize import minimize_scalar

VACCINATION = ("S", "E", "I_S", "I_A", "R", "D", "V", "X", "Y")
LOCKDOWN = ("L", "S", "E", "I_S", "I_A", "H", "R", "D", "V", "X_vac", "Y_IS")
FLAGSHIP = {
    "cost": "daly",
    "bed": "H",
    "release": "baseline_plus_control",
    "vaccinate_lockdown": False,
}


def vaccination_rates(x, u, c, N=1):
    """The rates, the running cost and the beds in use. It works on symbols too."""
    S, E, I_S, I_A, R, _, V, _, _ = x
    n = S + E + I_S + I_A + R + V
    f, v = (c.beta_S * I_S + c.beta_A * I_A) / n, c.psi_V + u[0]
    deaths, onsets = c.theta * c.alpha_S * I_S, c.p * c.sigma_E * E
    rates = [
        c.mu * n - f * S - (c.mu + v) * S + c.omega_V * V + c.sigma_R * R,
        f * (S + (1 - c.epsilon_V) * V) - (c.mu + c.sigma_E) * E,
        onsets - (c.mu + c.alpha_S) * I_S,
        (1 - c.p) * c.sigma_E * E - (c.mu + c.alpha_A) * I_A,
        (1 - c.theta) * c.alpha_S * I_S + c.alpha_A * I_A - (c.mu + c.sigma_R) * R,
        deaths,
        v * S - ((1 - c.epsilon_V) * f + c.mu + c.omega_V) * V,
        v * (S + E + I_A + R),
        onsets,
    ]
    return rates, c.a_D * deaths + c.a_S * onsets, c.kappa * I_S


def lockdown_rates(x, u, c, N=1, switches=FLAGSHIP):
    """The same for the lockdown model. ``N`` is what the states add up to."""
    L, S, E, I_S, I_A, H, R, D, V, _, _ = x
    n = L + S + E + I_S + I_A + H + R + V
    lam, v = (c.beta_S * I_S + c.beta_A * I_A) / n, c.lambda_V + u[1]
    r = u[0] + c.delta_L * (switches["release"] == "baseline_plus_control")
    w, deaths = int(switches["vaccinate_lockdown"]), c.mu_IS * I_S + c.mu_H * H
    rates = [
        c.theta * c.mu * n - (c.epsilon * lam + r + w * v + c.mu) * L,
        (1 - c.theta) * c.mu * n + r * L + c.delta_V * V + c.delta_R * R - (lam + v + c.mu) * S,
        lam * (c.epsilon * L + S + (1 - c.varepsilon) * V) - (c.kappa + c.mu) * E,
        c.p * c.kappa * E - (c.gamma_S + c.mu_IS + c.delta_H + c.mu) * I_S,
        (1 - c.p) * c.kappa * E - (c.gamma_A + c.mu) * I_A,
        c.delta_H * I_S - (c.gamma_H + c.mu_H + c.mu) * H,
        c.gamma_S * I_S + c.gamma_A * I_A + c.gamma_H * H - (c.delta_R + c.mu) * R,
        deaths,
        v * (S + w * L) - ((1 - c.varepsilon) * lam + c.delta_V + c.mu) * V,
        v * (L + S + E + I_A + R),
        c.p * c.kappa * E,
    ]
    effort = N * (c.c_L * u[0] ** 2 + c.c_V * u[1] ** 2) / 2
    cases, wards = c.a_S * c.p * c.kappa * E, c.a_H * c.delta_H * I_S
    cost = {
        "daly": lambda: cases + wards + c.a_D * deaths + effort,
        "daly_no_hospital": lambda: cases + c.a_D * deaths + effort,
        "prevalence": lambda: c.a_S * I_S + c.a_D * D + effort,
        "incidence_no_effort": lambda: cases + wards + c.a_D * c.mu_IS * I_S,
        "daly_log_hospital": lambda: (
            cases - np.log(c.B - c.kappa * I_S) * wards + c.a_D * deaths + effort
        ),
    }[switches["cost"]]()
    return rates, cost, {"H": H, "kappa_I_S": c.kappa * I_S}.get(switches["bed"], 0 * H)


def integrate(rates, start, policy):
    """The final state, and each smooth piece of the path as a function of time."""
    state, pieces = np.array(start, dtype=float), []
    for a, b in itertools.pairwise(policy.breaks):
        # A piece is a parabola at most, and three values from inside it miss the jumps.
        inside = np.array([0.25, 0.5, 0.75])
        values = np.column_stack([policy[name](a + (b - a) * inside) for name in policy])
        c2, c1, c0 = np.polyfit(inside, values, 2)

        def f(t, x, a=a, b=b, c2=c2, c1=c1, c0=c0):
            s = (t - a) / (b - a)
            return rates(t, x, (c2 * s + c1) * s + c0)

        found = solve_ivp(f, (a, b), state, "DOP853", rtol=1e-10, atol=1e-16, dense_output=True)
        assert found.success
        state = found.y[:, -1]
        pieces.append(found.sol)
    return state, pieces


def peak(quantity, pieces):
    """The highest value of a function of the states, at any time."""
    grids = [np.linspace(p.t_min, p.t_max, 10 * len(p.ts)) for p in pieces]
    sampled = [quantity(piece(grid)) for piece, grid in zip(pieces, grids, strict=True)]
    best = max(values.max() for values in sampled)
    for piece, grid, values in zip(pieces, grids, sampled, strict=True):
        if values.max() > best - 1e-4 * abs(best):
            i = values.argmax()
            span = grid[max(i - 1, 0)], grid[min(i + 1, len(grid) - 1)]
            found = minimize_scalar(lambda t, piece=piece: -quantity(piece(t)), bounds=span)
            best = max(best, -found.fun)
    return best


def score(solution, values=None, start=None, N=1, **switches):
    """The cost, the doses and the peak of the beds under a solution's policy."""
    c = SimpleNamespace(**(values or solution.values))
    names, model = (
        (LOCKDOWN, lockdown_rates) if "u_L" in solution.policy else (VACCINATION, vaccination_rates)
    )

    def rates(t, x, u):
        flow, cost, _ = model(x[:-1], u, c, N, **switches)
        return [*flow, cost]

    first = [start[name] if start else solution[name](0) for name in names]
    last, pieces = integrate(rates, [*first, 0], solution.policy)
    beds = peak(lambda x: model(x[:-1], (0, 0), c, N, **switches)[2], pieces)
    return SimpleNamespace(cost=last[-1], doses=last[len(names) - 2], beds=beds)
