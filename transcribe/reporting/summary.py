"""A solution as plain text, and as plain data."""

from __future__ import annotations

import dataclasses
import itertools
import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from ..model.dates import Calendar
from ..model.declarations import by_element
from ..model.labelled import labelled
from ..model.piecewise import Piecewise
from ..results.outputs import EARLIER, baselines, numbers, readings
from ..results.solution import Solution
from ..studies.fragility import Fragility
from . import brief as briefs
from .report import rendered
from .words import Times

_MOST_ARCS = 8
_MOST_CONTROLS = 8
_MOST_LABELS = 20


def aligned(rows: Sequence[Sequence[str]], left: int = 1) -> list[str]:
    """Rows as lines of columns; all but the first ``left`` are set to the right."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return [
        "  ".join(
            cell.ljust(width) if i < left else cell.rjust(width)
            for i, (cell, width) in enumerate(zip(row, widths, strict=True))
        ).rstrip()
        for row in rows
    ]


def _section(title: str, lines: Sequence[str]) -> list[str]:
    return ["", title, *(f"  {line}" for line in lines)] if lines else []


def shown(value: Any) -> str:
    """A number or an array, briefly."""
    if getattr(value, "_names", None):
        parts = [f"{k[1:-1]}: {v:.6g}" for k, v in by_element("", value).items()]
        return f"[{', '.join(parts[:_MOST_LABELS])}{', ...' * (len(parts) > _MOST_LABELS)}]"
    if np.ndim(value):
        return np.array2string(np.ravel(value), precision=6, threshold=8, max_line_width=200)
    return f"{value:.7g}"


def summary(solution: Solution, briefed: bool = True) -> str:
    """See ``Solution.__str__``. If the problem has words for readers, it is ``briefed`` first."""
    lines = [f"{solution.name}: {solution.status}", solution.message]
    if solution.certificate.note and solution.certificate.note not in solution.message:
        lines.append(solution.certificate.note)
    if solution.diagnosis and not solution._details.revisions:  # a re-plan is acted on anyway
        return "\n".join(lines)
    if briefed and has_words(solution):
        own = briefs.brief(solution, briefs.times_of(solution))
        lines += ["", *briefs.wrapped(own.verdict), *briefs.lines(own)] * bool(own.sections)
    lines += ["", *aligned(facts(solution), 2)]
    title = (
        f"Constraints on the true dynamics, at their worst (tolerance {solution.certificate.tol:g})"
    )
    lines += _section(
        title, aligned(constraints(solution), 2) if solution.certificate.constraints else []
    )
    lines += _section("What the limits cost", list(prices(solution)))
    lines += _section("Policy", list(_policy(solution)))
    return "\n".join([*lines, "", effort(solution)])


def has_words(solution: Solution) -> bool:
    """Whether its problem says anything for readers. If not, its own symbols are all there is."""
    stated = baselines(solution).keys() - {EARLIER}
    return bool(solution._details.wording or readings(solution) or stated)


def first_screen(solution: Solution, times: Times, errors: Fragility | None) -> str:
    """What the command line prints: the page's summary, and then the solver's own words."""
    own = briefs.brief(solution, times, errors)
    lines = [
        f"{solution.name}: {solution.status}",
        *briefs.wrapped(own.verdict),
        *briefs.lines(own),
    ]
    name, value = facts(solution)[0]
    said = solution.message if own.sections and not solution.diagnosis else ""
    return "\n".join(
        [*lines, "", *briefs.wrapped(f"{said} {name} {value}. {effort(solution)}".strip())]
    )


def html(solution: Solution) -> str:
    """What a notebook shows."""
    own = briefs.brief(solution, briefs.times_of(solution))
    detail = summary(solution, briefed=False)
    return rendered(
        "notebook.html", title=solution.name, status=solution.status, brief=own, detail=detail
    )


def facts(solution: Solution) -> list[tuple[str, str]]:
    """The numbers that stand alone, each with its name."""
    details, what = (
        solution._details,
        "Objective (maximised)" if solution._details.maximized else "Cost",
    )
    found = [(what, f"{solution.cost:.8g}")]
    found += (
        [("With levels relaxed", f"{solution.bound:.8g}")] if solution.bound is not None else []
    )
    found += [("Before polishing", f"{solution.raw.cost:.8g}")] if solution.raw else []
    text = solution.policy._calendar.text
    dates = f", from {text(solution.policy.span[0])} to {text(solution.tf)}" * bool(text(0))
    found.append(("Final time", f"{solution.tf:.8g} {details.time_unit}{dates}".strip()))
    for name, value in solution.variables.items():
        dates = f" ({', '.join(map(text, np.ravel(value)))})" if name in details.dated else ""
        found.append((name, shown(value) + dates))
    return found + [
        (f"{name} at the start", shown(v)) for name, v in solution.policy.initial.items()
    ]


def effort(solution: Solution) -> str:
    """The method, and what it took."""
    stats = solution.stats
    counts = {
        "steps": stats.steps,
        "iterations" if stats.programmes else "generations": stats.iterations,
    }
    parts = [f"{count:,} {what}" for what, count in counts.items() if count]
    return f"Method: {', '.join([stats.method, *parts, f'{stats.seconds:.2f} s'])}."


def constraints(solution: Solution) -> list[list[str]]:
    """Headings, and a row for each constraint."""
    rows = [["name", "verdict", "value", "limit", "at time", "relative violation"]]
    for check in solution.certificate.values():
        if check.ok and np.isinf(check.value):
            rows.append([check.name, "never applies", "", "", "", ""])
            continue
        verdict = "holds" if check.ok else "BROKEN"
        verdict += f", {len(check.excused)} excused" * bool(check.excused)
        value, limit = check._shown(check.value), check._shown(check.limit)
        time = solution.policy._calendar.shown(check.time)
        rows.append([check.name, verdict, value, limit, time, f"{check.relative:.1g}"])
    return rows


def prices(solution: Solution) -> Iterator[str]:
    """A sentence for each of the user's constraints that has a price."""
    for name, check in solution.certificate.constraints.items():
        price = solution.shadow_prices.get(name, 0)
        if np.any(price) and not name.endswith(".bounds"):
            unit, factor = check._unit
            each = labelled(price / factor, getattr(price, "_names", None))
            what = "objective" if solution._details.maximized else "cost"
            yield (
                f"{name}: the {what} changes by {shown(each)} for each unit"
                f"{f' ({unit})' if unit else ''} that the limit rises."
            )
    for name, why in solution._details.unpriced.items() if solution.status == "optimal" else ():
        yield f"{name} has no sensitivity: {why}." if name else why


def _policy(solution: Solution) -> Iterator[str]:
    elements = [
        (label, curve._pieces[[i]])
        for name, curve in solution.policy.items()
        for i, label in enumerate(curve._elements(name))
    ]
    for label, pieces in elements[:_MOST_CONTROLS]:
        if np.isfinite(pieces.values).all():
            yield label
            arcs = _arcs(pieces, solution._details.bounds[label], solution.policy._calendar)
            yield from (f"  {line}" for line in arcs)
    if len(elements) > _MOST_CONTROLS:
        yield f"and {len(elements) - _MOST_CONTROLS} more; see policy.to_frame()"


def _arcs(pieces: Piecewise, bounds: tuple[float, float], calendar: Calendar) -> list[str]:
    """One control, as stretches of time on and between its bounds."""
    values, breaks = pieces.values[0], pieces.breaks
    near = 1e-5 * (abs(values).max() or 1)
    kinds = [" (lower bound)", " (upper bound)", ""]
    on = abs(values[:, :, None] - bounds).max(axis=1) <= near
    kind = np.where(on.any(axis=1), on.argmax(axis=1), 2)
    few = not pieces.degree and len(values) <= _MOST_ARCS
    edges = np.flatnonzero((np.diff(kind, prepend=-1, append=-1) != 0) | few)
    if len(edges) - 1 > _MOST_ARCS:
        return [f"{len(values)} pieces, between {values.min():.6g} and {values.max():.6g}"]
    rows = []
    for first, last in itertools.pairwise(edges):
        low, high = values[first:last].min(), values[first:last].max()
        level = (
            f"{bounds[kind[first]]:.6g}{kinds[kind[first]]}" if kind[first] < 2 else f"{low:.6g}"
        )
        if kind[first] == 2 and high - low > near:
            level = f"varies between {low:.6g} and {high:.6g}"
        a, b = breaks[first], breaks[last]
        dates = f" ({calendar.text(a)} to {calendar.text(b)})" * bool(calendar.first)
        rows.append([f"t = {a:.6g} to {b:.6g}{dates}", level])
    return aligned(rows, 2)


def plain(value: Any, inputs: bool = False) -> Any:
    """A value as JSON can hold it; None stands for a number that is not finite.

    Among ``inputs``, a limit that is lifted is ``"inf"`` or ``"-inf"``.
    """
    if isinstance(value, dict):
        return {key: plain(item, inputs) for key, item in value.items()}
    if names := getattr(value, "_names", None):
        parts = [
            plain(labelled(part, names[1:] if any(names[1:]) else None), inputs)
            for part in np.asarray(value)
        ]
        return dict(zip(names[0], parts, strict=True)) if names[0] else parts
    if isinstance(value, np.ndarray | np.generic):
        return plain(value.tolist(), inputs)
    if isinstance(value, list | tuple):
        return [plain(item, inputs) for item in value]
    if inputs and isinstance(value, float) and math.isinf(value):
        return str(value)
    return None if isinstance(value, float) and not math.isfinite(value) else value


def records(frame: Any) -> list[dict[str, Any]]:
    """A DataFrame's rows, with None where a value is missing."""
    return list(frame.astype(object).where(frame.notna(), None).to_dict("records"))


def cells(frame: Any) -> list[list[str]]:
    """A DataFrame's headings and rows as text."""
    rows = frame.astype(object).where(frame.notna(), "").to_numpy().tolist()
    return [
        [f"{cell:.7g}" if isinstance(cell, float) else str(cell) for cell in row]
        for row in (list(frame.columns), *rows)
    ]


def _public(fields: list[tuple[str, Any]]) -> dict[str, Any]:
    return {name: value for name, value in fields if not name.startswith("_")}


def record(solution: Solution) -> dict[str, Any]:
    """All but the functions of time, for JSON."""
    names = ("name", "status", "message", "cost", "tf", "variables", "values")
    found = {name: getattr(solution, name) for name in (*names, "shadow_prices", "sensitivities")}
    found["values"] = plain(solution.values, inputs=True)
    if first := solution.policy._calendar.text(0):
        found["first_date"] = first
    found["certificate"] = dataclasses.asdict(solution.certificate, dict_factory=_public)
    found["raw"] = solution.raw and record(solution.raw)
    found["stats"] = dataclasses.asdict(solution.stats)
    found["outputs"] = numbers(solution)
    found["baselines"] = {
        name: {"cost": each.cost, "ok": each.certificate.ok, "outputs": numbers(each)}
        for name, each in baselines(solution).items()
        if name != EARLIER
    }
    if diagnosis := solution.diagnosis:
        found["diagnosis"] = {
            "conflicts": diagnosis.conflicts,
            "relaxations": diagnosis.relaxations,
        }
    return dict(plain(found))
