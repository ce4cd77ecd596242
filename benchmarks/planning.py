"""Time each planners' statement against the workaround that a user would make by hand.

python benchmarks/planning.py
python benchmarks/planning.py --only peak max_rate --repeats 9
"""

import argparse
import os
import statistics

from common import ONE_THREAD, machine, timed, verdict

os.environ.update(ONE_THREAD)  # before NumPy loads

import numpy as np
import pandas as pd

import transcribe as tr

TARGET = 1.5
#: The two statements are of one problem if their costs agree to this share.
SAME_COST = 1e-4
WEEKLY, WEEKS = tr.PiecewiseConstant(every=7), 15
KNOTS, TARIFF = np.array([0, 0.1, 0.2, 0.35, 0.5]), np.array([0, 0.01, 0.04, 0.1225, 0.25])
EFFECT = np.array([0, 0.2, 0.3, 0.4, 0.45])


def lines(u, values):
    """Those of a table on ``KNOTS``."""
    slopes = np.diff(values) / np.diff(KNOTS)
    return [b + slope * (u - a) for a, b, slope in zip(KNOTS, values, slopes, strict=False)]


def epidemic(p, effect, beds=0.1):
    """Add S, I and a limit on beds to a problem, and return those two and the new infections."""
    S, I = p.state("S", initial=0.99), p.state("I", initial=0.01)
    new = (1 - effect) * 0.5 * S * I
    p.dynamics(S=-new, I=new - 0.25 * I)
    if beds:
        p.subject_to(I <= beds)
    return S, I, new


def weekly(beds=0.1, grid=WEEKLY, priced=True, **control):
    """The README's epidemic; with its objective, if it is ``priced``."""
    p = tr.Problem(100)
    u = p.control("u", bounds=(0, 0.5), grid=grid, **control)
    if priced:
        p.minimize(p.integral(u**2))
    return p, u, *epidemic(p, u, beds)


def weekly_variables():
    """The same with a variable for each week, so that their differences can be written."""
    p = tr.Problem(100)
    levels = p.variable("levels", bounds=(0, 0.5), size=WEEKS, guess=0.01)
    u = levels @ p.signal("week", 7 * np.arange(WEEKS), np.eye(WEEKS), interpolation="step")
    epidemic(p, u)
    return p, u, levels[1:] - levels[:-1]


def peak(named):
    """By hand, a variable above the curve."""
    p, u, _, I, _ = weekly(None, priced=False)
    p.subject_to(p.integral(u) <= 10)
    p.minimize(highest := p.peak(I) if named else p.variable("highest"))
    if not named:
        p.subject_to(I <= highest)
    return p


def deadline(named):
    """By hand, a limit that steps down, since S only falls."""
    p, _, S, _, _ = weekly()
    p.subject_to(p.at(40, S) >= 0.5 if named else S >= tr.where(p.t <= 40, 0.5, 0.01))
    return p


def value_in_cost(named):
    """By hand, the integral of the rate up to that time."""
    p, u, S, _, new = weekly(priced=False)
    left = p.at(40, S) if named else 0.99 - p.integral(tr.where(p.t < 40, new, 0))
    p.minimize(p.integral(u**2) - 3 * left)
    return p


def window(named):
    """By hand, a limit that is loose outside it."""
    p, _, _, I, _ = weekly()
    if named:
        p.subject_to(I <= 0.05, during=(24, 45))
    else:
        p.subject_to(I <= tr.where((p.t >= 24) & (p.t <= 45), 0.05, 1))
    return p


def budget(named):
    """By hand, an integrand that is zero outside its window."""
    p, u, *_ = weekly()
    spent = p.integral(u, during=(0, 17)) if named else p.integral(tr.where(p.t < 17, u, 0))
    p.subject_to(spent <= 3)
    return p


def lifted_limit(named):
    """By hand, a large number."""
    p, _, _, I, _ = weekly()
    p.subject_to(I <= tr.where(p.t < 20, 0.06, np.inf if named else 1))
    return p


def max_rate(named):
    """By hand, the control is a state."""
    if named:
        return weekly(grid=tr.Free(), max_rate=0.03, initial=0)[0]
    p = tr.Problem(100)
    u = p.state("u", initial=0, bounds=(0, 0.5))
    p.dynamics(u=p.control("slope", bounds=(-0.03, 0.03)))
    epidemic(p, u)
    p.minimize(p.integral(u**2))
    return p


def max_step(named):
    """By hand, a variable for each week."""
    if named:
        return weekly(max_step=0.05)[0]
    p, u, changes = weekly_variables()
    p.subject_to(tr.between(-0.05, changes, 0.05))
    p.minimize(p.integral(u**2))
    return p


def variation(named):
    """By hand, a variable for each week."""
    p, u, changes, *_ = weekly(priced=False) if named else weekly_variables()
    p.minimize(p.integral(u**2) + (p.variation(u) if named else abs(changes).sum()))
    return p


def rate(named):
    """By hand, the rate is written out."""
    p, _, _, I, new = weekly()
    p.subject_to((p.rate(I) if named else new - 0.25 * I) <= 0.005)
    return p


def tariff(named, grid=WEEKLY):
    """By hand, a control above each line of the table."""
    p, u, *_ = weekly(grid=grid, priced=False)
    cost = np.interp(u, KNOTS, TARIFF) if named else p.control("cost", grid=grid)
    for line in [] if named else lines(u, TARIFF):
        p.subject_to(cost >= line)
    p.minimize(p.integral(cost))
    return p


def free_tariff(named):
    """The same for a free control."""
    return tariff(named, tr.Free())


def table_in_rates(named):
    """By hand, the least of the table's lines."""
    p = tr.Problem(100)
    u = p.control("u", bounds=(0, 0.5), grid=WEEKLY)
    epidemic(p, np.interp(u, KNOTS, EFFECT) if named else np.min(np.stack(lines(u, EFFECT))), 0.08)
    p.minimize(p.integral(u**2 + 0.1 * u))
    return p


def table_of_state(named):
    """By hand, the greatest of the table's lines."""
    p, u, _, I, _ = weekly(None, priced=False)
    harm = np.interp(I / 0.4, KNOTS, TARIFF) if named else np.max(np.stack(lines(I / 0.4, TARIFF)))
    p.minimize(p.integral(u**2 + 2 * harm))
    return p


def lockdown_dates(named):
    """By hand, the three phases run side by side, each on a clock of its own."""
    p = tr.Problem(100 if named else 1)
    start = p.variable("start", bounds=(0, 40), guess=10)
    length = p.variable("length", bounds=(1, 60), guess=30)
    p.minimize(length)
    if named:
        epidemic(p, tr.where((p.t >= start) & (p.t < start + length), 0.4, 0))
        return p
    S = p.state("S", initial=[0.99, None, None], size=3, guess=[0.99, 0.8, 0.5])
    I = p.state("I", initial=[0.01, None, None], size=3, guess=0.05)
    spans, new = np.stack([start, length, 100 - start - length]), np.array([0.5, 0.3, 0.5]) * S * I
    p.dynamics(S=-spans * new, I=spans * (new - 0.25 * I))
    for x in (S, I):
        p.subject_to(p.initial(x[1:]) == p.final(x[:-1]))
    p.subject_to(I <= 0.1)
    return p


def labels_and_dates(named):
    """By hand, plain arrays and days."""
    ages = ["0-19", "20-64", "65+"]
    contacts = np.array([[0.4, 0.2, 0.05], [0.1, 0.3, 0.05], [0.05, 0.2, 0.2]])
    seeds = pd.Series(0.01, ages) if named else np.full(3, 0.01)
    p = tr.Problem(("2021-01-04", "2021-04-14") if named else 100)
    S, I = p.state("S", initial=1 - seeds, size=3), p.state("I", initial=seeds, size=3)
    u = p.control("u", bounds=(0, 0.5), grid=WEEKLY)
    C = p.parameter("C", pd.DataFrame(contacts, ages, ages) if named else contacts)
    new = (1 - u) * S * (C @ I)
    p.dynamics(S=-new, I=new - 0.25 * I)
    p.subject_to(I["65+" if named else 2] <= 0.1)
    p.minimize(p.integral(u**2))
    return p


PAIRS = (
    *(peak, deadline, value_in_cost, window, budget, lifted_limit, max_rate, max_step, variation),
    *(rate, tariff, free_tariff, table_in_rates, table_of_state, lockdown_dates, labels_and_dates),
)


def compared(pair, repeats):
    """For the named statement and then the workaround: a solution, and the median seconds."""

    def once(named):
        return timed(lambda: tr.solve(pair(named), strict=False, time_limit=60))

    runs = zip(*([once(True), once(False)] for _ in range(repeats)), strict=True)
    return [(own[0][0], statistics.median(seconds for _, seconds in own)) for own in runs]


def main():
    """Print the table."""
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--only", nargs="+", choices=[pair.__name__ for pair in PAIRS])
    parser.add_argument("--repeats", type=int, default=5)
    arguments = parser.parse_args()
    tr.solve(weekly()[0])  # loads the solver
    print(f"Seconds to state and solve, median of {arguments.repeats}, on {machine()}\n")
    print("| problem | named | by hand | ratio | cost |\n|---|---|---|---|---|")
    ratios = []
    for pair in (each for each in PAIRS if each.__name__ in (arguments.only or [each.__name__])):
        (own, seconds), (other, by_hand) = compared(pair, arguments.repeats)
        same = abs(own.cost - other.cost) <= SAME_COST * abs(own.cost)
        notes = [f"{own.cost:.6g}"] + [f"{own.status}"] * (own.status != "optimal")
        notes += [f"by hand {other.status} at {other.cost:.6g}"] * (
            not same or other.status != "optimal"
        )
        ratios.append(seconds / by_hand if own.status == "optimal" else np.inf)
        row = (
            pair.__name__,
            f"{seconds:.2f}",
            f"{by_hand:.2f}",
            f"{ratios[-1]:.2f}",
            "; ".join(notes),
        )
        print("|", " | ".join(row), "|", flush=True)
    print()
    verdict("worst ratio", max(ratios), TARGET, at_least=False)


if __name__ == "__main__":
    main()
