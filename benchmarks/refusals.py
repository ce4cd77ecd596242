"""How soon each limit of docs/limits.md refuses, and how time and memory grow with each size.

Each case has a process of its own, under a cap on its address space. Times are the processor's.
"""

import argparse
import importlib
import multiprocessing
import resource
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from functools import partial, reduce
from pathlib import Path

import numpy as np
from common import HERE, machine, megabytes, verdict

sys.path.insert(0, str(HERE.parent / "tests"))

from oversized import REFUSED, decay, held, refusal

import transcribe as tr
from transcribe.epidemic import read_counts

#: A refusal may take so many seconds; and ten times the size may cost so many times as much.
SECONDS, GROWTH = 1, 20
#: The bytes that a process may add to its address space, for a refusal and for a size.
REFUSAL_ROOM, SIZE_ROOM = 1_000_000_000, 4_000_000_000
#: A process is stopped after so many seconds.
PATIENCE = 60
#: Fewer megabytes than this are the allocator's noise, and count as this many.
LEAST_MB = 5
#: A first run, of no more than this size, loads and compiles what all sizes need.
WARM_UP = 4
#: Imported beforehand, so that no case is timed for them.
MODULES = (
    *("pandas", "scipy.interpolate", "transcribe.solve", "transcribe.cli", "transcribe.problems"),
    *("transcribe.epidemic", "xarray", "h5netcdf"),
)


def solving(problem):
    """A call that solves a problem, and fails unless that gives a certified policy."""
    return lambda n, folder: lambda: tr.solve(problem(n))


def with_limits(add):
    """A problem of some size, whose limits are made by ``add(p, x, n)``."""

    def problem(n):
        add(p := decay(), p["x"], n)
        return p

    return problem


def with_rate(term):
    """A problem of some size, in whose rate ``term(p, x, n)`` is added."""
    return lambda n: decay(term=lambda p, x: term(p, x, n))


def draws(n):
    """So many values of the parameter."""
    return [{"k": k} for k in np.linspace(1, 2, n).tolist()]


def signal(p, x, n):
    """Data with n knots."""
    return p.signal("s", times := np.linspace(0, 10, n), np.sin(times))


def table(p, x, n):
    """A table of the state, with n knots."""
    return tr.interp(x, knots := np.linspace(-1, 2, n), np.sin(knots) / 4)


def delays(p, x, n):
    """The state at n earlier times."""
    return sum(p.delayed(x, by) for by in np.linspace(1, 2, n).tolist()) / (4 * n)


def windows(p, x, n):
    """A limit in n windows."""
    p.subject_to(x >= 0.02, during=[(10 * i / n, 10 * (i + 0.5) / n) for i in range(n)])


def constraints(p, x, n):
    """So many limits along the path."""
    for i in range(n):
        p.subject_to(x + p.t * i / n >= 0.01 * i / n)


def readings(p, x, n):
    """So many limits, each at one time."""
    for when in np.linspace(1, 9, n).tolist():
        p.subject_to(p.at(when, x) >= 0.02)


def states(n):
    """A chain of n states."""
    p = tr.Problem(10)
    x, u = p.state("x", initial=1, size=n), p.control("u", bounds=(-1, 1), grid=held(10))
    p.dynamics(x=np.concatenate([[u], x[:-1] / 2]) - x)
    p.minimize(p.integral(u**2 + (x**2).sum()))
    return p


def names(n, folder):
    """Stating and simulating n states, each declared by itself."""

    def call():
        p = tr.Problem(1)
        p.dynamics({(x := p.state(f"x{i}", initial=1)): -x for i in range(n)})
        tr.simulate(p)

    return call


def tiers(levels, pieces):
    """A control with levels."""
    p = tr.Problem(10)
    x = p.state("x", initial=1)
    u = p.control("u", levels=np.linspace(-1, 0, levels), grid=held(pieces))
    p.dynamics(x=u - x / 10)
    p.minimize(p.integral(u**2 + x**2))
    return p


def of_solution(use):
    """A call that does something with a simulated policy of n pieces, which is not timed."""

    def prepare(n, folder):
        times = np.linspace(0, 10, n + 1).tolist()
        rows = (f"{times[i]},{times[i + 1]},{np.sin(i)}\n" for i in range(n))
        (path := folder / "given.csv").write_text("t_start,t_end,u\n" + "".join(rows))
        return partial(use, tr.simulate(decay(), tr.Policy.read_csv(path)), folder / "file")

    return prepare


def stored(n, folder):
    """A sweep into a store, which is then opened."""
    store = folder / f"store{n}"
    return lambda: (tr.sweep(decay(grid=held(5)), draws(n), store=store, workers=1), tr.load(store))


def counts_in(lines, **options):
    """A call that reads counts from a file of some lines, which are made of the size."""

    def prepare(n, folder):
        (path := folder / "counts.csv").write_text("\n".join(lines(n)))
        return lambda: read_counts(path, "n", **options)

    return prepare


def by_region(days, regions, more=0):
    """A table with a row for each day and region, and some ``more`` columns."""
    yield "date,region,n" + "".join(f",c{i}" for i in range(more))
    for day in np.datetime64("2000-01-01") + np.arange(days):
        yield from (f"{day},r{i},{i % 7 + 9}{',1' * more}" for i in range(regions))


def by_date(days):
    """A table with a column for each day."""
    yield ",".join(["region", *map(str, np.datetime64("2000-01-01") + np.arange(days))])
    yield from (f"r{i}{',5' * days}" for i in range(50))


#: By name: the usual size, and a function of a size and a folder that gives the call to measure.
SIZES = {
    "pieces of a grid": (365, solving(lambda n: decay(grid=held(n)))),
    "free breaks": (
        4,
        solving(lambda n: decay(grid=tr.PiecewiseConstant(pieces=n, free_breaks=True))),
    ),
    "time constants in the horizon": (100, solving(decay)),
    "states in a vector": (50, solving(states)),
    "states, each by name, simulated": (100, names),
    "knots of a signal": (365, solving(with_rate(signal))),
    "knots of a table": (20, solving(with_rate(table))),
    "jumps": (52, solving(with_limits(lambda p, x, n: p.jump(np.linspace(1, 9, n), x=x + 1 / n)))),
    "delays": (2, solving(with_rate(delays))),
    "windows": (52, solving(with_limits(windows))),
    "constraints": (20, solving(with_limits(constraints))),
    "values at a time": (20, solving(with_limits(readings))),
    "terms in a sum": (
        300,
        solving(with_rate(lambda p, x, n: sum(tr.sin(x * i / n) for i in range(n)) / n)),
    ),
    "depth of a formula": (
        300,
        solving(with_rate(lambda p, x, n: reduce(lambda e, _: tr.sin(e), range(n), x))),
    ),
    "levels": (4, solving(lambda n: tiers(n, 26))),
    "pieces with levels": (26, solving(lambda n: tiers(4, n))),
    "draws of an ensemble": (20, solving(lambda n: tr.ensemble(decay(grid=held(10)), draws(n)))),
    "draws that are scored": (20, lambda n, _: lambda: tr.score(decay(), {"u": 0}, draws(n))),
    "cases of a stored sweep": (5, stored),
    "population": (
        200,
        lambda n, _: lambda: tr.solve(decay(), tr.Evolution(population=n, generations=50)),
    ),
    "generations": (
        100,
        lambda n, _: lambda: tr.solve(decay(), tr.Evolution("paper", generations=n)),
    ),
    "pieces, saved and loaded": (1000, of_solution(lambda s, path: (s.save(path), tr.load(path)))),
    "pieces, to CSV and back": (
        1000,
        of_solution(lambda s, path: (s.policy.to_csv(path), tr.Policy.read_csv(path))),
    ),
    "pieces, in a report": (1000, of_solution(lambda s, path: s.report(path))),
    "days of counts, read": (1000, counts_in(lambda n: by_region(n, 1))),
    "regions, to choose one": (200, counts_in(partial(by_region, 1000), where={"region": "r1"})),
    "regions, summed": (20, counts_in(partial(by_region, 1000), summed=True)),
    "other columns beside the counts": (300, counts_in(partial(by_region, 100, 1))),
    "columns, one for each date": (1000, counts_in(by_date, where={"region": "r1"})),
}


def seconds_of(call):
    """The processor's time for a call, in all threads."""
    started = time.process_time()
    call()
    return time.process_time() - started


def refused(name, folder):
    """The seconds until a case is refused as it should be."""
    return seconds_of(partial(refusal, name, REFUSED[name].prepared(folder)))


def grown(name, folder):
    """The seconds, and the megabytes that are added, at the usual size and at ten times that."""
    usual, prepare = SIZES[name]
    prepare(min(usual, WARM_UP), folder)()
    found, before = [], megabytes()
    for n in (usual, 10 * usual):
        call = prepare(n, folder)
        Path("/proc/self/clear_refs").write_text("5")  # the peak starts afresh
        found.append((seconds_of(call), max(megabytes() - before, LEAST_MB)))
    return found


def capped(measure, name, room):
    """A measurement, in this process once it is limited."""
    mapped = int(Path("/proc/self/statm").read_text().split()[0]) * resource.getpagesize()
    for kind, most in ((resource.RLIMIT_AS, mapped + room), (resource.RLIMIT_CPU, PATIENCE)):
        hard = resource.getrlimit(kind)[1]
        resource.setrlimit(kind, (most if hard == resource.RLIM_INFINITY else min(most, hard),) * 2)
    with tempfile.TemporaryDirectory() as folder:
        return measure(name, Path(folder))


def in_child(measure, name, room):
    """The same in a new process; or None, after saying why."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("fork")) as pool:
        if error := (job := pool.submit(capped, measure, name, room)).exception():
            print(f"| {name} | FAILED: {error!r:.200} |", flush=True)
            return None
        return job.result()


def refusals(chosen):
    """Print the time of each refusal, and return whether all were soon enough."""
    print("\n| past the limit on | seconds |\n|---|---|")
    times = []
    for name in chosen:
        if (seconds := in_child(refused, name, REFUSAL_ROOM)) is not None:
            print(f"| {name} | {seconds:.3f} |", flush=True)
        times.append(np.inf if seconds is None else seconds)
    verdict("The slowest refusal, in seconds", max(times), SECONDS, at_least=False)
    return max(times) <= SECONDS


def growth(chosen):
    """Print what ten times each size costs, and return whether all could be measured."""
    print("\n| size | usual | seconds | times | MB | times |\n|---|---|---|---|---|---|")
    ratios = []
    for name in chosen:
        if not (found := in_child(grown, name, SIZE_ROOM)):
            ratios.append(np.inf)
            continue
        (seconds, less), (longer, more) = found
        cells = f"{seconds:.2g}, {longer:.2g} | {longer / seconds:.1f} | {less:.0f}, {more:.0f}"
        print(f"| {name} | {SIZES[name][0]} | {cells} | {more / less:.1f} |", flush=True)
        ratios += [longer / seconds, more / less]
    verdict("The worst growth", max(ratios), GROWTH, at_least=False)
    return max(ratios) < np.inf


def main():
    """Measure both, and fail if a refusal is late or a case breaks down."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", default=[""], help="parts of the cases' names")
    parser.add_argument("--part", choices=["refusals", "growth"], help="by default, both")
    asked, good = parser.parse_args(), True
    for module in MODULES:
        importlib.import_module(module)
    print(machine())
    for part, every in ((refusals, REFUSED), (growth, SIZES)):
        chosen = [name for name in every if any(text in name for text in asked.only)]
        if chosen and asked.part in (None, part.__name__):
            good &= part(chosen)
    sys.exit(not good)


if __name__ == "__main__":
    main()
