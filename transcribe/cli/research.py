"""``transcribe study`` and ``transcribe calibrate``."""

from __future__ import annotations

import sys
import warnings
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from ..model.errors import ModelError, unknown
from . import common as c
from . import targets


def study(
    name: Annotated[str, Argument(metavar="vaccination|lockdown", help="Which paper.")],
    out: Annotated[Path, Option(metavar="DIR", help="Where to write the report.")] = Path("out"),
    as_json: c.Json = False,
) -> None:
    """Reproduce a paper's study."""
    from transcribe.problems._studies import STUDIES

    from ..reporting import summary

    if name not in STUDIES:
        raise unknown("study", name, STUDIES)
    c.writable(out)
    with c.working("Studying") as progress:
        page, claims = STUDIES[name](progress)
    text = "\n".join(summary.aligned(summary.cells(claims.drop(columns="reason")), 4))
    record = {"status": "finished", "claims": summary.records(claims)}
    c.finish(
        text, record, as_json, out, lambda folder: page.write(folder / "report.html", beside=True)
    )


def calibrate(
    target: c.Target,
    data: Annotated[Path, Argument(help="A CSV or xlsx table of counts; or the word example.")],
    column: Annotated[str, Option(metavar="C", help="The heading of the counts.")],
    seed: c.Seed = 0,
    chains: Annotated[int, Option(help="The number of chains.")] = 4,
    draws: Annotated[int, Option(help="The draws that each keeps.")] = 1000,
    mode: Annotated[bool, Option("--mode", help="Find only the most probable values.")] = False,
    encoding: c.Encoding = None,
    out: c.Out = None,
    as_json: c.Json = False,
) -> int:
    """Fit a model to counts."""
    from transcribe.problems import calibrations

    from ..epidemic import ConvergenceWarning, read_counts
    from ..reporting import posterior as reporting
    from ..reporting.summary import aligned

    with c.working("Calibrating") as progress:
        setup = _setup(target)
        path = calibrations.EXAMPLE if str(data) == "example" and not data.exists() else data
        counts = read_counts(path, column, encoding=encoding)
        c.writable(out)
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", ConvergenceWarning)
            found = (
                setup.mode(counts)
                if mode
                else setup.sample(counts, seed=seed, chains=chains, draws=draws, progress=progress)
            )
    notes = [str(each.message) for each in caught if each.category is ConvergenceWarning]
    for each in caught:
        if each.category is not ConvergenceWarning:
            warnings.warn(each.message, stacklevel=1)
        elif as_json:  # else the text has it
            print(f"Warning: {each.message}", file=sys.stderr)

    def write(folder: Path) -> list[Path]:
        if mode:
            import pandas as pd

            from ..formats.files import write_csv

            write_csv(pd.DataFrame([found]), folder / "mode.csv")
            return [folder / "mode.csv"]
        found.save(folder / "posterior.nc")
        return [
            *reporting.report(found).write(folder / "report.html", beside=True),
            folder / "posterior.nc",
        ]

    if mode:
        lines = aligned([(name, f"{value:.6g}") for name, value in found.items()])
        text = "\n".join([*lines, *[""] * bool(notes), *(f"WARNING: {note}" for note in notes)])
        c.finish(text, {"status": "mode", "mode": found, "warnings": notes}, as_json, out, write)
        return 0
    c.finish(str(found), reporting.record(found), as_json, out, write)
    return 0


def _setup(target: str) -> Any:
    from transcribe.problems.calibrations import CALIBRATIONS

    from ..epidemic import Calibration

    if not target.lower().endswith(".py"):
        if target not in CALIBRATIONS:
            raise unknown("calibration", target, CALIBRATIONS)
        return CALIBRATIONS[target]()
    names = targets.names_in(Path(target))
    found = [each for each in names.values() if isinstance(each, Calibration)]
    named = names.get("calibration", found[0] if len(found) == 1 else None)
    setup = targets.users_code(target, named) if callable(named) else named
    if not isinstance(setup, Calibration):
        raise ModelError(f"{target} must define one Calibration, or call one `calibration`.")
    return setup
