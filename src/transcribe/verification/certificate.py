"""Whether a simulated trajectory meets its constraints, at all times."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import numpy as np

from ..model.arrays import Floats
from ..model.declarations import Unit
from ..model.errors import missing
from ..model.kinks import changes
from ..model.piecewise import Piecewise
from ..simulation.trajectory import Trajectory

if TYPE_CHECKING:
    import pandas as pd


@dataclass(frozen=True)
class Check:
    """One constraint at its worst on the simulated trajectory.

    Attributes:
        name: The constraint's name; for a vector, with the index of its worst element.
        ok: Whether ``relative`` is within the tolerance.
        violation: How far it is broken, in its own units; zero if it holds.
        relative: The violation over the size of the limit.
        time: When it is at its worst; the final time for a constraint that applies once.
        value: The constrained quantity then.
        limit: The limit that the value is nearest to, or beyond.
        during: The spans of time in which it is broken by more than the tolerance.
    """

    name: str
    ok: bool
    violation: float
    relative: float
    time: float
    value: float
    limit: float
    during: tuple[tuple[float, float], ...] = ()
    _unit: Unit = field(default=("", 1.0), repr=False)

    def _shown(self, value: float, digits: int = 7) -> str:
        return f"{value * self._unit[1]:.{digits}g} {self._unit[0]}".strip()

    def __str__(self) -> str:
        if math.isnan(self.value):
            return f"{self.name} could not be evaluated at t = {self.time:.6g}"
        verdict = "holds" if self.ok else f"is broken by {self._shown(self.violation, 4)}"
        spans = " and ".join(f"from t = {a:.6g} to {b:.6g}" for a, b in self.during[:3])
        spans = f", {spans}{' and later' * (len(self.during) > 3)}" if spans else ""
        return (
            f"{self.name} {verdict}: {self._shown(self.value)} against a limit of "
            f"{self.limit * self._unit[1]:.7g} at t = {self.time:.6g}{spans}"
        )


@dataclass(frozen=True, repr=False)
class Certificate(Mapping[str, Check]):
    """The verdict of simulating a policy on the true dynamics: ``certificate["beds"].violation``.

    Bounds and final values are named ``"u.bounds"`` and ``"x.final"``.

    Attributes:
        ok: Whether the simulation finished and every constraint holds to ``tol``.
        tol: The relative tolerance.
        constraints: Each constraint's ``Check``, by name.
        restarts: How often the simulation was restarted from the optimiser's states. It is zero
            unless the dynamics are so unstable that no open-loop simulation could follow them.
        jump: The sum of the jumps at those restarts, relative to the states' sizes.
        note: Anything else that bears on the verdict.
    """

    ok: bool
    tol: float
    constraints: dict[str, Check]
    restarts: int = 0
    jump: float = 0.0
    note: str = ""

    def __getitem__(self, name: str) -> Check:
        if name not in self.constraints:
            raise missing("constraint", name, self.constraints)
        return self.constraints[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self.constraints)

    def __len__(self) -> int:
        return len(self.constraints)

    def __bool__(self) -> bool:
        return self.ok

    def __repr__(self) -> str:
        return f"<Certificate: {'holds' if self.ok else 'fails'} at tol={self.tol:g}>"

    def __str__(self) -> str:
        head = f"The certificate {'holds' if self.ok else 'fails'} at tol={self.tol:g}. {self.note}"
        return "\n  ".join([head.strip(), *map(str, self.constraints.values())])

    @property
    def worst(self) -> Check | None:
        """The check with the largest relative violation."""
        return max(self.constraints.values(), key=lambda check: check.relative, default=None)

    def to_frame(self) -> pd.DataFrame:
        """A row per constraint."""
        import pandas as pd

        columns = ["name", "ok", "violation", "relative", "time", "value", "limit"]
        rows = [[getattr(check, column) for column in columns] for check in self.values()]
        return pd.DataFrame(rows, columns=columns)


def extremes(trajectory: Trajectory) -> tuple[Floats, Floats]:
    """The least and the greatest value of each limit's body, and when: each (2, limit)."""
    bodies, ends = trajectory.bodies, trajectory.ends[1:]
    with np.errstate(invalid="ignore", over="ignore"):
        peaks, times = Piecewise(
            bodies.breaks, np.concatenate([-bodies.values, bodies.values])
        ).peaks()
    worst = np.arange(len(peaks)), peaks.argmax(axis=1)
    values = np.hstack([peaks[worst].reshape(2, -1) * [[-1], [1]], [ends, ends]])
    return values, np.hstack(
        [times[worst].reshape(2, -1), np.full((2, len(ends)), trajectory.span[1])]
    )


def excesses(trajectory: Trajectory, values: Floats) -> Floats:
    """How far some extremes lie beyond their sides, relative to those: (2, limit)."""
    sides = trajectory.case.sides
    with np.errstate(invalid="ignore"):
        beyond = (values - sides) * [[-1], [1]] / trajectory.side_sizes
    return np.where(np.isinf(sides), -np.inf, np.where(np.isnan(beyond), np.inf, beyond))


def certify(
    trajectory: Trajectory, tol: float, restarts: int = 0, jump: float = 0.0
) -> Certificate:
    """Check a simulated trajectory."""
    case, (values, times) = trajectory.case, extremes(trajectory)
    beyond, worst = excesses(trajectory, values), dict[str, tuple[int, int]]()
    for i, limit in enumerate(case.limits):
        place = (int(beyond[1, i] >= beyond[0, i]), i)
        if limit.source != "definition" and beyond[place] >= beyond[worst.get(limit.name, place)]:
            worst[limit.name] = place
    checks = {}
    for name, place in sorted(
        worst.items(), key=lambda item: case.limits[item[1][1]].source != "user"
    ):
        relative = max(float(beyond[place]), 0.0)
        along = place[1] < len(case.model.path) and tol < relative < math.inf
        checks[name] = Check(
            case.limits[place[1]].label,
            relative <= tol,
            relative * float(trajectory.side_sizes[place]),
            relative,
            float(times[place]),
            float(values[place]),
            float(case.sides[place]),
            _during(trajectory, place[1], tol) if along else (),
            case.model.units.get(name, ("", 1.0)),
        )
    note = ""
    if trajectory.failure is not None:
        note = f"The simulation broke down at t = {trajectory.failure:.6g}."
    elif not math.isfinite(trajectory.cost):
        note = "The cost is not a finite number."
    ok = not note and jump <= tol and all(check.ok for check in checks.values())
    if restarts and not note:
        note = (
            f"The dynamics amplify errors, so the simulation was restarted {restarts} times from "
            f"the optimiser's states. The jumps add up to {jump:.1e} of the states' sizes. "
            "In practice this policy needs feedback."
        )
    return Certificate(ok, tol, checks, restarts, jump, note)


def _during(trajectory: Trajectory, limit: int, tol: float) -> tuple[tuple[float, float], ...]:
    body, (first, last) = trajectory.bodies[[limit]], trajectory.span
    lower, upper = trajectory.case.sides[:, limit] + tol * trajectory.side_sizes[:, limit] * [-1, 1]

    def broken(times: Floats) -> Floats:
        values = body(times)
        return np.asarray((values < lower) | (values > upper), dtype=float)

    edges = [first, *changes(broken, first, last).tolist(), last]
    edges = edges[int(not broken(np.array([first])).item()) :]
    return tuple(zip(edges[::2], edges[1::2], strict=False))
