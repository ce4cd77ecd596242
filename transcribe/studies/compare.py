"""One problem by every method and from several starts."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from ..evolution.settings import Evolution
from ..formats.files import PathLike
from ..model.arrays import Floats
from ..model.case import Case
from ..model.errors import ModelError, count, reject_options
from ..model.freeze import freeze
from ..model.grids import Grid
from ..model.notebooks import Summarized
from ..model.piecewise import Piecewise
from ..model.policy import Policy
from ..model.problem import Problem
from ..results.solution import Solution
from ..simulation.plan import Plan
from ..solve import solve
from ..transcription import guess
from . import workers

if TYPE_CHECKING:
    import pandas as pd


@dataclass(frozen=True, repr=False)
class Comparison(Summarized):
    """What ``cross_check`` found. ``print`` it for a table and a verdict.

    Attributes:
        solutions: Each attempt's result by name: ``"shooting"``, ``"collocation"``, ``"start 1"``
            and so on, ``"evolution"`` and ``"evolution, polished"``.
        skipped: Why an attempt has no result, by name.
        default: The result of ``solve`` with default settings, which is one of ``solutions``.
    """

    solutions: dict[str, Solution]
    skipped: dict[str, str]
    default: Solution

    def __repr__(self) -> str:
        return f"<Comparison of {len(self.solutions)} results for {self.default.name!r}>"

    def __str__(self) -> str:
        from ..reporting.comparison import summary

        return summary(self)

    def _rank(self, solution: Solution) -> float:
        return solution.cost * (-1 if solution._details.maximized else 1)

    def _apart(self, a: Solution, b: Solution) -> bool:
        """Whether two costs differ by more than the methods' own errors could explain."""
        costs = [abs(each.cost) for each in self.solutions.values() if each.certificate.ok]
        size = max(abs(a.cost), abs(b.cost), 1e-6 * max(costs, default=0))
        return abs(a.cost - b.cost) > 30 * a.certificate.tol * size + 1e-14

    @property
    def best(self) -> Solution:
        """The best certified result; the default one, if none is certified."""
        certified = [each for each in self.solutions.values() if each.certificate.ok]
        best = min(certified, key=self._rank, default=self.default)
        # Within the tolerance, an optimum is worth more: it has multipliers.
        return next((each for each in self.optima if not self._apart(each, best)), best)

    @property
    def optima(self) -> list[Solution]:
        """One result for each distinct local optimum that was found, the best first."""
        found: list[Solution] = []
        for each in sorted(self.solutions.values(), key=self._rank):
            if each.status == "optimal" and (not found or self._apart(found[-1], each)):
                found.append(each)
        return found

    @property
    def warning(self) -> str | None:
        """A sentence if the default solve was beaten, and None if it was not."""
        best, default = self.best, self.default
        if not best.certificate.ok or (default.certificate.ok and not self._apart(best, default)):
            return None
        name = next(name for name, each in self.solutions.items() if each is best)
        ended = f"{default.cost:.8g}" if default.certificate.ok else f"no policy ({default.status})"
        return (
            f"The default solve was beaten: it found {ended}, and {name} found {best.cost:.8g}. "
            "Use the best policy, or give it to solve as the guess."
        )

    def to_frame(self) -> pd.DataFrame:
        """A row per attempt: true cost, relative gap to the best, worst violation, and effort."""
        import pandas as pd

        best, optima, rows = self.best, self.optima, []
        for name, each in self.solutions.items():
            gap = (self._rank(each) - self._rank(best)) / (abs(best.cost) or 1)
            same = (i for i, other in enumerate(optima, 1) if not self._apart(each, other))
            rows.append(
                {
                    "method": name,
                    "status": each.status,
                    "cost": each.cost,
                    "gap": gap if each.certificate.ok else math.nan,
                    "violation": getattr(each.certificate.worst, "relative", 0.0),
                    "seconds": each.stats.seconds - (each.raw.stats.seconds if each.raw else 0),
                    "evaluations": each.stats.evaluations,
                    "optimum": next(same, None) if each.status == "optimal" else None,
                }
            )
        rows += [{"method": name, "status": "skipped"} for name in self.skipped]
        return pd.DataFrame(rows).astype({"optimum": "Int64", "evaluations": "Int64"})

    def report(self, path: PathLike) -> None:
        """Write one HTML file that needs no network."""
        from ..reporting.comparison import report

        report(self).write(path)


def cross_check(
    problem: Problem,
    seed: int = 0,
    *,
    starts: int = 8,
    evolution: Evolution | None = None,
    grid: Grid | Mapping[str, Grid] | None = None,
    values: Mapping[str, Any] | None = None,
    tol: float = 1e-6,
    time_limit: float | None = 300.0,
    executor: Any = None,
    progress: Callable[[str], None] | None = None,
    **options: Any,
) -> Comparison:
    """Solve by shooting, by collocation, from random starts and by differential evolution.

    Args:
        problem: What to solve.
        seed: For the starts and for the evolution.
        starts: The number of random starts.
        evolution: The settings of the evolution, in place of ``Evolution(seed=seed)``.
        grid: As for ``solve``.
        values: As for ``solve``.
        tol: As for ``solve``.
        time_limit: Seconds for each attempt. A random start stops sooner, once it has taken
            10 s and six times as long as the default solve; the second method gets five times that.
        executor: A ``concurrent.futures.Executor`` or a Dask ``Client`` to run the attempts on.
        progress: Called with a line of text as they go.
    """
    known = ("seed", "starts", "evolution", "grid", "values", "tol", "time_limit", "executor")
    reject_options(options, (*known, "progress"))
    workers.check(executor)
    starts, seeded = count("starts", starts, least=0, most=10_000), Evolution(seed=seed)
    if not isinstance(evolution := evolution or seeded, Evolution):
        raise ModelError(f"evolution must be a tr.Evolution, not {evolution!r}.")
    shared: dict[str, Any] = {"grid": grid, "values": values, "tol": tol, "strict": False}
    default = solve(problem, time_limit=time_limit, progress=progress, **shared)
    names = ["shooting", "collocation"]
    own, other = names[::-1] if default.stats.method.startswith("collocation") else names
    patience = max(10, 6 * default.stats.seconds)
    local = shared | {"time_limit": min(time_limit or math.inf, patience)}
    jobs = {
        other: shared | {"method": other, "time_limit": min(time_limit or math.inf, 5 * patience)}
    }
    policies = _random(Case.of(freeze(problem), values, grid), default, seeded.seed)
    jobs |= {f"start {i + 1}": local | {"guess": next(policies)} for i in range(starts)}
    jobs["evolution"] = shared | {
        "method": Evolution(**dict[str, Any](vars(evolution), polish=True)),
        "time_limit": time_limit,
        "progress": None if executor else progress,
    }
    found: dict[int, Any] = {}
    pending = workers.results(_attempt, problem, [(job,) for job in jobs.values()], executor, 1)
    with contextlib.closing(pending):
        for i, result in pending:
            found[i] = result
            if progress:
                progress(f"{len(found)} of {len(jobs)} attempts done")
    solutions, skipped = {own: default}, {}
    for i, name in enumerate(jobs):
        if not isinstance(result := found[i], Solution):
            skipped[name] = str(result) or repr(result)
        elif result.raw:
            solutions |= {name: result.raw, f"{name}, polished": result}
        else:
            solutions[name] = result
    return Comparison(solutions, skipped, default)


def _attempt(problem: Problem, options: dict[str, Any]) -> Solution | str:
    try:
        return solve(problem, **options)
    except ModelError as error:  # such as an unbounded control, for the evolution
        return f"{error.what} {error.hint}"


def _random(case: Case, like: Solution, seed: int) -> Iterator[Policy]:
    """Policies of one to four steps, often near a bound. ``like`` stands in for missing bounds."""
    rng, model = np.random.default_rng(seed), case.model

    def drawn(box: Floats, size: Any, pieces: int) -> Floats:
        reach = 2 * np.where(np.nan_to_num(size) > 0, size, 1)
        low = np.where(box[0] > -1e18, box[0], np.minimum(box[1], reach) - 2 * reach)
        high = np.where(box[1] < 1e18, box[1], np.maximum(low + reach, reach))
        shares = 0.02 + 0.96 * rng.beta(0.5, 0.5, (len(low), pieces))
        return np.asarray(low[:, None] + (high - low)[:, None] * shares)

    while True:
        base, controls = guess.plan(case, None, stretch=2 ** rng.uniform(-1.5, 1.5)), []
        span = model.horizon.start, case.end(base.statics)
        for item in model.of("control"):
            breaks = np.r_[span[0], np.sort(rng.uniform(*span, rng.integers(4))), span[1]]
            box, size = case.box("u")[:, model.rows[item.name]], like[item.name]._pieces.magnitude()
            controls.append(Piecewise(breaks, drawn(box, size, len(breaks) - 1)[..., None]))
        statics = base.statics.copy()
        for item in model.of("variable"):
            rows, size = model.rows[item.name], abs(np.ravel(like.variables[item.name]))
            statics[rows] = drawn(case.box("v")[:, rows], size, 1)[:, 0]
        yield Plan(tuple(controls), statics, base.start).policy(case)
