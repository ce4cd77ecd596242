"""The vaccination model in five-year age groups, with shared doses and shared beds.

The ages, the contacts and the risks are generated from the smooth formulas below. They have the
shape of real ones, but they are not data. Time is in days and states are fractions of everyone.
"""

from __future__ import annotations

from types import SimpleNamespace

import numpy as np

import transcribe as tr
from transcribe.epidemic import Compartments

from ._settings import chosen, overridden
from ._vaccination import POPULATION

SCENARIOS: dict[str, dict[str, float]] = {"16-groups": {"groups": 16}, "4-groups": {"groups": 4}}

_COMMON = {
    "beta": 0.24,  # transmission, for contacts whose matrix has the spectral radius 1
    "sigma_E": 0.196,  # end of latency
    "alpha_S": 0.0925,  # end of a symptomatic infection
    "alpha_A": 0.1675,  # end of an asymptomatic infection
    "alpha_H": 0.1,  # end of a stay in hospital
    "theta": 0.2,  # share of those stays that end in death
    "sigma_R": 1 / 365,  # loss of natural immunity
    "omega_V": 1 / 730,  # loss of vaccine immunity
    "epsilon_V": 0.9,  # vaccine efficacy
    "a_S": 0.0084,  # years lost per symptomatic case
    "supply": 0.002,  # doses a day per person
    "u_max": 0.03,  # the fastest rate of vaccination in any group
    "B": 9500 / POPULATION,  # beds
    "T": 182.0,
}


def vaccination_by_age(scenario: str = "16-groups", **values: float) -> tr.Problem:
    """Share a supply of doses among age groups, week by week. The population is generated.

    Args:
        scenario: ``"16-groups"`` (144 states and 16 controls) or ``"4-groups"``.
        **values: Constants to change. All but ``T`` and ``groups`` become parameters.
    """
    given = overridden("parameter", _COMMON | chosen("scenario", scenario, SCENARIOS), values)
    if (groups := given.pop("groups")) not in range(2, 81):
        raise tr.ModelError(f"groups must be a whole number from 2 to 80, not {groups!r}.")
    age = (np.arange(groups) + 0.5) * 80 / groups
    share = 1 / (1 + np.exp((age - 58) / 12))
    share /= share.sum()
    apart, active = abs(age[:, None] - age), 0.5 + np.exp(-(((age - 22) / 25) ** 2))
    # People meet their own age most, then their parents' and children's, and anyone a little.
    affinity = 3 * np.exp(-((apart / 6) ** 2)) + np.exp(-(((apart - 28) / 7) ** 2)) + 0.5
    meetings = affinity * np.outer(active, active)
    meetings /= abs(np.linalg.eigvals(meetings * share)).max()
    symptoms, admitted, years = 0.1 + age / 200, 0.004 * np.exp(age / 22), 86 - 0.95 * age

    problem = tr.Problem(given.pop("T"), f"vaccination by age ({scenario})", time_unit="days")
    c = SimpleNamespace(**{name: problem.parameter(name, value) for name, value in given.items()})
    m = Compartments(problem)
    start = {"S": 0.797, "E": 1e-3, "I_S": 4e-4, "I_A": 1.6e-3, "H": 0, "R": 0.2, "D": 0, "V": 0}
    S, E, I_S, I_A, H, R, D, V = m.add({name: part * share for name, part in start.items()})
    u = problem.control("u", (0, c.u_max), tr.PiecewiseConstant(every=7), size=int(groups))

    f = c.beta * (meetings @ (I_S + I_A))  # force of infection
    m.infection(S, E, f * S)
    m.infection(V, E, (1 - c.epsilon_V) * f * V)
    m.vaccination(S, V, u * S)
    onsets = m.flow(E, I_S, symptoms * c.sigma_E * E)
    m.flow(E, I_A, (1 - symptoms) * c.sigma_E * E)
    m.flow(I_S, H, admitted * c.alpha_S * I_S)
    m.flow(I_S, R, (1 - admitted) * c.alpha_S * I_S)
    m.flow(I_A, R, c.alpha_A * I_A)
    deaths = m.flow(H, D, c.theta * c.alpha_H * H)
    m.flow(H, R, (1 - c.theta) * c.alpha_H * H)
    m.flow(R, S, c.sigma_R * R)
    m.flow(V, S, c.omega_V * V)
    doses = u * (S + E + I_A + R)
    m.counter("X", doses)

    problem.subject_to(doses.sum() <= c.supply, name="supply", unit=("doses a day", POPULATION))
    problem.subject_to(H.sum() <= c.B, name="beds", unit=("beds", POPULATION))
    problem.minimize(problem.integral(years @ deaths + c.a_S * onsets.sum()))
    return problem
