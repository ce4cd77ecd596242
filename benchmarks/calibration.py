"""Effective samples a second on the stage 1 fit, against emcee over SciPy's solve_ivp.

    python benchmarks/calibration.py [COUNTS.csv COLUMN]

It needs emcee. That starts from our posterior's draws, which spares it a burn-in; our time
includes compiling and tuning. Both are scored by ArviZ's bulk ESS of the worst quantity, on one
core. With the real counts beside the checkout, it also runs the deaths fit and the lockdown fit.
"""

import sys
import warnings
from functools import partial

import emcee
import numpy as np
from common import SHARED, machine, timed, verdict
from scipy.integrate import solve_ivp
from scipy.special import gammaln

from transcribe.epidemic import read_counts
from transcribe.epidemic.nuts import library
from transcribe.problems.calibrations import CALIBRATIONS, EXAMPLE

NAMES = ["beta_S", "beta_A", "p", "E0", "I_A0", "dispersion"]
LOWER, UPPER = np.array([[0.05, 0.05, 0.05, 2, 2, 0], [np.inf, np.inf, 0.25, 20, 10, np.inf]])
RECORDED = {"beta_S": 0.533, "beta_A": 0.583, "p": 0.216, "xi_1": 0.636, "xi_2": 0.373, "R0": 3.96}


def log_posterior(values, counts):
    """The same model, as a modeller would write it for emcee."""
    if not ((LOWER < values) & (values < UPPER)).all():
        return -np.inf
    beta_S, beta_A, p, E0, I_A0, dispersion = values.tolist()

    def rates(t, x):
        S, E, I_S, I_A, R, _ = x.tolist()
        n, mu = S + E + I_S + I_A + R, 3.9139e-5
        new = (beta_S * I_S + beta_A * I_A) / n * S
        return [
            mu * (n - S) - new + R / 365,
            new - (1 / 5.1 + mu) * E,
            p * E / 5.1 - (1 / 10.81 + mu) * I_S,
            (1 - p) * E / 5.1 - (1 / 5.97 + mu) * I_A,
            I_S / 10.81 + I_A / 5.97 - (1 / 365 + mu) * R,
            p * E / 5.1,
        ]

    start, days = [26_446_434 - E0 - I_A0, E0, 1, I_A0, 0, 1], np.arange(1, len(counts) + 1)
    mean = np.diff(solve_ivp(rates, (0, days[-1]), start, t_eval=days, rtol=1e-5).y[-1], prepend=0)
    phi, prior = 1 / dispersion, -((beta_S - 1) ** 2 + (beta_A - 1) ** 2) / (2 * 0.13**2)
    fit = gammaln(counts + phi) - gammaln(phi) + phi * np.log(phi / (phi + mean))
    return (fit + counts * np.log(mean / (phi + mean))).sum() + prior - 4 * dispersion


if __name__ == "__main__":
    az, data = library("arviz"), SHARED / "vaccination" / "data"
    library()
    usual = (data / "stage1_daily_counts.csv", "Onset_PD") if data.exists() else (EXAMPLE, "cases")
    counts = read_counts(*(sys.argv[1:3] or usual))
    ours, seconds = timed(lambda: CALIBRATIONS["vaccination-stage1"]().sample(counts))
    rate = min(az.ess(ours[name]) for name in NAMES) / seconds
    walkers = emcee.EnsembleSampler(16, len(NAMES), log_posterior, args=[counts.values])
    walkers.random_state = np.random.RandomState(0).get_state()
    start = np.array([ours[name].ravel()[::250] for name in NAMES]).T
    _, slow = timed(lambda: walkers.run_mcmc(start, 2000))
    theirs = min(az.ess(chain) for chain in walkers.get_chain().T) / slow
    print(
        f"{machine()}\ntranscribe: {rate:.0f} a second, in {seconds:.0f} s\n"
        f"emcee: {theirs:.1f} a second, in {slow:.0f} s"
    )
    print("medians:", np.median(walkers.get_chain(flat=True), axis=0).round(3), "by emcee")
    print(ours)
    verdict("transcribe over emcee", rate / theirs, 20)
    for name, path, column in (
        ("vaccination-deaths", data / "daily_counts_mar_oct.csv", "Deaths_PD"),
        ("lockdown", SHARED / "lockdown/data/cdmx_symptomatic_2020-03.csv", "cumulative_cases"),
    ):
        if path.exists():
            with warnings.catch_warnings(action="ignore"):  # they are printed below
                found, seconds = timed(
                    partial(CALIBRATIONS[name]().sample, read_counts(path, column))
                )
            print(f"\n{found}\n{seconds:.0f} s", flush=True)
    print("The authors' recorded medians for the deaths fit:", RECORDED)
