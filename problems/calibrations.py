"""The two papers' fits, as set-ups for counts that the user supplies. States are in persons.

``CALIBRATIONS[name]()`` gives a ``Calibration``. ``EXAMPLE`` is the path of a table of synthetic
counts, in the column ``cases``, drawn from the stage 1 model with R0 = 4.6.
"""

from __future__ import annotations

from collections.abc import Callable
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import transcribe as tr
from transcribe.epidemic import Calibration, Compartments, Exponential, Flat, Gamma, Normal, Uniform

from ._vaccination import POPULATION

__all__ = ["CALIBRATIONS", "EXAMPLE"]

EXAMPLE = Path(__file__).with_name("synthetic_counts.csv")

_MU = 3.9139e-5
_SIGMA_E, _ALPHA_S, _ALPHA_A, _SIGMA_R = 1 / 5.1, 1 / 10.81, 1 / 5.97, 1 / 365


def _problem(name: str, **values: float) -> tuple[tr.Problem, SimpleNamespace]:
    problem = tr.Problem(400, name, time_unit="days")
    return problem, SimpleNamespace(**{k: problem.parameter(k, v) for k, v in values.items()})


def _outbreak(problem: tr.Problem, betas: Any, p: Any, theta: float, **start: Any) -> None:
    """The vaccination paper's model before there was a vaccine. C counts symptomatic cases."""
    m, cases = Compartments(problem), start.pop("C")
    S, E, I_S, I_A, R, D = m.add(S=POPULATION - sum(start.values()), **start)
    living = (S, E, I_S, I_A, R)
    m.infection(S, E, (betas[0] * I_S + betas[1] * I_A) / sum(living) * S)
    m.counter("C", m.flow(E, I_S, p * _SIGMA_E * E), cases)
    m.flow(E, I_A, (1 - p) * _SIGMA_E * E)
    m.flow(I_S, D, theta * _ALPHA_S * I_S)
    m.flow(I_S, R, (1 - theta) * _ALPHA_S * I_S)
    m.flow(I_A, R, _ALPHA_A * I_A)
    m.flow(R, S, _SIGMA_R * R)
    m.birth(S, _MU * sum(living))
    for each in living:
        m.death(each, _MU * each)


def _r0(betas: Any, p: Any) -> dict[str, Any]:
    per_case = p * betas[0] / (_MU + _ALPHA_S) + (1 - p) * betas[1] / (_MU + _ALPHA_A)
    return {"R0": _SIGMA_E / (_MU + _SIGMA_E) * per_case}


def vaccination_stage1() -> Calibration:
    """Daily onsets before any measures (the vaccination paper's Table A.9)."""
    problem, c = _problem("vaccination-stage1", beta_S=0.93, beta_A=0.64, p=0.12, E0=12, I_A0=6)
    betas = c.beta_S, c.beta_A
    _outbreak(problem, betas, c.p, 0, E=c.E0, I_S=1, I_A=c.I_A0, R=0, D=0, C=1)
    priors = dict.fromkeys(("beta_S", "beta_A"), Normal(1, 0.13, lower=0.05))
    priors |= {"p": Uniform(0.05, 0.25), "E0": Uniform(2, 20), "I_A0": Uniform(2, 10)}
    return Calibration(problem, priors, "C", backlog=True, derived=_r0(betas, c.p))


def vaccination_stage2() -> Calibration:
    """Daily onsets under the first measures, which cut transmission to xi (its Table A.10)."""
    problem, c = _problem("vaccination-stage2", xi=0.39)
    betas = 0.9322 * c.xi, 0.6435 * c.xi
    _outbreak(
        problem, betas, 0.1227, 0.11, E=6587.585, I_S=553.7035, I_A=3149.924, R=3001.547, D=3, C=77
    )
    priors = {"xi": Uniform(0.25, 0.75)}
    return Calibration(problem, priors, "C", backlog=True, derived=_r0(betas, 0.1227))


def vaccination_deaths() -> Calibration:
    """Daily deaths from day 14, with transmission cut after days 33 and 71 (its section 2.1)."""
    problem, c = _problem(
        "vaccination-deaths",
        beta_S=0.5,
        beta_A=0.5,
        p=0.2,
        xi_1=0.6,
        xi_2=0.4,
        E0=8,
        I_A0=8,
        I_S0=3,
    )
    cut = tr.where(problem.t > 33, c.xi_1, 1) * tr.where(problem.t > 71, c.xi_2, 1)
    betas = cut * c.beta_S, cut * c.beta_A
    _outbreak(problem, betas, c.p, 0.11, E=c.E0, I_S=c.I_S0, I_A=c.I_A0, R=1e-10, D=1e-10, C=0)
    priors = dict.fromkeys(("beta_S", "beta_A"), Normal(0.5, 0.1, lower=0.05))
    priors |= {"p": Uniform(0.05, 0.25), **dict.fromkeys(("xi_1", "xi_2"), Flat(0.5, lower=0.05))}
    priors |= {"E0": Uniform(1, 15), "I_A0": Uniform(1, 15), "I_S0": Uniform(1, 5)}
    derived = _r0((c.beta_S, c.beta_A), c.p)
    return Calibration(
        problem, priors, "D", first=14, backlog=True, dispersion=Gamma(2, 10), derived=derived
    )


def lockdown() -> Calibration:
    """Cumulative onsets in Mexico City (the lockdown paper, with its counter corrected)."""
    least: dict[str, Any] = {"lower": 5e-6}
    priors = {
        **dict.fromkeys(("beta_S", "beta_A"), Normal(1, 0.1, **least)),
        **dict.fromkeys(("kappa", "delta_H"), Gamma(10, 40, **least)),
        "p": Uniform(0.1, 0.5),
        "mu_IS": Exponential(33.33, **least),
        "mu_H": Exponential(25, **least),
        "gamma_S": Gamma(10, 100, **least),
        "gamma_A": Gamma(10, 50, **least),
        "gamma_H": Gamma(10, 250, **least),
        **dict.fromkeys(("E0", "I_A0"), Uniform(74, 2100)),
    }
    problem, c = _problem("lockdown", **dict.fromkeys(priors, 0.25))
    m, mu = Compartments(problem), 3.913894e-5
    S, E, I_S, I_A, H, R, D = m.add(
        S=8_918_653 - 22 - c.E0 - c.I_A0, E=c.E0, I_S=22, I_A=c.I_A0, H=0, R=0, D=0
    )
    n = S + E + I_S + I_A + H + R
    m.infection(S, E, (c.beta_S * I_S + c.beta_A * I_A) / n * S)
    m.counter("C", m.flow(E, I_S, c.p * c.kappa * E), 74)
    m.flow(E, I_A, (1 - c.p) * c.kappa * E)
    m.flow(I_S, H, c.delta_H * I_S)
    for ill, rate in ((I_S, c.gamma_S), (I_A, c.gamma_A), (H, c.gamma_H)):
        m.flow(ill, R, rate * ill)
    m.flow(I_S, D, c.mu_IS * I_S)
    m.flow(H, D, c.mu_H * H)
    m.birth(S, mu * n)
    for each in (S, E, I_A, H, R):  # the authors' fit leaves out I_S
        m.death(each, mu * each)
    per_case = c.p * c.beta_S / (c.delta_H + c.gamma_S + c.mu_IS) + (1 - c.p) * c.beta_A / (
        c.gamma_A + mu
    )
    derived = {"R0": c.kappa / (c.kappa + mu) * per_case}
    return Calibration(problem, priors, "C", cumulative=True, noise="poisson", derived=derived)


CALIBRATIONS: dict[str, Callable[[], Calibration]] = {
    "vaccination-stage1": vaccination_stage1,
    "vaccination-stage2": vaccination_stage2,
    "vaccination-deaths": vaccination_deaths,
    "lockdown": lockdown,
}
