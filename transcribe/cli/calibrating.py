"""``transcribe calibrate``."""

from __future__ import annotations

import contextlib
import sys
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from ..model.errors import ModelError, matching, unknown
from . import common as c
from . import targets

Repeated = list[str] | None
Column = Annotated[
    Repeated,
    Option(metavar="C", help="The heading of the counts; for each of several series, NAME=C."),
]
Where = Annotated[
    Repeated,
    Option(metavar="C=VALUE", help="Take these rows. Repeatable; values of one column are summed."),
]
First = Annotated[str | None, Option("--from", metavar="DATE", help="The first day to fit.")]
Last = Annotated[str | None, Option("--to", metavar="DATE", help="The last day to fit.")]
Totals = Annotated[bool, Option("--totals", help="The column is a running total.")]
Summed = Annotated[bool, Option("--sum", help="Add up all the chosen rows of each day.")]
Dates = Annotated[
    Repeated,
    Option(metavar="C", help="The heading of the dates; twice for a start and an end; or rows."),
]
Period = Annotated[
    str | None, Option(metavar="DAYS|since", help="What each count covers, if the table hides it.")
]
Ending = Annotated[
    bool | None, Option("--ending/--beginning", help="Which end of its period a date is.")
]
DayFirst = Annotated[bool | None, Option("--day-first/--month-first", help="How to read 01/03.")]
SheetName = Annotated[str | None, Option(metavar="NAME", help="The sheet of a workbook.")]
Weeks = Annotated[str | None, Option(metavar="iso|mmwr", help="How weeks are numbered.")]
Weekday = Annotated[bool, Option("--weekday", help="Fit an effect of the day of the week.")]


def calibrate(
    target: c.Target,
    data: Annotated[Path, Argument(help="A CSV or xlsx table of counts; or the word example.")],
    column: Column = None,
    where: Where = None,
    first: First = None,
    last: Last = None,
    totals: Totals = False,
    summed: Summed = False,
    dates: Dates = None,
    period: Period = None,
    ending: Ending = None,
    day_first: DayFirst = None,
    sheet: SheetName = None,
    weeks: Weeks = None,
    encoding: c.Encoding = None,
    weekday: Weekday = False,
    seed: c.Seed = 0,
    chains: Annotated[int, Option(help="The number of chains.")] = 4,
    draws: Annotated[int, Option(help="The draws that each keeps.")] = 1000,
    mode: Annotated[bool, Option("--mode", help="Find only the most probable values.")] = False,
    out: c.Out = None,
    as_json: c.Json = False,
) -> int:
    """Fit a model to counts."""
    from transcribe.problems import calibrations

    from ..epidemic import ConvergenceWarning
    from ..reporting import posterior as reporting
    from ..reporting.summary import aligned

    options: dict[str, Any] = {
        "totals": totals,
        "summed": summed,
        "dates": dates,
        "period": _number(period),
    }
    options |= {"ending": ending, "day_first": day_first, "sheet": sheet, "encoding": encoding}
    options |= {"between": (_number(first), _number(last)), "weeks": weeks}
    with c.working("Reading"):
        setup = _setup(target)
        setup = setup._with(weekday=True) if weekday else setup
        path = calibrations.EXAMPLE if str(data) == "example" and not data.exists() else data
        series = {
            name: _read(path, heading, _own(where or [], name, setup.series), options)
            for name, heading in _headings(setup.series, column or []).items()
        }
        c.writable(out)
    told = {name: own._record() | {"text": str(own)} for name, own in series.items()}
    for name, own in series.items() if not as_json else ():  # now, since a fit can take minutes
        c.say(f"{name}:\n" * bool(name) + f"{own}\n")
    counts, understood = series.get("", series), {"counts": told.get("", told)}
    with c.working("Calibrating") as progress, _caught(ConvergenceWarning, as_json) as notes:
        found = (
            setup.mode(counts)
            if mode
            else setup.sample(counts, seed=seed, chains=chains, draws=draws, progress=progress)
        )

    def write(folder: Path) -> list[Path]:
        if mode:
            import pandas as pd

            from ..formats.files import write_csv

            write_csv(
                pd.DataFrame([found | {"draw": found.get("draw", "mode")}]), folder / "mode.csv"
            )
            return [folder / "mode.csv"]
        found.save(folder / "posterior.nc")
        return [
            *reporting.report(found).write(folder / "report.html", beside=True),
            folder / "posterior.nc",
        ]

    if mode:
        lines = aligned([(name, f"{value:.6g}") for name, value in found.items()])
        text = "\n".join([*lines, *[""] * bool(notes), *(f"WARNING: {note}" for note in notes)])
        record = {"status": "mode", "mode": found, "warnings": notes}
    else:
        text, record = str(found), reporting.record(found)
    c.finish(text, record | understood, as_json, out, write)
    return 0


def _number(text: str | None) -> Any:
    try:
        return text and float(text)
    except ValueError:
        return text


def _headings(names: tuple[str, ...], columns: list[str]) -> dict[str, str | None]:
    """The column for each series; under no name, if the set-up has just the one."""
    if not names:
        if len(set(columns)) > 1:
            raise ModelError(
                "This calibration has one series, so it takes one --column.",
                "For several, give the Calibration a dict of what is observed.",
            )
        return {"": next(iter(columns), None)}
    found: dict[str, str | None] = {name: name for name in names}
    for text in columns:
        given, sign, heading = text.partition("=")
        if len(names) == 1 and not sign:
            given, heading = names[0], text
        if not (name := matching(given, names)):
            error = unknown("series", given, names)
            raise ModelError(error.what, f"Write --column SERIES=HEADING. {error.hint}")
        found[name] = heading or given
    return found


def _own(words: list[str], name: str, names: tuple[str, ...]) -> list[str]:
    """The ``--where`` for one series: those for all, and those that begin ``SERIES:``."""
    split = [(text, *text.partition(":")[::2]) for text in words]
    shared = [text for text, own, _ in split if own not in names]
    return shared + [rest for _, own, rest in split if own == name and name]


def _read(path: Path, heading: str | None, words: list[str], options: dict[str, Any]) -> Any:
    from ..epidemic import read_counts
    from ..formats.tables import NoRows

    where: dict[str, list[str]] = {}
    for text in words:
        name, sign, value = text.partition("=")
        if not sign:
            raise ModelError(f"--where takes such as state=Ohio, not {text!r}.")
        where.setdefault(name.strip(), []).append(value)
    try:
        return read_counts(path, heading, where=where, **options)
    except NoRows:
        # A comma is part of a name, as in "Korea, South", unless there is no such name.
        lists = {k: [part for v in values for part in v.split(",")] for k, values in where.items()}
        if lists != where:
            with contextlib.suppress(NoRows):
                return read_counts(path, heading, where=lists, **options)
        raise


@contextlib.contextmanager
def _caught(category: type[Warning], echo: bool) -> Iterator[list[str]]:
    """The texts of the warnings of one kind, once the block has ended. Others pass."""
    notes: list[str] = []
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", category)
        yield notes
    for each in caught:
        if each.category is not category:
            warnings.warn(each.message, stacklevel=1)
            continue
        notes.append(str(each.message))
        if echo:
            print(f"Warning: {each.message}", file=sys.stderr)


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
