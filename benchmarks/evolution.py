"""A generation of the lockdown paper's size against SciPy's, and what the search reaches.

SciPy gets the same model as a vectorised NumPy RK4, and the same strategy. Its own bookkeeping is
also timed alone, with an objective that costs nothing, to show why the search is not left to it.
"""

import time

import numpy as np
from common import machine, verdict
from scipy.optimize import differential_evolution
from specs import SPECS

import transcribe as tr
from transcribe.problems import lockdown

SPEC, CANDIDATES, STEPS = SPECS["lockdown"], 720, 720
#: The machine's speed drifts, so the two are timed in turn, and the median ratio counts.
ROUNDS = 9


def simulated(genes):
    """The penalised cost of each column."""
    x = np.array([*SPEC.start, 0.0])[:, None].repeat(genes.shape[1], 1)
    h, peak = SPEC.T / STEPS, np.zeros(genes.shape[1])

    def f(x, u):
        return np.array([*SPEC.rates(x[:-1], u, 0, np), SPEC.running(x, u)])

    for step in range(STEPS):
        u = genes[step * 90 // STEPS :: 90]
        a = f(x, u)
        b = f(x + h / 2 * a, u)
        c = f(x + h / 2 * b, u)
        x = x + h / 6 * (a + 2 * (b + c) + f(x + h * c, u))
        peak = np.maximum(peak, SPEC.path(x, u, np)[0][1])
    return x[-1] + abs(x[9] - 0.2) + np.maximum(peak - 1, 0)


def scipy_generation(objective):
    """The median seconds for one generation."""
    marks = []
    differential_evolution(
        objective,
        np.repeat([c[:2] for c in SPEC.controls.values()], 90, axis=0),
        strategy="rand1bin",
        popsize=CANDIDATES // 180,
        mutation=(0, 1),
        recombination=0.3,
        maxiter=9,
        tol=0,
        polish=False,
        vectorized=True,
        updating="deferred",
        callback=lambda intermediate_result: marks.append(time.perf_counter()),
        seed=0,
    )
    return np.median(np.diff(marks))


def our_generation(threads):
    """The mean, so that the repair's probes are counted."""
    how = tr.Evolution(
        "paper", population=CANDIDATES, steps=STEPS, generations=201, threads=threads
    )
    return np.diff(tr.solve(lockdown(), how, strict=False).history["seconds"]).mean()


if __name__ == "__main__":
    print(machine())
    rounds = np.array(
        [
            (scipy_generation(simulated), our_generation(None), our_generation(1))
            for _ in range(ROUNDS)
        ]
    )
    theirs, ours, alone = np.median(rounds, axis=0)
    idle, ratios = scipy_generation(lambda x: (x**2).sum(axis=0)), rounds[:, :1] / rounds[:, 1:]
    print(f"SciPy: {theirs:.3f} s, of which its own bookkeeping is {idle:.3f} s")
    print(f"transcribe: {ours:.4f} s, and {alone:.4f} s on one thread")
    print("each round:", ratios[:, 0].round(1), "and on one thread:", ratios[:, 1].round(1))
    verdict("SciPy over transcribe", np.median(ratios[:, 0]), 25)
    for scenario, days, best, how in (
        ("code", 4, 5.829541e-4, {}),
        ("code", 4, 5.829541e-4, {"strategy": "paper", "generations": 3000}),
        ("flagship", 30, 0.02131020, {}),
        ("flagship", 4, 0.02085545, {}),
    ):
        grid, seeds = tr.PiecewiseConstant(every=days), range(1 if how else 5)
        runs = [tr.solve(lockdown(scenario), tr.Evolution(seed=s, **how), grid=grid) for s in seeds]
        print(
            f"{scenario}, {days}-day pieces, {how or 'defaults'}: above the best known by",
            ", ".join(f"{run.cost / best - 1:.1e}" for run in runs),
            f"in up to {max(run.stats.evaluations for run in runs):,} evaluations",
            f"and {max(run.stats.seconds for run in runs):.0f} s",
            flush=True,
        )
