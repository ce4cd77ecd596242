"""Switch each strategy of the search off in turn, and list the problems that then fare worse.

python benchmarks/strategies.py --workers 2
"""

import argparse
import multiprocessing
import os
import sys
from dataclasses import dataclass, replace
from functools import cache, partial

from common import HERE, ONE_THREAD, machine, verdict

os.environ.update(ONE_THREAD)  # before NumPy loads
sys.path.insert(0, str(HERE.parent / "tests"))

import nonconvex
import outbreaks
import references
from generated import draw
from hard import HARD
from literature import LITERATURE

import transcribe as tr
from transcribe.problems import _lockdown, _vaccination, lockdown, vaccination
from transcribe.problems.classics import CLASSICS
from transcribe.search import portfolio
from transcribe.search.strategies import STRATEGIES

#: A cost is worse by this share; the benchmarks' optima are known to about that.
DEARER = 1e-4
#: A solve is slower by this factor on its iterations, and by this many more.
SLOWER, MORE = 2, 100
RANKS = {"optimal": 0, "infeasible": 0, "feasible": 1}
HARMS = ("unsolved", "dearer", "slower")


@dataclass(frozen=True)
class Result:
    """A solve, with its cost as one to minimise."""

    status: str
    cost: float
    iterations: int
    tried: tuple

    def harm(self, full):
        """How this is worse than the result of the ``full`` search, if it is."""
        rank, before = RANKS.get(self.status, 2), RANKS.get(full.status, 2)
        if rank != before or before == 2:
            return "unsolved" if rank > before else None
        if full.status != "infeasible" and abs(self.cost - full.cost) > DEARER * abs(full.cost):
            return "dearer" if self.cost > full.cost else None
        return "slower" if self.iterations > SLOWER * full.iterations + MORE else None


@cache
def corpus(count, each):
    """By name, a function that gives a problem and the options to solve it with."""

    def plain(build, *arguments, **options):
        return lambda: (build(*arguments), options)

    def run(reference):
        problem, grid = references.posed(reference)
        return problem, {"grid": grid}

    found = {name: plain(classic.build) for name, classic in CLASSICS.items()}
    found |= {name: plain(build) for name, (build, _, _) in LITERATURE.items()}
    # No strategy solves the trailers, so each run of them would only use up its time limit.
    found |= {name: plain(hard[0]) for name, hard in HARD.items() if name != "two_trailers"}
    found |= {
        f"recorded {i}": plain(outbreaks.outbreak, c) for i, c in enumerate(outbreaks.RECORDED)
    }
    breaks = tr.PiecewiseConstant(pieces=5, free_breaks=True, min_length=14)
    for build, module in ((vaccination, _vaccination), (lockdown, _lockdown)):
        model = build.__name__
        continuous = (name for name in module.SCENARIOS if name != "tiers")
        found |= {f"{model} {name}": plain(build, name) for name in continuous}
        found[f"{model} with free breaks"] = plain(build, grid=breaks)
        found |= {f"{model} run {r['id']}": partial(run, r) for r in references.runs(model)}
    half_days = tr.PiecewiseConstant(every=0.5)
    large = {"method": "collocation", "grid": half_days, "time_limit": 600}
    found["lockdown in half days"] = plain(lockdown, **large)
    for family in nonconvex.FAMILIES:
        found |= {
            f"{family.__name__} {i}": partial(nonconvex.drawn, family, i) for i in range(each)
        }
    return found | {f"generated {i}": plain(lambda i: draw(i).problem, i) for i in range(count)}


def without(name):
    """The table, with one strategy off."""

    def off(row):
        # The conditions of the rows after it look at its answer, so only that is withheld.
        def first_start(search, iterations):
            search.answers += row.run(search, iterations)
            return ()

        # It stands in for the first answer, which must then be used after all.
        def damped_start(search, _):
            return [search.first_answer]

        stand_ins = {run.__name__: run for run in (first_start, damped_start)}
        return replace(row, run=stand_ins[name]) if name in stand_ins else None

    rows = (off(row) if row.run.__name__ == name else row for row in STRATEGIES)
    return tuple(filter(None, rows))


def solved(args, off, name):
    """The result for a problem's name, with a strategy off or with None."""
    portfolio.STRATEGIES = without(off)
    problem, options = corpus(args.generated, args.nonconvex)[name]()
    found = tr.solve(problem, strict=False, **{"time_limit": args.time_limit} | options)
    cost = found.cost * (-1 if found._details.maximized else 1)
    tried = tuple(each.strategy for each in found.stats.tried)
    return name, Result(found.status, cost, found.stats.iterations, tried)


def results(pool, args, names, off):
    """The result for each name, with a line of progress now and then."""
    found, what = {}, f"without {off}" if off else "the full search"
    for name, result in pool.imap_unordered(partial(solved, args, off), names):
        found[name] = result
        if len(found) % 100 == 0:
            print(f"... {what}: {len(found)} of {len(names)}", file=sys.stderr, flush=True)
    return {name: found[name] for name in names}


def needed(pool, args, full, off):
    """Print a strategy's row, and tell whether some problem fares worse without it."""
    # A solve is repeatable, so a strategy that did not run can make no difference.
    ran = [name for name, result in full.items() if off in result.tried]
    reduced = results(pool, args, ran[: args.most], off)
    harmed = [[n for n, r in reduced.items() if r.harm(full[n]) == harm] for harm in HARMS]
    better = sum(full[name].harm(result) in HARMS[:2] for name, result in reduced.items())
    examples = ", ".join(name for group in harmed for name in group[:3])
    counts = " | ".join(str(len(group)) for group in harmed)
    print(f"| `{off}` | {len(reduced)} | {counts} | {better} | {examples} |", flush=True)
    return any(harmed)


def main():
    """Exit with 1 if no problem needs some strategy."""
    known = [row.run.__name__ for row in STRATEGIES]
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--generated", type=int, default=810, help="problems with known optima")
    parser.add_argument("--nonconvex", type=int, default=24, help="problems of each other family")
    parser.add_argument("--most", type=int, default=150, help="problems for each strategy")
    parser.add_argument("--only", nargs="+", choices=known, default=known, metavar="STRATEGY")
    parser.add_argument("--workers", type=int, default=1)
    parser.add_argument("--time-limit", type=float, default=30, help="seconds for each solve")
    args = parser.parse_args()
    names = list(corpus(args.generated, args.nonconvex))
    print(f"{len(names)} problems, on {machine()}", flush=True)
    with multiprocessing.get_context("spawn").Pool(args.workers) as pool:
        full = results(pool, args, names, None)
        print("\n| without | problems | unsolved | dearer | slower | better | for example |")
        print("|---|---|---|---|---|---|---|", flush=True)
        idle = sum(not needed(pool, args, full, off) for off in args.only)
    verdict("\nstrategies that no problem needs", idle, 0, at_least=False)
    return int(idle > 0)


if __name__ == "__main__":
    sys.exit(main())
