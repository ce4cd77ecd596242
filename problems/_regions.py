"""A national supply of doses, shared among regions whose people visit their neighbours.

The shape is that of Lemaitre et al. (2022), who planned for Italy's 107 provinces. The map, the
populations and the outbreaks here are generated from a fixed seed: they are not data. Time is in
days and states are numbers of people.
"""

from __future__ import annotations

from types import SimpleNamespace

import numpy as np

import transcribe as tr

from ._settings import chosen, overridden

SCENARIOS: dict[str, dict[str, float]] = {
    "12-regions": {"regions": 12},
    "107-regions": {"regions": 107},
}

_COMMON = {
    "latent": 4.0,  # days before a case is infectious
    "infectious": 5.0,  # days for which it is
    "stay": 10.0,  # days in hospital
    "admitted": 0.02,  # share of cases that go there
    "efficacy": 0.85,  # of the vaccine against infection
    "supply": 0.003,  # doses a day per person
    "u_max": 0.02,  # the fastest rate of vaccination in any region
    "T": 126.0,
}
#: Each region has this share of its contacts in each of its nearest few.
_AWAY, _NEIGHBOURS = 0.03, 3
#: The matrix of contacts is held in full.
_MOST = 2000


def regions(scenario: str = "12-regions", **values: float) -> tr.Problem:
    """Share a supply of doses among regions, week by week. The country is generated.

    Args:
        scenario: ``"12-regions"`` (60 states and 12 controls) or ``"107-regions"``.
        **values: Constants to change, such as ``regions=50``. All but ``T`` and ``regions``
            become parameters.
    """
    given = overridden("parameter", _COMMON | chosen("scenario", scenario, SCENARIOS), values)
    count = given.pop("regions")
    if np.ndim(count) or count not in range(2, _MOST + 1):
        raise tr.ModelError(f"regions must be a whole number from 2 to {_MOST:,}, not {count!r}.")
    n, random = int(count), np.random.default_rng(0)
    places = random.random((n, 2))
    people = np.round(3e5 * random.lognormal(0, 0.7, n))
    beta = random.uniform(0.26, 0.36, n)  # transmission
    seeded = people * 10 ** random.uniform(-4, -2.5, n)  # exposed at first, and as many infectious
    contacts = np.zeros((n, n))
    for i, place in enumerate(places):
        nearest = np.argsort(np.hypot(*(places - place).T))[1 : 1 + _NEIGHBOURS]
        contacts[i, nearest] = _AWAY
        contacts[i, i] = 1 - _AWAY * len(nearest)

    problem = tr.Problem(given.pop("T"), f"vaccination in {n} regions", time_unit="days")
    c = SimpleNamespace(**{name: problem.parameter(name, value) for name, value in given.items()})
    # The rest, 15 % of everyone, are immune already.
    start = {"S": 0.85 * people - 2 * seeded, "E": seeded, "I": seeded, "H": 0, "V": 0}
    S, E, I, H, V = (problem.state(name, first, size=n) for name, first in start.items())
    u = problem.control("u", (0, c.u_max), tr.PiecewiseConstant(every=7), size=n)

    f = beta * (contacts @ (I / people))  # force of infection
    cases, breakthroughs, doses = f * S, (1 - c.efficacy) * f * V, u * S
    onsets, recoveries = E / c.latent, I / c.infectious
    problem.dynamics(
        S=-cases - doses,
        E=cases + breakthroughs - onsets,
        I=onsets - recoveries,
        H=c.admitted * recoveries - H / c.stay,
        V=doses - breakthroughs,
    )
    problem.subject_to(doses.sum() <= c.supply * people.sum(), name="supply", unit="doses a day")
    problem.minimize(problem.integral((cases + breakthroughs).sum()))
    return problem
