"""Solve generated problems with known optima; count the false statements and the share solved.

python benchmarks/generated.py --count 2000 --workers 2
python benchmarks/generated.py --only 17 42 --changes time_shift
python benchmarks/generated.py --families tiers state_delay
"""

import argparse
import collections
import contextlib
import itertools
import multiprocessing
import os
import secrets
import sys
import time
import traceback
from dataclasses import dataclass, replace
from multiprocessing.connection import wait

from common import HERE, ONE_THREAD, machine, verdict

os.environ.update(ONE_THREAD)  # before NumPy loads
sys.path.insert(0, str(HERE.parent / "tests"))  # ahead of this script, which has the same name

from generated import CHANGES, FAMILIES, draw, trial

TARGET = 98  # per cent solved
#: A worker has hung if it takes twice the time limit and this many seconds more.
GRACE = 30
PROGRESS = 25  # draws between lines


@dataclass(frozen=True)
class Row:
    """The outcome of one seed."""

    seed: int
    family: str
    changes: tuple = ()
    status: str = ""
    message: str = ""
    seconds: float = 0.0
    overhead: float = 0.0  # the seconds for drawing and judging
    false: tuple = ()
    solved: bool = False

    def __str__(self):
        head = f"seed {self.seed} {self.family} [{', '.join(self.changes)}]"
        last = self.message.strip().splitlines()[-1 if self.status in ("crash", "error") else 0 :]
        said = f"{head}: {self.status}, {self.seconds:.1f} s: {' '.join(last[:2])[:240]}"
        return "\n    FALSE ".join([said, *self.false])


def blank(seed):
    """What is known of a seed without drawing it."""
    return Row(seed, FAMILIES[seed % len(FAMILIES)].__name__)


def serve(pipe, time_limit, changes):
    """Answer each seed with its changes, in case the solve never ends, then with its outcome."""
    with contextlib.suppress(EOFError, KeyboardInterrupt):
        while True:
            row, started = blank(pipe.recv()), time.perf_counter()
            try:
                drawn = draw(row.seed, changes)
                pipe.send(row := replace(row, changes=drawn.changes))
                done = trial(drawn, time_limit)
            except Exception:  # of the generator or the judge; the solver's is a "crash"
                pipe.send(replace(row, status="error", message=traceback.format_exc()))
                continue
            unjudged = f"NOT JUDGED: {done.verdict.unjudged}. " * bool(done.verdict.unjudged)
            row = replace(row, status=done.status, message=unjudged + done.message)
            overhead = time.perf_counter() - started - done.seconds
            row = replace(row, seconds=done.seconds, overhead=overhead)
            pipe.send(replace(row, false=done.verdict.false, solved=done.verdict.solved))


class Worker:
    """A process that takes one seed at a time, and is replaced if it hangs or dies."""

    def __init__(self, time_limit, changes):
        self.options, self.patience = (time_limit, changes), 2 * time_limit + GRACE
        self.process = self.pipe = self.row = self.started = None

    def give(self, seed):
        """Start on a seed."""
        if self.process is None or not self.process.is_alive():
            context = multiprocessing.get_context("spawn")
            self.pipe, theirs = context.Pipe()
            self.process = context.Process(target=serve, args=(theirs, *self.options))
            self.process.start()
            theirs.close()
        self.row, self.started = blank(seed), time.monotonic()
        with contextlib.suppress(OSError):  # a death is noticed by ``collect``
            self.pipe.send(seed)

    def collect(self):
        """The outcome of its seed, if there is one yet."""
        seconds = time.monotonic() - self.started
        try:
            while not self.row.status and self.pipe.poll():
                self.row = self.pipe.recv()
        except (EOFError, OSError):
            self.stop()
            message = f"The worker ended with code {self.process.exitcode}."
            self.row = replace(self.row, status="died", message=message, seconds=seconds)
        if not self.row.status and seconds > self.patience:
            self.stop()
            self.row = replace(self.row, status="hung", message="Stopped.", seconds=seconds)
        return self.row if self.row.status else None

    def stop(self):
        """End the process."""
        if self.process is not None:
            self.process.kill()
            self.process.join()


def outcomes(seeds, count, time_limit, changes):
    """A row for each seed, as they finish."""
    waiting = collections.deque(seeds)
    workers = [Worker(time_limit, changes) for _ in range(count)]
    idle, busy = list(workers), []
    try:
        while waiting or busy:
            while waiting and idle:
                busy.append(idle.pop())
                busy[-1].give(waiting.popleft())
            wait([worker.pipe for worker in busy], timeout=1)
            for worker in list(busy):
                if row := worker.collect():
                    busy.remove(worker)
                    idle.append(worker)
                    yield row
    finally:
        for worker in workers:
            worker.stop()


def summarise(rows):
    """Print the table by family, and the two figures."""
    print("\n| family | draws | with a false statement | solved | mean seconds |")
    print("|---|---|---|---|---|")
    groups = {f.__name__: [row for row in rows if row.family == f.__name__] for f in FAMILIES}
    for name, group in (groups | {"all": rows}).items():
        if count := len(group):
            false, solved = sum(bool(r.false) for r in group), sum(r.solved for r in group)
            seconds = sum(row.seconds for row in group) / count
            print(f"| {name} | {count} | {false} | {100 * solved / count:.1f} % | {seconds:.2f} |")
    statuses = collections.Counter(row.status for row in rows).most_common()
    print("\nstatuses:", ", ".join(f"{status} {count}" for status, count in statuses))
    print(f"drawing and judging: {sum(row.overhead for row in rows) / len(rows):.2f} s each")
    verdict("false statements", sum(len(row.false) for row in rows), 0, at_least=False)
    verdict("per cent solved", 100 * sum(row.solved for row in rows) / len(rows), TARGET)


def explain(seed, time_limit, changes):
    """Solve one seed in this process, where a debugger can reach it, and print everything."""
    drawn = draw(seed, changes)
    truth = drawn.truth
    print(f"{drawn}\n{' '.join(FAMILIES[seed % len(FAMILIES)].__doc__.split())}\n{drawn.frame}")
    print(f"In natural units: horizon {drawn.spec.horizon:.8g}, stake {truth.stake:.8g}")
    for name in ("prices", "sensitivities", "relaxations"):
        print(f"  {name}:", {key: float(value) for key, value in getattr(truth, name).items()})
    if truth.feasible:
        print(f"Optimum: {truth.cost:.10g}; as stated, {drawn.frame.stated_cost(truth.cost):.15g}")
    done = trial(drawn, time_limit)
    print(done.message if done.solution is None else done.solution)
    print(
        f"{done.status}, {done.seconds:.1f} s: {'solved' if done.verdict.solved else 'NOT solved'}"
    )
    print(*(f"FALSE {line}" for line in done.verdict.false), done.verdict.unjudged, sep="\n")
    return done.verdict.solved


def main():
    """Exit with 1 if a statement is false or too few are solved."""
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--count", type=int, default=200)
    parser.add_argument("--seed", type=int, help="the first seed; fresh if left out")
    parser.add_argument("--workers", type=int, default=1)
    parser.add_argument("--time-limit", type=float, default=30, help="seconds for each solve")
    parser.add_argument("--only", type=int, nargs="+", metavar="SEED", help="re-run these in full")
    parser.add_argument(
        "--changes",
        nargs="*",
        choices=[change.__name__ for change in CHANGES],
        help="make just these changes, or none, in place of each seed's own",
    )
    parser.add_argument(
        "--families",
        nargs="+",
        choices=[family.__name__ for family in FAMILIES],
        metavar="NAME",
        help="skip the seeds of all other families",
    )
    args = parser.parse_args()
    if min(args.count, args.workers, args.time_limit) <= 0:
        parser.error("--count, --workers and --time-limit must be positive")
    if min([args.seed or 0, *(args.only or [])]) < 0:
        parser.error("a seed cannot be negative")
    if args.only:
        solved = [explain(seed, args.time_limit, args.changes) for seed in args.only]
        return int(not all(solved))
    first = secrets.randbelow(10**9) if args.seed is None else args.seed
    print(f"--seed {first} --count {args.count}, on {machine()}", flush=True)
    wanted = (
        s for s in itertools.count(first) if not args.families or blank(s).family in args.families
    )
    seeds, rows, started = itertools.islice(wanted, args.count), [], time.monotonic()
    with contextlib.suppress(KeyboardInterrupt):  # the table of those so far is still of use
        for row in outcomes(seeds, args.workers, args.time_limit, args.changes):
            rows.append(row)
            if not row.solved:
                print(row, flush=True)
            if len(rows) % PROGRESS == 0:
                false, solved = sum(bool(r.false) for r in rows), sum(r.solved for r in rows)
                progress = f"{len(rows)} of {args.count}: {solved} solved, {false} false"
                print(f"... {progress}, {time.monotonic() - started:.0f} s", flush=True)
    if rows:
        summarise(rows)
    enough = 100 * sum(row.solved for row in rows) >= TARGET * args.count
    return int(not enough or any(row.false for row in rows))


if __name__ == "__main__":
    sys.exit(main())
