"""``transcribe replan`` and ``transcribe tradeoff``."""

from __future__ import annotations

import contextlib
from collections.abc import Sequence
from pathlib import Path
from typing import Annotated, Any

import numpy as np
from typer import Argument, Option

import transcribe as tr

from ..model import overrides
from ..model.freeze import freeze
from ..reporting.brief import times_of
from . import common as c
from . import targets
from .many import Scheduler, cluster
from .solving import Details, Start, prepare, present


def replan(
    target: c.Target,
    solution: Annotated[Path, Argument(help="A solution.trs from solve, simulate or replan.")],
    at: Annotated[str, Option(metavar="TIME|DATE", help="When to plan again from.")],
    state: Annotated[
        list[str] | None,
        Option(metavar="NAME=VALUE", help="A state then, in the model's own units. Repeatable."),
    ] = None,
    scenario: c.Scenario = None,
    method: c.Method = None,
    grid: c.GridText = None,
    settings: c.Settings = None,
    tol: Annotated[float | None, Option(help="By default, the solution's own.")] = None,
    time_limit: c.TimeLimit = 300,
    start: Start = None,
    out: c.Out = None,
    as_json: c.Json = False,
    details: Details = False,
) -> int:
    """Keep a plan until some time, and optimise the rest again. --set holds from then."""
    with c.working("Planning again") as progress:
        problem, values = targets.load(target, scenario, settings or ())
        if solution.suffix.lower() != ".trs":
            raise tr.ModelError(
                f"{solution} is not a saved solution.",
                "For a table, run transcribe simulate with --out, and give its solution.trs.",
            )
        earlier, when = tr.load(solution), targets.value(at)
        prepare(problem, out, start)
        if start is not None and isinstance(when, str):
            when = times_of(earlier, start).calendar.count("The time of the re-plan", when)
        values = _built_with(problem, target, scenario, settings or ()) | values
        seen = dict(targets.setting(text, "--state") for text in state or ())
        options: dict[str, Any] = {"method": method, "grid": targets.grid(grid), "tol": tol}
        options |= {"time_limit": time_limit, "strict": False, "progress": progress}
        found = tr.replan(earlier, when, seen, values, problem=problem, **options)
    return present(found, start, out, as_json, details)


def _built_with(
    problem: tr.Problem, target: str, scenario: str | None, settings: Sequence[str]
) -> dict[str, Any]:
    """The parameters that some settings gave their values as the problem was built."""
    if not settings:
        return {}
    own, named = freeze(problem), {targets.setting(text)[0] for text in settings}
    values: dict[str, Any] = {item.name: item.value for item in own.of("parameter")}
    with contextlib.suppress(tr.ModelError):  # it may need those settings to be built at all
        plain = freeze(targets.load(target, scenario, ())[0]).of("parameter")
        usual: dict[str, Any] = {item.name: item.value for item in plain}
        named |= {
            k for k in usual.keys() & values.keys() if not np.array_equal(usual[k], values[k])
        }
    theta = overrides.parameters(own, None)
    items = (item for item in own.of("parameter") if item.name in named)
    return {d.name: theta[own.rows[d.name]].reshape(d.symbol.shape) for d in items}


def tradeoff(
    target: c.Target,
    first: Annotated[str, Argument(metavar="OUTPUT", help="An output to minimise.")],
    second: Annotated[str, Argument(metavar="OUTPUT", help="Another.")],
    points: Annotated[int, Option(help="How many plans, both ends included.")] = 11,
    scenario: c.Scenario = None,
    method: c.Method = None,
    grid: c.GridText = None,
    settings: c.Settings = None,
    tol: c.Tolerance = 1e-6,
    time_limit: c.TimeLimit = 300,
    scheduler: Scheduler = None,
    out: c.Out = None,
    as_json: c.Json = False,
) -> int:
    """Weigh two of a problem's outputs against each other."""
    from ..reporting import front as reporting
    from ..reporting.summary import record

    try:
        with c.working("Weighing") as progress, cluster(scheduler) as executor:
            problem, values = targets.load(target, scenario, settings or ())
            c.writable(out)
            options: dict[str, Any] = {"values": values, "method": method, "tol": tol}
            options |= {"grid": targets.grid(grid), "time_limit": time_limit}
            found = tr.tradeoff(
                problem, [first, second], points, executor=executor, progress=progress, **options
            )
    except tr.SolveError as error:
        c.finish(str(error), record(error.solution), as_json)
        return 1

    def write(folder: Path) -> list[Path]:
        files = reporting.report(found).write(folder / "report.html", beside=True)
        for i, each in enumerate(found.solutions, 1):
            files.append(folder / f"plan-{i}.trs")
            each.save(files[-1])
        return files

    c.finish(str(found), reporting.record(found), as_json, out, write)
    return int(bool(found._missing))
