"""Shooting, collocation and evolution against the authors' own results.

    python benchmarks/papers.py [--reference DIR] [--out DIR]

DIR holds the authors' files, which are not part of this project. Every policy is scored by
transcribe.simulate. Where Bocop's file is not at hand, its score is the recorded one, from an
independent simulation; where it is, both are shown. Bocop's early runs are compared on their own
objective, with a free final time. The paper's own ten solution files were not published.
"""

import argparse
import json
from pathlib import Path

import numpy as np
import pandas as pd
from common import SHARED, machine, verdict

import transcribe as tr
from transcribe.model.piecewise import Piecewise
from transcribe.problems import lockdown, vaccination

METHODS = {
    "shooting": "shooting",
    "collocation": "collocation",
    "evolution": tr.Evolution(population=100, generations=500),
}


def early(run):
    """The vaccination model under an early run's objective, in a free time."""
    own, c = run["own_objective"], argparse.Namespace(**run["parameters"])
    w, p = argparse.Namespace(**own["weights"]), tr.Problem(tr.FreeTime(*own["T_range"]))
    S, E, I_S, I_A, R, D, V, X, Y = (p.state(*item) for item in run["initial_state"].items())
    u, n = p.control("u", (c.u_min, c.u_max)), S + E + I_S + I_A + R + V
    f, v = (c.beta_S * I_S + c.beta_A * I_A) / n, c.psi_V + u
    p.dynamics(
        S=c.mu * n - (f + c.mu + v) * S + c.omega_V * V + c.sigma_R * R,
        E=f * (S + (1 - c.epsilon_V) * V) - (c.mu + c.sigma_E) * E,
        I_S=c.p * c.sigma_E * E - (c.mu + c.alpha_S) * I_S,
        I_A=(1 - c.p) * c.sigma_E * E - (c.mu + c.alpha_A) * I_A,
        R=(1 - c.theta) * c.alpha_S * I_S + c.alpha_A * I_A - (c.mu + c.sigma_R) * R,
        D=c.theta * c.alpha_S * I_S,
        V=v * S - ((1 - c.epsilon_V) * f + c.mu + c.omega_V) * V,
        X=v * (S + E + I_A + R),
        Y=c.p * c.sigma_E * E,
    )
    p.subject_to(p.final(X) == c.coverage, name="coverage")
    p.subject_to(c.kappa * I_S <= c.B, name="beds")
    burden, running = w.a_D * D + w.a_S * Y, w.w_I * I_S + w.w_D * D + w.c_V * u**2 / 2
    p.minimize(p.final(burden) - p.initial(burden) + p.integral(running))
    return p


def theirs(run, problem, folder):
    """Bocop's true cost and worst relative violation, and where they come from."""
    kept, c = run["bocop_resimulated"], run["parameters"]
    cost = run.get("own_objective", {}).get("bocop_resimulated", kept["cost"])
    broken = max(abs(kept["coverage_error"]) / c["coverage"], kept["bed_excess"] / c["B"])
    for path in folder.glob(f"*{run['id'][-7:]}.*.gz"):
        if path.name.endswith(".sol.gz"):
            policy = tr.read_bocop(path).policy
        else:
            table = pd.read_csv(path)
            steps = Piecewise(np.append(table["t"], c["T"]), table["u"].to_numpy()[None, :, None])
            policy = {"u": tr.Curve(steps)}
        found = tr.simulate(problem, policy)
        broken = max(found.certificate[name].relative for name in ("coverage", "beds"))
        return found.cost, broken, f"simulated here; recorded {cost:.8g}"
    return cost, broken, "recorded"


def row(name, problem, status, cost, broken, source):
    """Each method's cost, relative to the authors'. Below zero is better."""
    found = {"run": name, "their status": status, "their cost": cost, "their violation": broken}
    for key, method in METHODS.items():
        solution = tr.solve(
            problem, "evolution" if "DE" in name and key == "evolution" else method, strict=False
        )
        found[key] = solution.cost / cost - 1 if solution.certificate.ok else np.nan
        found[f"{key} (s)"] = round(solution.stats.seconds, 2)
    print(
        *(f"{v:.3g}" if isinstance(v, float) else v for v in found.values()), sep="  ", flush=True
    )
    return found | {"source of theirs": source}


def main():
    """Run the comparison."""
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("--reference", type=Path, default=SHARED)
    parser.add_argument("--out", type=Path, default=Path("out/papers"))
    options = parser.parse_args()
    if not (folder := options.reference / "vaccination").exists():
        raise SystemExit(f"Skipped: the authors' files are not in {options.reference}.")
    rows = []
    for run in (run for run in json.loads((folder / "runs.json").read_text()) if run["bocop"]):
        problem = (
            early(run)
            if run["group"] == "early"
            else vaccination(initial=run["initial_state"], **run["parameters"])
        )
        rows.append(
            row(
                run["id"],
                problem,
                run["bocop"].get("status_name", ""),
                *theirs(run, problem, folder / "bocop"),
            )
        )
    published = tr.Policy.read_csv(options.reference / "lockdown" / "authors_policy.csv")
    found = tr.simulate(problem := lockdown("code"), published)
    rows.append(
        row(
            "published DE",
            problem,
            "",
            found.cost,
            found.certificate.worst.relative,
            "simulated here",
        )
    )

    table, page = pd.DataFrame(rows), tr.Report("transcribe against the authors' results")
    page.text(f"{' '.join(__doc__.partition('project.')[2].split())} Machine: {machine()}.")
    caption = "Below zero we are better. Evolution has only 20 pieces for a free control."
    (axes,) = page.panels("relative-costs", caption)
    axes.figure.set_size_inches(9, 6.5)
    for marker, key in zip("os^", METHODS, strict=True):
        axes.plot(table[key], table["run"], marker, fillstyle="none", label=key)
    axes.set_xscale("symlog", linthresh=1e-5)
    axes.axvline(0, color="0.5", linewidth=0.8)
    axes.set(xlabel="our cost / theirs - 1", ylabel="the authors' run")
    axes.legend()
    short = table.assign(
        **{k: table[k].map(lambda v: float(f"{v:.2g}")) for k in [*METHODS, "their violation"]}
    )
    page.table("runs", "A policy of theirs is feasible if its violation is under 1e-6.", short)
    page.write(options.out / "report.html", beside=True)
    feasible = table[table["their violation"] <= 1e-6]
    print(f"{len(feasible)} of their {len(table)} policies are feasible")
    for key in ("shooting", "collocation"):
        verdict(
            f"{key}: worst excess over a feasible policy",
            feasible[key].max(skipna=False),
            1e-5,
            False,
        )


if __name__ == "__main__":
    main()
