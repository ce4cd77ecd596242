"""COVID-19 vaccination under a coverage target and a limit on hospital beds.

From Acuña-Zegarra, Díaz-Infante, Baca-Carrasco and Olmos-Liceaga, "COVID-19 optimal vaccination
policies: a modeling study on efficacy, natural and vaccine-induced immunity responses",
Mathematical Biosciences 337 (2021). Time is in days and states are fractions of the population.
"""

from __future__ import annotations

from collections.abc import Mapping
from types import SimpleNamespace

import transcribe as tr
from transcribe.epidemic import Compartments

from ._settings import chosen, overridden

POPULATION = 26_446_435

_COMMON = {
    "beta_S": 0.36328215,  # transmission from the symptomatic
    "beta_A": 0.25152105,  # transmission from the asymptomatic
    "alpha_S": 0.09250694,  # end of a symptomatic infection
    "alpha_A": 0.16750419,  # end of an asymptomatic infection
    "sigma_E": 0.19607843,  # end of latency
    "sigma_R": 1 / 180,  # loss of natural immunity
    "mu": 3.913894e-5,  # births and natural deaths
    "theta": 0.11,  # share of symptomatic cases that die
    "p": 0.1213,  # share of cases with symptoms
    "psi_V": 0.00189903,  # base rate of vaccination
    "omega_V": 1 / 730,  # loss of vaccine immunity
    "epsilon_V": 0.9,  # vaccine efficacy
    "a_D": 7.25,  # years lost per death
    "a_S": 0.008418473,  # years lost per symptomatic case
    "kappa": 0.05,  # share of symptomatic cases that need a bed
    "B": 9500 / POPULATION,  # beds
    "coverage": 0.5,  # doses per person by the end
    "u_min": -0.00094952,
    "u_max": 0.00474758,
    "T": 365.0,
}

_SHORT_CAMPAIGN = {"T": 180.0, "coverage": 0.2, "psi_V": 0.00123969}
_SHORT_CAMPAIGN |= {"u_min": -0.000619845, "u_max": 0.00619845}

SCENARIOS: dict[str, dict[str, float]] = {
    "scn1": _SHORT_CAMPAIGN | {"epsilon_V": 0.7, "sigma_R": 0.0},
    "scn2-eff50": {"epsilon_V": 0.5},
    "scn2-eff70": {"epsilon_V": 0.7},
    "scn2-eff90": {},
    "scn3-vax180": {"omega_V": 1 / 180, "sigma_R": 1 / 365},
    "scn3-vax365": {"omega_V": 1 / 365, "sigma_R": 1 / 365},
    "scn3-vax730": {"sigma_R": 1 / 365},
    "scn4-nat90": {"sigma_R": 1 / 90},
    "scn4-nat180": {},
    "scn4-nat365": {"sigma_R": 1 / 365},
    # Not in the paper: with fewer beds the limit binds, and with fewer still it cannot be met.
    "bed-nat90-4400": {"sigma_R": 1 / 90, "B": 4400 / POPULATION},
    "bed-nat90-3000": {"sigma_R": 1 / 90, "B": 3000 / POPULATION},
}

_INITIAL = {
    "S": 0.463606046009872,  # susceptible
    "E": 0.00067033,  # exposed
    "I_S": 9.283e-5,  # infectious, with symptoms
    "I_A": 0.00120986,  # infectious, without
    "R": 0.532520194,  # recovered
    "D": 0.00190074,  # dead
    "V": 0.0,  # vaccinated
    "X": 0.0,  # doses given
    "Y": 0.12258164,  # symptomatic cases so far
}


def vaccination(
    scenario: str = "scn2-eff90", *, initial: Mapping[str, float] | None = None, **values: float
) -> tr.Problem:
    """Choose the vaccination rate that loses the fewest disability-adjusted life years per person.

    Args:
        scenario: ``"scn1"``, ``"scn2-eff50"``, and so on; ``transcribe list`` shows them all.
        initial: Initial states to change.
        **values: Constants to change. All but the horizon ``T`` become parameters.
    """
    given = overridden("parameter", _COMMON | chosen("scenario", scenario, SCENARIOS), values)
    problem = tr.Problem(horizon=given.pop("T"), name=f"vaccination ({scenario})", time_unit="days")
    c = SimpleNamespace(**{name: problem.parameter(name, value) for name, value in given.items()})
    start = overridden("state", _INITIAL, initial or {})
    m = Compartments(problem)
    S, E, I_S, I_A, R, D, V = m.add({name: start[name] for name in list(_INITIAL)[:7]})
    u = problem.control("u", bounds=(c.u_min, c.u_max))

    living = (S, E, I_S, I_A, R, V)
    n = sum(living)
    f = (c.beta_S * I_S + c.beta_A * I_A) / n  # force of infection
    v = c.psi_V + u  # rate of vaccination
    m.infection(S, E, f * S)
    m.infection(V, E, (1 - c.epsilon_V) * f * V)
    m.vaccination(S, V, v * S)
    onsets = m.flow(E, I_S, c.p * c.sigma_E * E)
    m.flow(E, I_A, (1 - c.p) * c.sigma_E * E)
    m.flow(I_S, D, c.theta * c.alpha_S * I_S)
    m.flow(I_S, R, (1 - c.theta) * c.alpha_S * I_S)
    m.flow(I_A, R, c.alpha_A * I_A)
    m.flow(R, S, c.sigma_R * R)
    m.flow(V, S, c.omega_V * V)
    m.birth(S, c.mu * n)
    for each in living:
        m.death(each, c.mu * each)
    X = m.counter("X", v * (S + E + I_A + R), start["X"])
    Y = m.counter("Y", onsets, start["Y"])

    problem.subject_to(problem.final(X) == c.coverage, name="coverage", unit="doses per person")
    problem.subject_to(c.kappa * I_S <= c.B, name="beds", unit=("beds", POPULATION))
    burden = c.a_D * D + c.a_S * Y
    problem.minimize(problem.final(burden) - problem.initial(burden))
    return problem
