"""Time tiers against their relaxed problem and evolution, and delays against their absence.

python benchmarks/systems.py
python benchmarks/systems.py --only delays --repeats 9
"""

import argparse
import os
import statistics

from common import ONE_THREAD, machine, timed, verdict

os.environ.update(ONE_THREAD)  # before NumPy loads

import transcribe as tr

#: The most that tiers may take against the relaxed solve, and a delay against none.
TIERS, DELAYS = 10, 3
#: Evolution is given this many times as long as the search for tiers took.
LONGER = 10
#: The generations that show its speed.
TRIAL = 100
LEVELS, WEEKLY = [0, 0.2, 0.4, 0.65], tr.PiecewiseConstant(every=7)


def year(relaxed, beta=0.4, beds=500, power=2, **rules):
    """A year of weekly tiers under a limit on beds."""
    p = tr.Problem(364)
    starts = {"S": 998_000, "E": 1200, "I": 800, "H": 20}
    S, E, I, H = (p.state(name, initial=value) for name, value in starts.items())
    kept = {key: rules[key] for key in rules.keys() & {"max_step", "initial"}}
    given = {"bounds": (LEVELS[0], LEVELS[-1]), **kept} if relaxed else {"levels": LEVELS, **rules}
    u = p.control("u", grid=WEEKLY, **given)
    new = (1 - u) * beta * S * I / 1e6
    p.dynamics(S=-new, E=new - E / 4, I=E / 4 - I / 6, H=0.02 * I / 6 - H / 10)
    p.subject_to(H <= beds, name="beds")
    p.minimize(p.integral(u**power + H / 20_000))
    return p


YEARS = {
    "four tiers": {},
    "fewer beds, a slower disease": {"beta": 0.33, "beds": 300},
    "a dwell of 3 weeks": {"min_dwell": 21},
    "at most 6 changes": {"max_changes": 6, "initial": 0},
    "one tier at a time": {"max_step": 0.25, "initial": 0},
    "a cost linear in the tier": {"power": 1},
}


def after(p, expression, by, history=None):
    """An expression, delayed unless that is by nothing."""
    return p.delayed(expression, by, history) if by else expression


def immunity(by):
    """Weekly doses, which protect 14 days later."""
    p = tr.Problem(140)
    S, W, F = p.state("S", initial=0.995), p.state("W", initial=0), p.state("F", initial=0)
    E, I = p.state("E", initial=0.003), p.state("I", initial=0.002)
    v, force = p.control("v", bounds=(0, 0.02), grid=WEEKLY), 0.35 * I
    protected = tr.exp(after(p, F, 14 * by) - F) * after(p, v * S, 14 * by, 0)
    p.dynamics(S=-force * S - v * S, W=v * S - force * W - protected, F=force)
    p.dynamics(E=force * (S + W) - E / 4, I=E / 4 - I / 6)
    p.minimize(p.integral(force * (S + W) + 30 * v**2))
    return p


def outbreak(grid, latency=0.0, response=0.0):
    """An epidemic under a limit, with a latent period and a time for measures to act."""
    p = tr.Problem(140)
    S, I = p.state("S", initial=0.995), p.state("I", initial=0.005)
    u = p.control("u", bounds=(0, 0.8), grid=grid)
    new = (1 - after(p, u, response, 0)) * 0.3 * S * I
    p.dynamics(S=-new, I=after(p, new, latency, 0.0006) - I / 8)
    p.subject_to(I <= 0.05, name="beds")
    p.minimize(p.integral(u**2 + I))
    return p


def latency(by):
    """Weekly measures, and 3.4 days from infection to infectiousness."""
    return outbreak(WEEKLY, latency=3.4 * by)


def short_latency(by):
    """The same with a delay of two hours, far below a step."""
    return outbreak(WEEKLY, latency=by / 12)


def response(by):
    """A free control that takes 5.3 days to act."""
    return outbreak(tr.Free(), response=5.3 * by)


def regulator(by):
    """A free control of a state that feeds back after a while."""
    p = tr.Problem(5)
    x, u = p.state("x", initial=1), p.control("u")
    p.dynamics(x=-x + 1.5 * after(p, x, 0.7 * by) + u)
    p.minimize(p.integral(x**2 + u**2))
    return p


DELAYED = immunity, latency, short_latency, response, regulator


def medians(makers, repeats):
    """For each of some functions that make a problem: a solution, and the median seconds."""

    def once(make):
        return timed(lambda: tr.solve(make(), strict=False, time_limit=120))

    runs = zip(*([once(make) for make in makers] for _ in range(repeats)), strict=True)
    return [(own[0][0], statistics.median(seconds for _, seconds in own)) for own in runs]


def evolved(problem, seconds):
    """The least cost that evolution alone certifies in some time, by one seed after another.

    Each run plans for the generations that fit, so that its allowance for violations closes.
    """
    trial = tr.solve(problem, tr.Evolution(generations=TRIAL, polish=False), strict=False)
    best, seed, each = float("inf"), 0, trial.stats.seconds / TRIAL
    while seconds > TRIAL * each:
        how = tr.Evolution(seed=seed, generations=int(seconds / each), polish=False)
        found, taken = timed(
            lambda h=how, s=seconds: tr.solve(problem, h, strict=False, time_limit=s)
        )
        best = min(best, found.cost) if found.certificate.ok else best
        seconds, seed = seconds - taken, seed + 1
    return best


def tiers(repeats):
    """Print the first table."""
    print("| a year of weekly tiers | relaxed | tiers | ratio | bound | cost | evolution |")
    print("|---" * 7 + "|")
    ratios, leads = [], []
    for name, given in YEARS.items():
        makers = [lambda own=own, given=given: year(own, **given) for own in (True, False)]
        (_, relaxed), (found, seconds) = medians(makers, repeats)
        other = evolved(year(False, **given), LONGER * seconds)
        ratios.append(seconds / relaxed if found.certificate.ok else float("inf"))
        leads.append(found.cost / other)
        times = f"{relaxed:.2f} | {seconds:.2f} | {ratios[-1]:.1f}"
        print(
            f"| {name} | {times} | {found.bound:.4f} | {found.cost:.4f} | {other:.4f} |", flush=True
        )
    print()
    verdict("worst ratio of times", max(ratios), TIERS, at_least=False)
    verdict("worst ratio of costs to evolution's", round(max(leads), 6), 1, at_least=False)


def delays(repeats):
    """Print the second table."""
    print("| problem | no delay | delay | ratio | status |\n|---|---|---|---|---|")
    ratios = []
    for make in DELAYED:
        (_, plain), (found, seconds) = medians([lambda m=make, k=k: m(k) for k in (0, 1)], repeats)
        ratios.append(seconds / plain if found.status == "optimal" else float("inf"))
        row = make.__name__, f"{plain:.2f}", f"{seconds:.2f}", f"{ratios[-1]:.1f}", found.status
        print("|", " | ".join(row), "|", flush=True)
    print()
    verdict("worst ratio of times", max(ratios), DELAYS, at_least=False)


def main():
    """Print the tables."""
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--only", choices=["tiers", "delays"])
    parser.add_argument("--repeats", type=int, default=5)
    arguments = parser.parse_args()
    tr.solve(regulator(0))  # loads the solver
    print(f"Seconds to state and solve, median of {arguments.repeats}, on {machine()}")
    for table in (each for each in (tiers, delays) if arguments.only in (None, each.__name__)):
        print()
        table(arguments.repeats)


if __name__ == "__main__":
    main()
