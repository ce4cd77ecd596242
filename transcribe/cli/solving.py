"""``transcribe solve`` and ``transcribe simulate``."""

from __future__ import annotations

from dataclasses import replace
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

import transcribe as tr

from ..model.dates import UNDATED
from ..reporting.brief import times_of
from ..reporting.summary import aligned, first_screen, has_words, record, summary
from ..reporting.words import dated
from ..studies.fragility import fragility
from . import common as c
from . import targets

_MOST_ROWS = 120
_MOST_COLUMNS = 8

Start = Annotated[
    str | None,
    Option(metavar="YYYY-MM-DD", help="The first day, so that times are shown as dates."),
]
Details = Annotated[
    bool, Option("--details", help="Also print the policy step by step, and every check.")
]


def solve(
    target: c.Target,
    scenario: c.Scenario = None,
    method: c.Method = None,
    grid: c.GridText = None,
    settings: c.Settings = None,
    guess: Annotated[
        Path | None, Option(metavar="FILE", help="A saved solution or a policy to start from.")
    ] = None,
    seed: c.Seed = 0,
    tol: c.Tolerance = 1e-6,
    time_limit: c.TimeLimit = 300,
    start: Start = None,
    out: c.Out = None,
    as_json: c.Json = False,
    details: Details = False,
) -> int:
    """Find the optimal policy, and verify it."""
    with c.working("Solving") as progress:
        problem, values = targets.load(target, scenario, settings or ())
        options: dict[str, Any] = {"grid": targets.grid(grid), "values": values, "tol": tol}
        options |= {"guess": guess and _read(guess), "time_limit": time_limit}
        prepare(problem, out, start)
        chosen = tr.Evolution(seed=seed) if method == "evolution" else method
        try:
            solution, code = (
                tr.solve(problem, chosen, strict=False, progress=progress, **options),
                0,
            )
        except tr.Interrupted as stop:
            solution, code = stop.solution, 130
    return max(code, present(solution, start, out, as_json, details))


def simulate(
    target: c.Target,
    policy: Annotated[
        Path, Argument(help="A CSV or xlsx table, a saved solution, or a Bocop .sol file.")
    ],
    scenario: c.Scenario = None,
    settings: c.Settings = None,
    tol: c.Tolerance = 1e-6,
    encoding: c.Encoding = None,
    start: Start = None,
    out: c.Out = None,
    as_json: c.Json = False,
    details: Details = False,
) -> int:
    """Score a policy: its true cost and its certificate."""
    with c.working("Simulating"):
        problem, values = targets.load(target, scenario, settings or ())
        prepare(problem, out, start)
        solution = tr.simulate(problem, _read(policy, encoding), values=values, tol=tol)
    return present(solution, start, out, as_json, details)


def _read(path: Path, encoding: str | None = None) -> tr.Solution | tr.Policy:
    name = path.name.lower()
    if name.endswith((".sol", ".sol.gz")):
        return tr.read_bocop(path).policy
    if name.endswith(".trs"):
        solution: tr.Solution = tr.load(path)
        return solution
    return tr.Policy.read_csv(path, encoding=encoding)


def prepare(problem: tr.Problem, out: Path | None, start: str | None) -> None:
    """Fail before any work is done, if the folder or the first day will not do."""
    c.writable(out)
    if start is not None:
        horizon = problem._statement.horizon
        dated(horizon.calendar, horizon.start, start)


def present(
    solution: tr.Solution, start: Any, out: Path | None, as_json: bool, details: bool
) -> int:
    """Print a solution and write its files. Returns the exit code."""
    errors, text = None, ""
    if out or not as_json:
        with c.working("Checking") as progress:
            errors = fragility(solution, progress)
    if not as_json:
        text = first_screen(solution, times_of(solution, start), errors)
    if not as_json and (details or not has_words(solution)):
        steps = _steps(solution.policy) if solution.certificate.ok else ""
        text += f"\n\n{steps}{summary(solution, briefed=False)}"

    def write(folder: Path) -> list[Path]:
        from ..reporting import solution as reporting

        return reporting.write(solution, reporting.report(solution, start, errors), folder)

    c.finish(text, record(solution), as_json, out, write)
    return 0 if solution.status in ("optimal", "feasible") else 1


def _steps(policy: tr.Policy) -> str:
    """The whole policy, if it is made of few enough steps to read."""
    curves = [curve._pieces for curve in policy.values()]
    if any(pieces.degree for pieces in curves) or not 8 < len(policy.breaks) - 1 <= _MOST_ROWS:
        return ""
    calendar = policy._calendar
    frame = replace(policy, _calendar=UNDATED).to_frame().iloc[:, : 2 + sum(map(len, curves))]
    if frame.shape[1] > _MOST_COLUMNS:
        return ""
    rows = [list(frame.columns), *([f"{value:.6g}" for value in row] for row in frame.to_numpy())]
    if calendar.first:
        dates = ["from", *map(calendar.text, frame.iloc[:, 0])]
        rows = [[date, *row] for date, row in zip(dates, rows, strict=True)]
    return "\n".join(["The policy, step by step", *aligned(rows, 0)]) + "\n\n"
