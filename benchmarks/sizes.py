"""How time and memory grow with the number of states, in four families of problems.

Each solve has a process of its own and default settings. Its time is that of stating, solving and
certifying. All numbers in the problems are generated; none is data.
"""

import argparse
import importlib
import json
import math
import statistics
import sys
from itertools import pairwise
from pathlib import Path

import numpy as np
from common import HERE, fresh, machine, megabytes, timed, verdict

#: By family: its sizes, each about twice the last; and the most that a doubling may cost.
FAMILIES = {
    "ages": ((5, 10, 20, 40, 80), 4.5),
    "regions": ((13, 27, 54, 107), 4.5),
    "heat": ((25, 50, 100, 200), None),
    "draws": ((12, 25, 50, 100), 2.3),
}
#: The sizes at which two checkouts are compared.
COMPARED = {"ages": 16, "regions": 50, "draws": 20}
MOST_SECONDS, MOST_MEGABYTES = 300, 4000
COLUMNS = "{states:8}  {status:11}{cost:15.8g}{seconds:9.2f}{megabytes:7.0f}"


def ages(tr, n):
    """Nine states in each of n age groups, all in contact with each other."""
    return tr.problems.vaccination_by_age(groups=n)


def regions(tr, n):
    """Five states in each of n regions, each tied to its nearest three."""
    return sys.modules["transcribe.problems._regions"].regions(regions=n)


def heat(tr, n):
    """Warm a rod of n cells from one end to a uniform 1, and never above 1.2. Stiff and banded."""
    p = tr.Problem(2, f"rod of {n} cells")
    x = p.state("x", initial=np.zeros(n), size=n)
    u = p.control("u", bounds=(0, 3), grid=tr.PiecewiseConstant(pieces=40))
    flow = n**2 * (np.eye(n, k=1) + np.eye(n, k=-1) - 2 * np.eye(n))
    flow[0, 0] = flow[-1, -1] = -(n**2)
    p.dynamics(x=flow @ x + np.eye(n)[0] * n * 5 * (u - x[0]))
    p.subject_to(x <= 1.2, name="melting")
    p.minimize(p.integral(((x - 1) ** 2).sum() / n + 1e-3 * u**2))
    return p


def draws(tr, n):
    """One policy for the lockdown model that keeps the bed limit in each of n draws."""
    p = tr.problems.lockdown()
    usual = tr.simulate(p, {"u_L": 0, "u_V": 0}).values["beta_S"]
    spread = np.random.default_rng(0).uniform(0.97, 1.0, n)
    return tr.ensemble(p, [{"beta_S": usual * each} for each in spread])


def solved(family, n, source):
    """One solve in this process, by the package in the folder ``source``. Imports are not timed."""
    sys.path.insert(0, source)
    import llvmlite.binding  # noqa: F401

    import transcribe as tr
    from transcribe.model.freeze import freeze

    if not Path(tr.__file__).is_relative_to(source):
        raise SystemExit(f"{source} holds no package transcribe")
    # A checkout that has no regions is given this one's.
    tr.problems.__path__.append(str(HERE.parent / "problems"))
    importlib.import_module("transcribe.problems._regions")
    solve, _ = tr.solve, tr.ensemble

    def run():
        problem = globals()[family](tr, int(n))
        return problem, solve(problem, strict=False)

    (problem, solution), seconds = timed(run)
    return {
        "states": freeze(problem).counts[0],
        "status": str(solution.status),
        "cost": solution.cost,
        "seconds": seconds,
        "megabytes": megabytes() or math.nan,
    }


def measured(family, jobs, repeats):
    """A row for each size and source. They take turns, since the machine's speed drifts."""
    runs, rows = {job: [] for job in jobs}, {}
    for turn in range(repeats):
        for (n, source), own in runs.items():
            if not own or "failure" not in own[-1]:
                own.append(fresh("sizes.py", "solved", family, n, source, timeout=2 * MOST_SECONDS))
            if turn == repeats - 1:
                rows[n, source] = row = median(own)
                text = row.get("failure") or COLUMNS.format(**row)
                print(f"{family:8}{n:5}{text}", "" if source == HERE.parent else source, flush=True)
    return rows


def median(runs):
    """The median time and memory of some solves, with the worst of their statuses."""
    if "failure" in runs[-1]:
        return runs[-1]
    row = next((run for run in runs if run["status"] != "optimal"), runs[0])
    return row | {key: statistics.median(r[key] for r in runs) for key in ("seconds", "megabytes")}


def optimal(row):
    """Whether a solve ended well, so that its time means something."""
    return row.get("status") == "optimal"


def judge(family, rows):
    """Print a family's verdicts, from its rows by size."""
    sizes, most = FAMILIES[family]
    if (largest := rows.get(sizes[-1])) is None:
        print(f"{family} {sizes[-1]}: not run")
    elif optimal(largest):
        verdict(f"{family} {sizes[-1]}, seconds", largest["seconds"], MOST_SECONDS, False)
        gigabytes = largest["megabytes"] / 1e3
        verdict(f"{family} {sizes[-1]}, GB", gigabytes, MOST_MEGABYTES / 1e3, False)
    else:
        found = largest.get("failure") or largest["status"]
        print(f"{family} {sizes[-1]}: {found} (target: optimal; MISSED)")
    for small, large in pairwise(n for n in sizes if most and n in rows):
        what = f"{family} {large} over {small}, time for a doubling"
        if optimal(rows[small]) and optimal(rows[large]):
            ratio = rows[large]["seconds"] / rows[small]["seconds"]
            verdict(what, ratio ** (1 / math.log2(large / small)), most, False)
        else:
            print(f"{what}: not both optimal (target: at most {most:g}; MISSED)")


def compare(results, others):
    """Print how this checkout stands beside another."""
    for family, other in others.items():
        own, what = results[family][COMPARED[family]], f"{family} {COMPARED[family]}"
        if optimal(own) and optimal(other):
            speed, cost = other["seconds"] / own["seconds"], own["cost"] / other["cost"] - 1
            print(f"{what}: {speed:.3g} times as fast here; the cost differs by {cost:+.1e} of it")
        else:
            print(f"{what}: not optimal in both")


def plot(results, path):
    """Time and memory against the number of states. A cross is a solve that was not optimal."""
    from matplotlib.figure import Figure
    from matplotlib.ticker import LogLocator, NullFormatter

    figure = Figure(figsize=(9, 3.8), layout="constrained")
    labels = {"seconds": "seconds to state, solve and certify", "megabytes": "peak memory (MB)"}
    for axes, (key, label) in zip(figure.subplots(1, 2), labels.items(), strict=True):
        for family, by_size in results.items():
            rows = [row for row in by_size.values() if "failure" not in row]
            x, y = (np.array([row[name] for row in rows]) for name in ("states", key))
            good = np.array([optimal(row) for row in rows], bool)
            color = f"C{list(FAMILIES).index(family)}"
            axes.plot(x[good], y[good], "o-", color=color, label=family)
            axes.plot(x[~good], y[~good], "x", color=color)
        axes.set(xscale="log", yscale="log", xlabel="states", ylabel=label)
        for axis in (axes.xaxis, axes.yaxis):
            axis.set_major_locator(LogLocator(subs=(1, 2, 5)))
            axis.set_major_formatter("{x:g}")
            axis.set_minor_formatter(NullFormatter())
        axes.grid(alpha=0.3)
    figure.axes[0].legend()
    figure.savefig(path, dpi=130)


def main():
    """Print the table as it goes, then the verdicts."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=FAMILIES, default=list(FAMILIES))
    parser.add_argument("--most", type=int, default=math.inf, help="the largest size to run")
    parser.add_argument("--repeats", type=int, default=1, help="take the median of this many")
    parser.add_argument("--out", type=Path, default=Path("out/sizes"), help="for the figure")
    parser.add_argument("--source", type=Path, help="another checkout to time, as a PYTHONPATH")
    options = parser.parse_args()
    if options.repeats < 1:
        parser.error("--repeats must be at least 1")
    if options.source and not (options.source / "transcribe" / "__init__.py").exists():
        parser.error(f"{options.source} holds no package transcribe")
    options.out.mkdir(parents=True, exist_ok=True)
    print(machine())
    print(f"{'family':8}{'size':>5}{'states':>8}  {'status':11}{'cost':>15}{'seconds':>9}{'MB':>7}")
    results, others = {}, {}
    for family in options.only:
        sizes = sorted({*FAMILIES[family][0], COMPARED.get(family, math.inf)} - {math.inf})
        jobs = [(n, HERE.parent) for n in sizes if n <= options.most]
        other = options.source and (COMPARED.get(family), options.source.resolve())
        compared = [other] if other and (other[0], HERE.parent) in jobs else []
        rows = measured(family, sorted(jobs + compared), options.repeats)
        results[family] = {n: rows[n, source] for n, source in jobs}
        if compared:
            others[family] = rows[other]
    print()
    for family, rows in results.items():
        judge(family, rows)
    compare(results, others)
    saved = {"machine": machine(), "results": results, "source": others}
    (options.out / "sizes.json").write_text(json.dumps(saved, indent=1))
    if any("failure" not in row for rows in results.values() for row in rows.values()):
        plot(results, options.out / "sizes.png")
        print(f"\nSaved {options.out / 'sizes.png'}")


if __name__ == "__main__":
    print(json.dumps(solved(*sys.argv[2:]))) if sys.argv[1:2] == ["solved"] else main()
