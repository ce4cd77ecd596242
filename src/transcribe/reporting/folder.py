"""The files that ``--out`` writes for a solution."""

from __future__ import annotations

import json
from pathlib import Path

from ..formats.files import replacing, write_csv, write_text
from ..results.solution import Solution
from .plot import plot
from .style import png
from .summary import record


def write_solution(solution: Solution, folder: Path) -> list[Path]:
    """Write the tables, the summary and the figure, and return their paths."""
    tables = {
        "policy.csv": solution.policy.to_frame(),
        "trajectory.csv": solution.to_frame(),
        "certificate.csv": solution.certificate.to_frame(),
    }
    for name, frame in tables.items():
        write_csv(frame, folder / name)
    write_text(json.dumps(record(solution), indent=2) + "\n", folder / "summary.json")
    with replacing(folder / "solution.png") as file:
        file.write(png(plot(solution)))
    return [folder / name for name in (*tables, "summary.json", "solution.png")]
