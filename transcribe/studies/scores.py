"""One policy simulated under many draws of the parameters."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from ..formats.files import PathLike
from ..model.arrays import Floats
from ..model.dates import UNDATED, Calendar
from ..model.declarations import Unit
from ..model.errors import missing
from ..model.notebooks import Summarized
from ..model.problem import Problem
from ..solve import simulate
from ..verification.certificate import Certificate
from .ensemble import varied

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False, repr=False)
class Scores(Summarized):
    """How a policy fares in each draw. ``print`` it for a summary.

    Attributes:
        name: The problem's name.
        costs: The cost in each draw; NaN if the simulation broke down.
        certificates: The certificate in each draw.
    """

    name: str
    costs: Floats
    certificates: tuple[Certificate, ...]
    _times: Floats
    _time_unit: str
    #: By title: a quantity as (draw, time), its limits with their windows, and its unit.
    _paths: dict[str, tuple[Floats, Any, Unit]]
    _calendar: Calendar = UNDATED

    def __repr__(self) -> str:
        return f"<Scores of a policy for {self.name!r} in {len(self.costs)} draws>"

    def __str__(self) -> str:
        low, high = np.quantile(self.costs, [0.025, 0.975])
        lines = [f"{self.name}, {len(self.costs)} draws"]
        lines.append(
            f"The mean cost is {self.costs.mean():.6g}; 95 % lie from {low:.6g} to {high:.6g}."
        )
        lines += [f"{k} is broken in {self.chance(k):.1%} of draws." for k in self.certificates[0]]
        return "\n".join(lines)

    def chance(self, name: str) -> float:
        """The share of draws in which a constraint is broken."""
        if name not in self.certificates[0]:
            raise missing("constraint", name, self.certificates[0])
        return float(np.mean([not each[name].ok for each in self.certificates]))

    def to_frame(self) -> pd.DataFrame:
        """A row per draw: the cost, and each constraint's worst value and violation."""
        import pandas as pd

        columns: dict[str, Any] = {
            "cost": self.costs,
            "ok": [each.ok for each in self.certificates],
        }
        for name in self.certificates[0]:
            columns[f"{name}:worst"] = [each[name].value for each in self.certificates]
            columns[f"{name}:violation"] = [each[name].violation for each in self.certificates]
        return pd.DataFrame(columns)

    def plot(self) -> Figure:
        """Fan charts of the limited quantities and of the states."""
        from ..reporting.plot import fans

        return fans(self, shown=True)

    def report(self, path: PathLike) -> None:
        """Write one HTML file that needs no network."""
        from ..reporting.plot import fans
        from ..reporting.report import Report

        page = Report(f"A policy for {self.name}, under uncertainty")
        page.text(str(self))
        page.figure("fans", "The median over the draws, and the middle 50 % and 95 %.", fans(self))
        page.table("scores", "A row for each draw.", self.to_frame())
        page.write(path)


def score(
    problem: Problem,
    policy: Any,
    draws: Any,
    *,
    tol: float = 1e-6,
    progress: Callable[[str], None] | None = None,
) -> Scores:
    """Simulate one policy in each draw.

    Args:
        problem: The model; not the ensemble made from it.
        policy: As for ``simulate``.
        draws: As for ``ensemble``; a ``Posterior`` gives 200.
        tol: How far, relatively, a constraint may be off and still hold.
        progress: Called with a line of text after each draw.
    """
    problem, values = varied(problem, draws, 200)
    costs, certificates, rows = [], [], []
    for each in values:
        found = simulate(problem, policy, values=each, tol=tol)
        details, times = found._details, np.linspace(*found.policy.span, 301)
        curves = {
            f"Constraint {c.label}": (
                c.curve(times),
                {(c.lower, c.windows), (c.upper, c.windows)},
                c.unit,
            )
            for c in details.limited
        }
        for name, curve in details.states.items():
            elements = zip(curve._elements(name), curve._pieces(times), strict=True)
            curves |= {f"State {label}": (path, set(), (label, 1.0)) for label, path in elements}
        costs.append(found.cost)
        certificates.append(found.certificate)
        rows.append(dict(list(curves.items())[:24]))
        if progress:
            progress(f"{len(costs)} of {len(values)} draws")
    paths = {k: (np.array([row[k][0] for row in rows]), *rows[0][k][1:]) for k in rows[0]}
    shown = times, details.time_unit, paths, found.policy._calendar
    return Scores(problem.name, np.array(costs), tuple(certificates), *shown)
