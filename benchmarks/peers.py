"""The time that each package takes to reach a true error of 1e-5.

    python benchmarks/peers.py [--peers opti,rockit] [--problems daily,beam] [--out DIR]

Peers are installed from PyPI, each in an environment of its own. Each climbs a ladder of meshes
until its policy, simulated by ``transcribe.simulate``, is accurate. The error is the larger of the
relative distance from the best cost and the worst relative violation. A polynomial control counts
by the better of two readings: cut off at its bounds, or as steps. Imports are not timed.
"""

import argparse
import json
import subprocess
import sys
import venv
from pathlib import Path

import numpy as np
import pandas as pd
from common import HERE, fresh, machine, verdict
from runners import problem
from scipy.interpolate import BarycentricInterpolator
from specs import SPECS

import transcribe as tr
from transcribe.model.piecewise import Piecewise, locate, subdivided

GOAL = 1e-5
#: The least that a peer should take, as a multiple of our time, where that is not 1.
TARGETS = {
    ("vaccination, daily", "opti"): 10,
    ("vaccination, daily", "rockit"): 30,
    ("16 age groups", "opti"): 5,
}
#: A ratio within this factor of its target, either way, could be noise, so it gets so many pairs.
CLOSE, CLOSE_PAIRS = 1.4, 21
PACKAGES = {
    "opti": "",
    "rockit": "rockit-meco",
    "yapss": "yapss",
    "maptor": "maptor",
    "gekko": "gekko",
}


def ladders(package, spec):
    """Series of settings, each from the cheapest up; none if it cannot state the problem."""
    meshes = (
        [m for m in (1, 2, 4, 8, 16, 32) if m * 3 >= spec.every]
        if spec.every
        else [25 * 2**k for k in range(7)]
    )
    if package in ("yapss", "maptor"):
        if spec.every:
            return []
        rungs = [[(1, 10), (2, 10), (5, 10), (10, 10)], [(25 * 2**k, 4) for k in range(6)]]
        fixed = [[(*rung, None) for rung in ladder] for ladder in rungs]
        return rungs if package == "yapss" else [*fixed, [(4, 6, 10.0**-k) for k in (4, 6, 8)]]
    return {
        "transcribe": [[None]],
        "opti": [meshes],
        "rockit": [[(kind, mesh) for mesh in meshes] for kind in ("shooting", "collocation")],
        "gekko": [[(mesh, 4) for mesh in meshes]],
    }[package]


def python(package, folder):
    """The interpreter of a package's environment, which is made if need be."""
    if not PACKAGES.get(package):
        return sys.executable
    path = folder / package / ("Scripts" if sys.platform == "win32" else "bin") / "python"
    if not path.exists():
        venv.create(path.parents[1], with_pip=True)
        subprocess.run([path, "-m", "pip", "install", "-q", PACKAGES[package]], check=True)
    return path


def policy(segments, spec, best):
    """A peer's polynomials, cut off at the bounds as anyone would who carried them out."""
    edges = np.array([segments[0][0], *(segment[1] for segment in segments)])
    curves = [
        BarycentricInterpolator(t, v, axis=1) if len(t) > 1 else None for *_, t, v in segments
    ]
    low, high, _ = np.array(list(spec.controls.values())).T[:, :, None]

    def values(times):
        owner, found = locate(edges, times), np.empty((len(low), len(times)))
        for k, curve in enumerate(curves):
            found[:, owner == k] = curve(times[owner == k]) if curve else segments[k][3]
        return np.clip(found, low, high)

    degree = max(len(segment[2]) for segment in segments) - 1
    pieces = Piecewise.sample(
        values, subdivided(edges, 1 if degree < 3 else 24), min(degree, 4) if degree < 3 else 1
    )
    if degree >= 3:  # cubics where they fit within the bounds, and else the lines through the cut
        cubic = Piecewise.sample(values, pieces.breaks, 3)
        inside = ((cubic.values > low[..., None]) & (cubic.values < high[..., None])).all(
            axis=2, keepdims=True
        )
        pieces = Piecewise(
            pieces.breaks,
            np.where(inside, cubic.values, Piecewise.sample(pieces, pieces.breaks, 3).values),
        )
    names, first, given = list(best.policy), 0, {}
    for name in names:
        shape = np.shape(best.policy[name](0))
        given[name] = tr.Curve(pieces[slice(first, first := first + int(np.prod(shape)))], shape)
    return given | ({"tf": edges[-1]} if spec.free_time else {})


def stepped(segments):
    """The other way to read a polynomial: as steps as wide as its quadrature weights."""
    for start, end, times, values in segments:
        where = 2 * (np.array(times) - start) / (end - start) - 1
        weights = np.linalg.inv(np.polynomial.legendre.legvander(where, len(times) - 1))[0]
        edges = np.append(start + (end - start) * (np.cumsum(weights) - weights), end)
        for k, row in enumerate(np.transpose(values)):
            yield edges[k], edges[k + 1], [edges[k]], row[:, None]


def error(segments, spec, stated, best):
    """The true error of a policy."""
    found = tr.simulate(stated, policy(segments, spec, best))
    broken = getattr(found.certificate.worst, "relative", 0)
    return float(np.nan_to_num(max(abs(found.cost / best.cost - 1), broken), nan=1))


def paired(arguments, interpreter, count):
    """A short run repeated in turn with ours, since the machine's speed drifts."""
    script, package, name, _ = arguments
    if package == "transcribe":
        return {"seconds": float(np.median([fresh(*arguments)["seconds"] for _ in range(count)]))}
    runs, target = [], TARGETS.get((name, package), 1)
    while len(runs) < count:
        pair = fresh(*arguments, python=interpreter), fresh(script, "transcribe", name, "null")
        runs.append([run["seconds"] for run in pair])
        theirs, ours = np.transpose(runs)
        ratio = float(np.median(theirs / ours))
        if len(runs) == count and 1 / CLOSE < ratio / target < CLOSE:
            count = CLOSE_PAIRS
    return {"seconds": float(np.median(theirs)), "ratio": ratio}


def climb(package, name, stated, best, options, patience):
    """Every run that a package needs, up to the first accurate one of each ladder."""
    spec, interpreter, quickest = SPECS[name], python(package, options.environments), np.inf
    for ladder in ladders(package, spec):
        failures = 0
        for setting in ladder:
            arguments = ("runners.py", package, name, json.dumps(setting))
            run = fresh(*arguments, python=interpreter, timeout=min(patience, 2 * quickest + 5))
            row = {"problem": name, "package": package, "setting": str(setting or "default")}
            if "policy" in run:
                readings = [run.pop("policy")]
                readings += [list(stepped(readings[0]))] if package in ("yapss", "maptor") else []
                run["error"] = min(error(each, spec, stated, best) for each in readings)
                if run["error"] <= GOAL and run["seconds"] < 4:
                    run |= paired(arguments, interpreter, 7 if run["seconds"] < 1 else 3)
            print(*(row | run).values(), sep="  ", flush=True)
            yield row | run
            if run.get("error", 1) <= GOAL:
                quickest = min(quickest, run["seconds"])
            failures = failures + 1 if "failure" in run else 0  # a coarse mesh may just be unstable
            if failures > 2 or run.get("seconds", 0) >= min(quickest, patience / 3):
                break


def standings(runs, packages):
    """Each package's time to the goal, as a multiple of ours."""
    rows = []
    for name, group in runs.groupby("problem", sort=False):
        ours = group.loc[group["package"] == "transcribe", "seconds"].min()
        row = {"problem": name, "transcribe (s)": round(ours, 3)}
        for package in packages:
            own = group[group["package"] == package]
            good, tried = own[own["error"] <= GOAL], own.dropna(subset="error")
            if len(good):
                row[package] = f"{good['ratio'].min():.3g}"
            elif len(tried):
                closest = tried.loc[tried["error"].idxmin()]
                row[package] = f"only {closest['error']:.0e}, at {closest['ratio']:.3g}"
            else:
                row[package] = own["failure"].iloc[-1] if len(own) else "cannot state it"
        rows.append(row)
    return pd.DataFrame(rows)


def report(runs, table, folder):
    """Write the page, with time against true error."""
    page = tr.Report("transcribe against its peers")
    page.text(f"{' '.join(__doc__.split(chr(10) * 2)[2].split())} Machine: {machine()}.")
    caption = f"The time to a true error of {GOAL:g}, as a multiple of ours. Under 1 is a loss."
    page.table("standings", caption, table)
    groups = list(runs.dropna(subset="error").groupby("problem", sort=False))
    panels = page.panels(
        "time-against-error", "A point for each run; lower left is better.", len(groups)
    )
    for axes, (name, group) in zip(panels, groups, strict=True):
        for i, package in enumerate(["transcribe", *PACKAGES]):
            own = group[group["package"] == package]
            axes.loglog(
                own["seconds"],
                own["error"].clip(1e-10),
                "*osD^v"[i],
                ms=12 if i == 0 else 5,
                label=package,
            )
        axes.axhline(GOAL, color="0.5", linestyle=":")
        axes.tick_params(which="minor", labelbottom=False, labelleft=False)
        axes.set(title=name, xlabel="seconds", ylabel="true error", xlim=(3e-3, 1e3))
    axes.figure.legend(*axes.get_legend_handles_labels(), loc="outside lower center", ncols=6)
    page.table("runs", "Every run. A setting is a mesh, as the script's runner takes it.", runs)
    page.write(folder / "report.html", beside=True)


def main():
    """Run the benchmark."""
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("--peers", default=",".join(PACKAGES))
    parser.add_argument("--problems", default="", help="parts of names, separated by commas")
    parser.add_argument("--patience", type=float, default=60, help="seconds for one run")
    parser.add_argument("--long", type=float, default=600, help="the same for Opti on 16 groups")
    parser.add_argument("--environments", type=Path, default=HERE.parent / "build" / "peers")
    parser.add_argument("--out", type=Path, default=Path("out/peers"))
    options = parser.parse_args()
    packages, rows = options.peers.split(","), []
    for name in (n for n in SPECS if any(part in n for part in options.problems.split(","))):
        (stated, grid), large = problem(name), name == "16 age groups"
        best = tr.solve(stated, grid=grid, tol=1e-6 if large else 1e-8)
        for package in ["transcribe", *packages]:
            long = large and package in ("transcribe", "opti")
            patience = options.long if long else options.patience
            rows += climb(package, name, stated, best, options, patience)
    runs = pd.DataFrame(rows).reindex(
        columns=[
            "problem",
            "package",
            "setting",
            "seconds",
            "ratio",
            "error",
            "megabytes",
            "failure",
        ]
    )
    ours = runs.groupby("problem")["seconds"].transform("first")
    runs["ratio"] = runs["ratio"].fillna(runs["seconds"] / ours)
    table = standings(runs, packages)
    report(runs, table, options.out)
    print(f"\n{machine()}\n{table.to_string(index=False)}\n")
    rivals = runs[(runs["package"] != "transcribe") & (runs["error"] <= GOAL)]
    if len(rivals):
        closest = rivals.loc[rivals["ratio"].idxmin()]
        what = f"the closest, {closest['package']} on {closest['problem']}, over transcribe"
        verdict(what, closest["ratio"], 1)
    for (name, package), target in TARGETS.items():
        group = runs[runs["problem"] == name]
        own = group[group["package"] == package]
        if len(own):
            good = own.loc[own["error"] <= GOAL, "ratio"]
            ratio = good.min() if len(good) else own["ratio"].max()
            verdict(f"{name}, {package} over transcribe", ratio, target)


if __name__ == "__main__":
    main()
