"""The ``.sol`` files of Bocop 2."""

from __future__ import annotations

import gzip
import io
import re
import zlib
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from ..model.arrays import Floats
from ..model.errors import ModelError
from ..model.piecewise import Piecewise, nodes
from ..model.policy import Curve, Policy
from ..model.polynomials import lagrange
from .bounded import at_most, contents
from .files import PathLike, expanded
from .text import Source

if TYPE_CHECKING:
    import pandas as pd

#: That is ten million numbers, whose lines take about a gigabyte to read.
_MOST_BYTES = 200_000_000
#: Deflate shrinks nothing by a larger factor.
_BEST_PACKING = 1032
_STATUSES = {
    0: "solved",
    1: "solved to an acceptable level",
    2: "locally infeasible",
    6: "feasible point found",
    -1: "iteration limit reached",
    -2: "restoration failed",
}


@dataclass(frozen=True, eq=False, repr=False)
class Bocop:
    """What one run of Bocop recorded. Nothing here has been verified: ``simulate`` does that.

    Attributes:
        objective: The objective that Bocop reported.
        status: IPOPT's return code; 0 is success. ``message`` has it in words.
        iterations: IPOPT's iterations.
        method: The name of the discretisation.
        times: The ends of the steps, in real time even if the final time was free.
        states: Each state at those times, by name, without a trailing ``(t)``.
        parameters: The constants that Bocop optimised, such as the final time.
        constants: The constants that it was given.
        policy: The controls. With one stage they are constant on each step; with more, the
            polynomial through the stages. A lone control matches a problem's lone control by any
            name.
    """

    objective: float
    status: int
    iterations: int
    method: str
    times: Floats
    states: dict[str, Floats]
    parameters: dict[str, float]
    constants: dict[str, float]
    policy: Policy

    def __repr__(self) -> str:
        return f"<Bocop run: {self.message}, objective {self.objective:.8g}>"

    @property
    def message(self) -> str:
        """The status in words."""
        return _STATUSES.get(self.status, f"IPOPT status {self.status}")

    @property
    def tf(self) -> float:
        """The final time."""
        return float(self.times[-1])

    def to_frame(self) -> pd.DataFrame:
        """The time ``t``, the states, and the controls from then on, at each of ``times``."""
        import pandas as pd

        controls = {name: curve(self.times) for name, curve in self.policy.items()}
        return pd.DataFrame({"t": self.times, **self.states, **controls})


class _Lines:
    """A file's lines, and where each label is."""

    def __init__(self, path: Path, text: str) -> None:
        self.path, self.lines = path, text.rstrip().splitlines()
        labelled = ((i, line) for i, line in enumerate(self.lines) if line.startswith("#"))
        self.labels = {" ".join(line[1:].split()).rstrip(" :"): i for i, line in labelled}
        if not any("DEFINITION" in line for line in self.lines[:20]):
            raise ModelError(
                f"{path} is not a Bocop .sol file: line 1 begins no DEFINITION banner."
            )
        pairs = (
            re.fullmatch(r"([a-z.]+[\w.]*) (?:integer|double|string) ?(.*)", k) for k in self.labels
        )
        self.settings = {match[1]: match[2] for match in pairs if match}

    def find(self, label: str) -> int:
        if label not in self.labels:
            raise ModelError(
                f"{self.path} ends at line {len(self.lines)} and has no {label!r}.",
                "Is it cut off?",
            )
        return self.labels[label]

    def setting(self, name: str) -> float:
        if name not in self.settings:
            self.find(name)
        try:
            return float(self.settings[name])
        except ValueError:
            raise ModelError(
                f"{self.path}: {name} is {self.settings[name]!r}, not a number."
            ) from None

    def names(self, kind: str) -> list[str]:
        found: list[str] = []
        for i in range(min(int(self.setting(f"{kind}.dimension")), len(self.lines))):
            name = self.settings.get(f"{kind}.{i}", "").removesuffix("(t)")
            found.append(name if name and name not in found else f"{name or kind} {i}")
        return found

    def numbers(self, label: str, count: int, prefix: str = "") -> Floats:
        """The numbers under a label. In the definition part each has a ``prefix``."""
        values, last = [], self.find(label)
        for last in range(self.find(label) + 1, len(self.lines)):
            text = self.lines[last].removeprefix(prefix).strip()
            if text.startswith("** " if prefix else "#") or text.startswith("discretization"):
                break
            try:
                values += [float(text)] if text and text[0] not in "#*" else []
            except ValueError:
                raise ModelError(
                    f"{self.path}, line {last + 1}: {text[:40]!r} is not a number."
                ) from None
        if len(values) != count:
            raise ModelError(
                f"{self.path}, line {last + 1}: {label!r} has {len(values)} values, "
                f"and {count} are needed.",
                "Is the file cut off?",
            )
        return np.array(values)


def _text(path: Path) -> str:
    data = contents(path, _MOST_BYTES)
    if data.startswith(b"\x1f\x8b"):
        limit = f"unpacks to more than {_MOST_BYTES / 1e6:g} MB"
        # Its last bytes give its size, unless it is cut off or has several parts.
        if _MOST_BYTES < int.from_bytes(data[-4:], "little") <= _BEST_PACKING * len(data):
            raise ModelError(f"{path} says that it {limit}.", "If that is wrong, it is cut off.")
        try:
            unpacked = at_most(gzip.GzipFile(fileobj=io.BytesIO(data)), _MOST_BYTES)
        except (EOFError, OSError, zlib.error) as error:
            raise ModelError(f"{path} is cut off or damaged, as a gzip file: {error}.") from None
        if unpacked is None:
            raise ModelError(f"{path} {limit}.")
        data = unpacked
    return b"".join(Source(path, data).text((), None).blocks()).decode()


def read_bocop(path: PathLike) -> Bocop:
    """Read a Bocop 2 ``.sol`` file, plain or gzipped. A failed run reads like any other."""
    place = expanded(path)
    file = _Lines(place, _text(place))
    merged = (
        label.split()[-1] for label in file.labels if label.startswith("discretization.steps.")
    )
    file.settings["discretization.steps"] = next(
        merged, file.settings.get("discretization.steps", "")
    )
    steps, stages = (int(file.setting(f"discretization.{name}")) for name in ("steps", "stages"))
    if min(steps, stages) < 1:
        raise ModelError(f"{path} has {steps} steps of {stages} stages.")
    grid = file.numbers("Number of stages of discretization method", steps * (stages + 1) + 2)[1:]
    states = {k: file.numbers(f"State {i}", steps + 1) for i, k in enumerate(file.names("state"))}
    names = file.names("control")
    controls = [file.numbers(f"Control {i}", steps * stages) for i in range(len(names))]
    chosen, given = file.names("parameter"), file.names("constant")
    parameters = file.numbers("Parameters", len(chosen)).tolist() if chosen else []
    constants = (
        file.numbers("** problem.constants", len(given) + 1, "#")[1:].tolist() if given else []
    )
    status, iterations = (int(file.numbers(f"Ipopt {k}", 1)[0]) for k in ("status", "iterations"))

    times = grid[:: stages + 1]
    free = file.settings.get("time.free", "none")
    if free not in ("none", "final") or (free == "final" and not chosen):
        raise ModelError(f"{path} has time.free {free!r}; only 'none' and 'final' can be read.")
    if not (np.diff(times) > 0).all():
        raise ModelError(f"{path}: the times below the number of stages do not increase.")
    shares = (grid[1 : stages + 1] - grid[0]) / (times[1] - times[0])
    if free == "final":
        start, end = file.setting("time.initial"), dict(zip(chosen, parameters, strict=True))
        last = end.pop("finalTime", parameters[-1])
        times = start + (times - times[0]) / (times[-1] - times[0]) * (last - start)
    # Some explicit schemes have two stages at one time.
    distinct, first = np.unique(shares.round(9), return_index=True)
    weights = lagrange(distinct, nodes(len(distinct) - 1)).T
    curves = {
        name: Curve(Piecewise(times, values.reshape(1, steps, stages)[..., first] @ weights))
        for name, values in zip(names, controls, strict=True)
    }
    return Bocop(
        float(file.numbers("Objective value", 1)[0]),
        status,
        iterations,
        file.settings.get("discretization.method", ""),
        times,
        states,
        dict(zip(chosen, parameters, strict=True)),
        dict(zip(given, constants, strict=True)),
        Policy(curves, (float(times[0]), float(times[-1])), _source=str(path), _nameless=True),
    )
