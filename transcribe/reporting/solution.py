"""The report on one solution."""

from __future__ import annotations

import json
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ..formats.files import write_text
from ..model.dates import UNDATED
from ..model.declarations import by_element
from ..model.piecewise import Piecewise
from ..results.solution import Solution
from ..studies.fragility import ERROR, Fragility, fragility
from . import limits, quantities, style, summary, words
from .brief import Section, brief, times_of, usable
from .chart import chart
from .ending import last_values, trend, watched
from .plot import figure_of, plot
from .quantities import actions, at_limit, beside_baselines, compared, what_matters, wording
from .report import Report
from .words import Times, dated

#: So many charts, and so many parameters, are as much as anyone will look through.
_MOST_CHARTS, _MOST_ROWS = 24, 8


def report(solution: Solution, start: Any = None, errors: Fragility | None = None) -> Report:
    """See ``Solution.report``. The effects of ``errors`` are worked out unless they are given."""
    page = Report(solution.name)
    describe(page, solution, start, errors)
    return page


def describe(
    page: Report, solution: Solution, start: Any = None, errors: Fragility | None = None
) -> None:
    """Add all that there is to say of a solution to a page, the most useful first."""
    times = times_of(solution, start)
    errors = errors or fragility(solution)
    own = brief(solution, times, errors)
    page.text(own.verdict, warning=own.warning)
    page._add("gist", own.gist)
    page._add("sections", own.sections)
    if usable(solution):
        every, baselines = what_matters(solution), list(compared(solution))
        if every:
            page.heading("Over time")
        page._add("charts", [chart(each, times, baselines) for each in every[:_MOST_CHARTS]])
        if len(every) > _MOST_CHARTS:
            page.text(f"These are the first {_MOST_CHARTS} of {len(every)} quantities.")
        fragile = [_fragility(solution, errors)] * (
            solution.certificate.ok and (errors is None or bool(errors.trials))
        )
        page._add("sections", [*fragile, _at_the_end(solution, times)])
    page.figure("solution", "", plot(solution), shown=False)
    page.table("trajectory", "", solution.to_frame(), shown=False)
    page.table("policy", "", solution.policy.to_frame(), shown=False)
    if len(solution.policy):
        with page._folded("The policy in full"):
            _policy(page, solution, start, times)
    if states := beside_baselines(solution, quantities.states):
        with page._folded("The states"):
            page.figure("", "Simulated on the true dynamics.", figure_of(solution, states, ""))
    with page._folded("Solver detail"):
        _detail(page, solution)


def _fragility(solution: Solution, errors: Fragility | None) -> Section:
    title = "How fragile it is"
    if errors is None:
        why = (
            "A saved or copied solution has no formulas"
            if solution._trajectory is None
            else "No fixed plan can follow this system"
        )
        return Section(title, [f"{why}, so errors in its parameters were not tried."])
    lead = "The plan was kept as it is, with each parameter in turn "
    lead += f"{words.percent(ERROR)} higher and lower than assumed. The worse way is shown, and the"
    lead += " other if it breaks another limit."
    unit, factor = wording(solution, "").unit
    rows = [
        [
            *limits.error(solution, trial),
            limits.effect(solution, trial)
            if trial.broken or trial.failed
            else f"{limits.objective(solution)}: {words.amount(trial.cost * factor, unit)}",
        ]
        for worse in errors.trials[:_MOST_ROWS]
        for trial in (worse, worse.opposite)
        if trial
    ]
    more = f" These are the worst {_MOST_ROWS} of {len(errors.trials)}." * (
        len(errors.trials) > _MOST_ROWS
    )
    return Section(title, [lead + more], [["If", "is", "then"], *rows])


def _at_the_end(solution: Solution, times: Times) -> Section:
    rows, limited = [], limits.along(solution).keys() - set(solution._details.equalities)
    for each in watched(solution)[:_MOST_ROWS]:
        which = " (mean)" if each.drawn else " (largest)" * (len(each.pieces) > 1)
        value, size = last_values(each)[-1], np.nanmax(abs(each.pieces.values), initial=0)
        key = each.name if each.kind == "constraint" else f"{each.name}.bounds"
        at_end = key in limited and at_limit(each, np.array([solution.tf]))[0]
        full = f", within {words.percent(quantities.AT_LIMIT)} of the limit or past it" * bool(
            at_end
        )
        value = value * (abs(value) > solution.certificate.tol * size)
        rows.append([each.title + which, words.amount(value, each.unit[0]), trend(each) + full])
    lead = f"Nothing after {times.at(solution.tf)} was counted or checked."
    return Section(
        "What is left at the end", [lead], [["", "Then", "Heading"], *rows] if rows else []
    )


def _policy(page: Report, solution: Solution, start: Any, times: Times) -> None:
    own = [each for each in actions(solution) if each.kind == "output" or each.unit[0]]
    steps = not any(curve._pieces.degree for curve in solution.policy.values())
    if own and steps and not any(each.drawn for each in own):
        edges = Piecewise.stack([c._pieces for c in solution.policy.values()], *times.span).breaks
        columns: dict[str, Any] = {"when": list(map(times.between, edges[:-1], edges[1:]))}
        for each in own:
            means = each.pieces.over(edges) / np.diff(edges)
            means[abs(means) < solution.certificate.tol * abs(means).max()] = 0
            for element, row in zip(each.elements, means, strict=True):
                name = f"{each.title} {element}".strip()
                name = words.heading(name, each.unit[0])
                columns[name] = [float(f"{value:.{words.DIGITS}g}") for value in row]
        page.table("actions", "The mean in each period, in people's units.", pd.DataFrame(columns))
    caption = "In the model's own units. Each row holds from its start until its end. "
    caption += "Equal rows are joined."
    if not steps:
        caption += " A control with an :end column moves to that value during the row."
    page.table("calendar", caption, calendar(solution, start))


def _detail(page: Report, solution: Solution) -> None:
    certificate, details = solution.certificate, solution._details
    page.text(f"Status: {solution.status}. {solution.message}", warning=not certificate.ok)
    if certificate.note:
        page.text(certificate.note, warning=True)
    facts = (": ".join(fact) for fact in summary.facts(solution))
    page.text("\n".join([*facts, summary.effort(solution)]))
    if (frame := solution.comparison()).size > 1:
        page.table(
            "outcomes",
            "In the model's own units.",
            frame.rename_axis(None).reset_index(names="policy" + "_" * ("policy" in frame)),
        )
    if solution.plans:
        made = [
            [
                plan._details.revisions[-1].at if plan._details.revisions else plan.policy.span[0],
                plan.status,
                plan.cost,
            ]
            for plan in solution.plans
        ]
        page.table(
            "plans",
            "Each plan, and the whole cost that it foresaw.",
            pd.DataFrame(made, columns=["t", "status", "cost"]),
        )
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


def write(solution: Solution, page: Report, folder: Path, more: Any = None) -> list[Path]:
    """Write what ``--out`` promises: the saved solution, a summary, and a page with its files."""
    solution.save(folder / "solution.trs")
    record = summary.plain(more or summary.record(solution))
    write_text(json.dumps(record, indent=2) + "\n", folder / "summary.json")
    files = page.write(folder / "report.html", beside=True)
    return [*files, folder / "summary.json", folder / "solution.trs"]
