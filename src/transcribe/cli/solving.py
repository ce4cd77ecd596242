"""``transcribe solve`` and ``transcribe simulate``."""

from __future__ import annotations

from pathlib import Path
from typing import Annotated

import typer

import transcribe as tr

from ..reporting.summary import aligned, record
from . import targets
from .common import (
    GridText,
    Json,
    Method,
    Out,
    Scenario,
    Settings,
    Target,
    TimeLimit,
    Tolerance,
    finish,
    working,
    writable,
)

_MOST_ROWS = 120
_MOST_COLUMNS = 8


def solve(
    target: Target,
    scenario: Scenario = None,
    method: Method = None,
    grid: GridText = None,
    settings: Settings = None,
    tol: Tolerance = 1e-6,
    time_limit: TimeLimit = 300,
    out: Out = None,
    as_json: Json = False,
) -> int:
    """Find the optimal policy, and verify it on the true dynamics."""
    with working("Solving") as progress:
        problem, values = targets.load(target, scenario, settings or ())
        pieces = targets.grid(grid)
        writable(out)
        solution = tr.solve(
            problem,
            method,
            grid=pieces,
            values=values,
            tol=tol,
            time_limit=time_limit,
            strict=False,
            progress=progress,
        )
    return _present(solution, out, as_json, table=True)


def simulate(
    target: Target,
    policy: Annotated[Path, typer.Argument(help="A policy table, CSV or xlsx.")],
    scenario: Scenario = None,
    settings: Settings = None,
    tol: Tolerance = 1e-6,
    out: Out = None,
    as_json: Json = False,
) -> int:
    """Score a policy: its true cost, and whether it meets the constraints."""
    with working("Simulating"):
        problem, values = targets.load(target, scenario, settings or ())
        writable(out)
        solution = tr.simulate(problem, tr.Policy.read_csv(policy), values=values, tol=tol)
    return _present(solution, out, as_json, table=False)


def _present(solution: tr.Solution, out: Path | None, as_json: bool, table: bool) -> int:
    solved, text, files = solution.status in ("optimal", "feasible"), str(solution), []
    if table and solved and not as_json:
        text = _steps(solution.policy) + text
    try:
        if out:
            from ..reporting.folder import write_solution

            files = write_solution(solution, out)
    finally:  # a full disk must not cost the user the answer
        if files or not (out and as_json):
            finish(text, record(solution), as_json, files)
    return 0 if solved else 1


def _steps(policy: tr.Policy) -> str:
    """The whole policy, if it is made of few enough steps to read."""
    curves = [curve._pieces for curve in policy.values()]
    if any(pieces.degree for pieces in curves) or not 8 < len(policy.breaks) - 1 <= _MOST_ROWS:
        return ""
    frame = policy.to_frame().iloc[:, : 2 + sum(map(len, curves))]
    if frame.shape[1] > _MOST_COLUMNS:
        return ""
    rows = [list(frame.columns), *([f"{value:.6g}" for value in row] for row in frame.to_numpy())]
    return "\n".join(aligned(rows, 0)) + "\n\n"
