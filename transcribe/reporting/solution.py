"""The report on one solution."""

from __future__ import annotations

import json
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ..formats.files import write_text
from ..model.dates import DAY, UNDATED, Calendar, as_date
from ..model.declarations import by_element
from ..model.errors import ModelError
from ..results.solution import Solution
from . import style, summary
from .plot import plot
from .report import Report


def report(solution: Solution, start: Any = None) -> Report:
    """See ``Solution.report``."""
    page = Report(solution.name)
    describe(page, solution, start)
    return page


def describe(page: Report, solution: Solution, start: Any = None) -> None:
    """Add all that there is to say of a solution to a page."""
    certificate, details = solution.certificate, solution._details
    page.text(f"Status: {solution.status}. {solution.message}", warning=not certificate.ok)
    if certificate.note:
        page.text(certificate.note, warning=True)
    page.text(
        "\n".join(
            [*(": ".join(fact) for fact in summary.facts(solution)), summary.effort(solution)]
        )
    )
    caption = "The controls, the limited quantities and the states, simulated on the true dynamics."
    page.figure("solution", caption, plot(solution))
    page.table("trajectory", "", solution.to_frame(), shown=False)
    page.table("policy", "", solution.policy.to_frame(), shown=False)
    if len(solution.policy):
        page.heading("Policy")
        caption = "Each row holds from its start until its end. Equal rows are joined."
        if any(curve._pieces.degree for curve in solution.policy.values()):
            caption += " A control with an :end column moves to that value during the row."
        page.table("calendar", caption, calendar(solution, start))
    page.heading("Certificate")
    page.text(
        f"The policy was simulated with an adaptive integrator, and each constraint was checked at "
        f"all times to a relative tolerance of {certificate.tol:g}. The certificate "
        f"{'holds' if certificate.ok else 'fails'}. It says nothing of whether the model is right, "
        "or of whether a better policy exists elsewhere."
    )
    page.table("certificate", "", certificate.to_frame(), shown=False)
    if certificate.constraints:
        headings, *rows = summary.constraints(solution)
        page.table("", "Each constraint at its worst.", pd.DataFrame(rows, columns=headings))
    if solution.shadow_prices:
        page.heading("Shadow prices")
        page.text("\n".join(summary.prices(solution)))
        prices = _listed(solution.shadow_prices, "constraint", "d cost / d limit")
        page.table("prices", "In the model's own units, and for small changes only.", prices)
    if solution.values:
        page.heading("Inputs")
        inputs = _listed(solution.values, "parameter", "value")
        if own := {k: v for k, v in solution.values.items() if k in details.dated}:
            days = _listed(own, "parameter", "date")
            days["date"] = days["date"].map(solution.policy._calendar.text)
            inputs = inputs.merge(days, "left", "parameter")
        if solution.sensitivities:
            slopes = _listed(solution.sensitivities, "parameter", "d cost / d parameter")
            inputs = inputs.merge(slopes, "left", "parameter")
        page.table("inputs", "The parameters.", inputs)
    first = {name: curve(solution.policy.span[0]) for name, curve in details.states.items()}
    page.table("", "The states at the start.", _listed(first, "state", "value"))
    if len(history := solution.history):
        page.heading("Convergence")
        caption = "The best candidate of each generation. Early ones may break the constraints."
        for axes, name in zip(
            page.panels("history", caption, 2), ("cost", "violation"), strict=True
        ):
            axes.plot(history["evaluations"], history[name])
            style.label(axes, "candidates simulated", name)
        axes.set_yscale("symlog", linthresh=certificate.tol)
        page.table("history", "", history, shown=False)
    page.text(
        "Solved with " + ", ".join(" ".join(pair) for pair in solution.versions.items()) + "."
    )


def _listed(named: dict[str, Any], kind: str, quantity: str) -> pd.DataFrame:
    rows = [row for name, value in named.items() for row in by_element(name, value).items()]
    return pd.DataFrame(rows, columns=[kind, quantity])


def calendar(solution: Solution, start: Any = None) -> pd.DataFrame:
    """The policy with equal rows joined and, if the date of its first day is known, with dates."""
    frame, unit = (
        replace(solution.policy, _calendar=UNDATED).to_frame(),
        solution._details.time_unit,
    )
    times, values = frame.iloc[:, :2].to_numpy(), frame.iloc[:, 2:]
    opens = np.r_[True, (np.diff(values.to_numpy(), axis=0) != 0).any(axis=1)]
    opens |= any(curve._pieces.degree for curve in solution.policy.values())
    edges = np.append(times[opens, 0], times[-1, 1])
    unit = f" ({unit})" if unit else ""
    spans: dict[str, Any] = {f"from{unit}": edges[:-1], f"until{unit}": edges[1:]}
    if (own := dated(solution.policy._calendar, edges[0], start)).first:
        dates = pd.DatetimeIndex(own.dates(edges)).round("min")
        text = dates.strftime("%Y-%m-%d" if (edges % 1 == edges[0] % 1).all() else "%Y-%m-%d %H:%M")
        spans = {"from": text[:-1], "until": text[1:]} | {
            "from day": edges[:-1],
            "until day": edges[1:],
        }
    return pd.concat([pd.DataFrame(spans), values[opens].reset_index(drop=True)], axis=1)


def dated(own: Calendar, time: float, start: Any) -> Calendar:
    """A problem's own calendar, or else one in which ``time`` falls on the date ``start``."""
    if start is None:
        return own
    try:
        date = as_date("The start", pd.to_datetime(str(start), format="ISO8601"))
    except ValueError:
        raise ModelError(f"The start must be a date such as 2021-01-31, not {start!r}.") from None
    given = Calendar.of(date - time * DAY)
    if own.offset(given):
        raise ModelError(f"The problem starts on {own.text(time)}, not on {given.text(time)}.")
    return given


def write(solution: Solution, page: Report, folder: Path, more: Any = None) -> list[Path]:
    """Write what ``--out`` promises: the saved solution, a summary, and a page with its files."""
    solution.save(folder / "solution.trs")
    record = summary.plain(more or summary.record(solution))
    write_text(json.dumps(record, indent=2) + "\n", folder / "summary.json")
    files = page.write(folder / "report.html", beside=True)
    return [*files, folder / "summary.json", folder / "solution.trs"]
