"""The vaccination model in five-year age groups, with shared doses and shared beds.

The ages, the contacts and the risks are generated from smooth formulas. They have the
shape of real ones, but they are not data. Time is in days and states are fractions of everyone.
"""

from __future__ import annotations

from types import SimpleNamespace
from typing import Any

import transcribe as tr
from transcribe.epidemic import Compartments

from ._doses import CONSTANTS, two_doses
from ._population import population
from ._settings import chosen, overridden
from ._vaccination import POPULATION

SCENARIOS: dict[str, dict[str, Any]] = {
    "16-groups": {"groups": 16},
    "4-groups": {"groups": 4},
    "two-doses": CONSTANTS,
}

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


def vaccination_by_age(scenario: str = "16-groups", **values: Any) -> tr.Problem:
    """Share a supply of doses among age groups, week by week. The population is generated.

    Args:
        scenario: ``"16-groups"`` (144 states and 16 controls) or ``"4-groups"``; or
            ``"two-doses"``, with two vaccines, two doses of each and a delay to immunity.
        **values: Constants to change. All but ``T``, ``groups``, ``every`` and ``stages`` become
            parameters.
    """
    own = chosen("scenario", scenario, SCENARIOS)
    given = overridden("parameter", own if scenario == "two-doses" else _COMMON | own, values)
    people = population(given.pop("groups"))
    if scenario == "two-doses":
        return two_doses(people, given)
    share, symptoms, admitted = people.share, people.symptoms, people.admitted

    problem = tr.Problem(given.pop("T"), f"vaccination by age ({scenario})", time_unit="days")
    c = SimpleNamespace(**{name: problem.parameter(name, value) for name, value in given.items()})
    m = Compartments(problem)
    start = {"S": 0.797, "E": 1e-3, "I_S": 4e-4, "I_A": 1.6e-3, "H": 0, "R": 0.2, "D": 0, "V": 0}
    S, E, I_S, I_A, H, R, D, V = m.add({name: part * share for name, part in start.items()})
    u = problem.control("u", (0, c.u_max), tr.PiecewiseConstant(every=7), size=len(share))

    f = c.beta * (people.meetings @ (I_S + I_A))  # force of infection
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
    problem.minimize(problem.integral(people.years @ deaths + c.a_S * onsets.sum()))
    return problem
