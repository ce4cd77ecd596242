"""The runs of the reference files that lie beside the checkout, if they are there."""

import json
from pathlib import Path

import transcribe as tr
from transcribe.problems import lockdown, vaccination

SHARED = Path(__file__).resolve().parents[2] / "shared" / "reference"


def runs(model):
    path = SHARED / model / "runs.json"
    found = json.loads(path.read_text()) if path.exists() else []
    # That run is a simulation of the published figures, not a problem.
    return [run for run in found if run["id"] != "authors_figures"]


def posed(run):
    """A run's problem, and the grid to solve it on."""
    if "switches" not in run:
        return vaccination(initial=run["initial_state"], **run["parameters"]), None
    coverage = run["coverage"] and (run["coverage"]["min"], run["coverage"]["max"])
    problem = lockdown(
        initial=run["initial_state"],
        T=run["T"],
        coverage=coverage[0] if coverage and coverage[0] == coverage[1] else coverage,
        **run["parameters"],
        **run["switches"],
        **run["bounds"],
    )
    return problem, tr.PiecewiseConstant(every=run["pieces"]["length"])
