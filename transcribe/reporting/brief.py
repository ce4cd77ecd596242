"""A solution for those who decide: what to do, what it buys, what binds and what could go wrong."""

from __future__ import annotations

import textwrap
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ..model.declarations import by_element
from ..model.policy import Curve
from ..results import outputs
from ..results.solution import Solution
from ..studies.fragility import Fragility
from . import limits, news, words
from .ending import unfinished
from .phases import phases
from .quantities import actions, compared, constraints, wording
from .words import Times, amount, number

#: So many actions, elements of an array, and sentences on limits fit on a first screen.
_MOST_ACTIONS, _MOST_ELEMENTS, _MOST_LIMITS = 6, 4, 6
#: So many outcomes are compared in a sentence.
_MOST_CHANGES = 3
_DANGERS = "What could go wrong"
#: That of a terminal; and the least for a table's last column, which may be wrapped.
_WIDTH, _NARROWEST = 100, 35


@dataclass(frozen=True)
class Section:
    """A title; then sentences, a table whose first row is its headings, and points."""

    title: str
    lead: list[str] = field(default_factory=list)
    table: list[list[str]] = field(default_factory=list)
    points: list[str] = field(default_factory=list)
    #: Whether the table is of ``numbers``, of ``phases``, or of other ``text``.
    kind: str = "text"


@dataclass(frozen=True)
class Brief:
    """The ``verdict``, which is a ``warning`` unless the policy can be used; and the rest."""

    verdict: str
    warning: bool
    sections: list[Section]

    @property
    def gist(self) -> list[str]:
        """What it buys and what could go wrong, for the top of a small screen."""
        bought = [
            text for each in self.sections if each.kind == "numbers" for text in each.lead[:1]
        ]
        dangers = [text for each in self.sections if each.title == _DANGERS for text in each.points]
        return bought + dangers


def times_of(solution: Solution, start: Any = None) -> Times:
    """How its times are said; as dates, if it has them or is given that of its ``start``."""
    policy = solution.policy
    calendar = words.dated(policy._calendar, policy.span[0], start)
    return Times(calendar, solution._details.time_unit, policy.span)


def usable(solution: Solution) -> bool:
    """Whether it has a policy of which anything is worth saying."""
    return solution.status in ("optimal", "feasible", "infeasible") and np.isfinite(solution.cost)


def brief(solution: Solution, times: Times, fragility: Fragility | None = None) -> Brief:
    """That of a solution. Without its ``fragility``, less is said of what could go wrong."""
    if not usable(solution):
        return Brief(f"There is no plan to act on. {solution.message}", True, [])
    said = list(limits.sentences(solution, times))
    if len(said) > _MOST_LIMITS:
        said[_MOST_LIMITS - 1 :] = [f"{len(said) - _MOST_LIMITS + 1} more are in the certificate."]
    if said and solution._details.leveled and solution.certificate.ok and not solution.plans:
        said.append("With levels, a limit has no price: solve again to see what more would buy.")
    remedies = list(limits.relaxations(solution))
    enough = solution.diagnosis and len(solution.diagnosis.relaxations) > 1
    sections = [
        Section(
            "What would make it possible",
            ["Any one of these is enough."] * bool(enough),
            points=remedies,
        ),
        _what_to_do(solution, times),
        _what_it_buys(solution),
        Section("Limits", points=said),
        Section(_DANGERS, points=list(_dangers(solution, times, fragility))),
    ]
    kept = [each for each in sections if each.lead or each.table or each.points]
    return Brief(_verdict(solution, times), not solution.certificate.ok, kept)


def _verdict(solution: Solution, times: Times) -> str:
    details, broken = solution._details, words.listed(limits.broken(solution), last="or")
    keeps = "keeps every limit"
    if details.draws:
        least = f"at least {details.draws - details.excusable} of" if details.excusable else "all"
        keeps = f"keeps each limit in {least} {words.counted(details.draws, 'draw')}"
    keeps += f" from {times.at(details.revisions[-1].at)} on" if details.revisions else ""
    if solution.plans:
        troubled = sum(plan.status == "infeasible" for plan in solution.plans)
        text = f"This is what {words.counted(len(solution.plans), 'plan')} in a row come to on the"
        text += f" true system. It {f'does not keep {broken}' if broken else keeps}."
        return text + f" In {troubled} of them the limits could not be met." * bool(troubled)
    if solution.diagnosis:
        return f"No plan was found that {keeps}. That is evidence from searches, not proof."
    if broken:
        return f"This plan does not keep {broken}."
    text = f"This plan {keeps}, if the model is right."
    if solution.status != "optimal":
        return f"{text} It has not been shown to be the best."
    return f"{text} No small change improves it, though a quite different plan might."


def _what_to_do(solution: Solution, times: Times) -> Section:
    details, every = solution._details, actions(solution)
    start = details.revisions[-1].at if details.revisions else times.span[0]
    rows = [
        [words.capital(times.between(phase.start, phase.end)), *phase.said]
        for phase in phases(solution, every[:_MOST_ACTIONS], start)
    ]
    headings = [each.title + " (mean of the draws)" * each.drawn for each in every[:_MOST_ACTIONS]]
    points = list(_constants(solution, times))
    if len(every) > _MOST_ACTIONS:
        points.append(
            f"The policy's table has {words.listed([q.title for q in every[_MOST_ACTIONS:]])} too."
        )
    lead = [f"Until {times.at(start)}, the earlier plan was followed."] * bool(details.revisions)
    lead += news.sentences(solution)
    title = "The closest plan" if solution.diagnosis else "What it does"
    title = (
        "What was done" if solution.plans else "What to do" if solution.certificate.ok else title
    )
    return Section(title, lead, [["When", *headings], *rows] if rows else [], points, "phases")


def _constants(solution: Solution, times: Times) -> Iterator[str]:
    chosen = [(name, "", value) for name, value in solution.variables.items()]
    chosen += [(name, " at the start", value) for name, value in solution.policy.initial.items()]
    for name, more, value in chosen:
        label, (unit, factor) = wording(solution, name)
        dated, own = name in solution._details.dated, by_element("", value)
        said = [
            f"{key[1:-1]} " * (not key[1:-1].replace(",", "").isdecimal() and bool(key))
            + (times.at(each) if dated else amount(each * factor, unit))
            for key, each in own.items()
        ]
        yield f"{label or name}{more}: {words.listed(said, 2 * _MOST_ELEMENTS)}."


def outcomes(solution: Solution) -> dict[str, tuple[float, str]]:
    """The numbers to compare policies by, each with its unit: outputs, then the objective."""
    found: dict[str, tuple[float, str]] = {}
    for name, reading in outputs.readings(solution).items():
        if not isinstance(reading.value, Curve) and np.size(mean := reading.mean) <= _MOST_ELEMENTS:
            unit, factor = reading.unit
            found |= {k: (value * factor, unit) for k, value in by_element(name, mean).items()}
    unit, factor = wording(solution, "").unit
    name = limits.objective(solution)
    same = name in found and np.isclose(found[name][0], solution.cost * factor)
    return found | {
        name + " (the objective)" * (name in found and not same): (solution.cost * factor, unit)
    }


def _worst(solution: Solution, names: list[str]) -> dict[str, tuple[float, str]]:
    checks = (
        (name, limits.shown(solution, name, solution.certificate[name]))
        for name in names
        if name in solution.certificate.constraints
    )
    return {f"{name}, at its worst": (value, unit) for name, (value, _, unit, _) in checks}


def _what_it_buys(solution: Solution) -> Section:
    others, own = compared(solution), outcomes(solution)
    # Without outputs, what is limited shows best what a plan is for.
    plain = (
        q.name
        for q in constraints(solution)
        if len({(s.value, s.upper) for s in q.sides}) == 1 and q.sides[0].value
    )
    names = list(plain)[:_MOST_ELEMENTS] if len(own) == 1 and others else []
    columns = [_worst(each, names) | outcomes(each) for each in (solution, *others.values())]
    table = [["", "Closed loop" if solution.plans else "This plan", *others]]
    for name, (_, unit) in columns[0].items():
        cells = (number(column.get(name, (np.nan, ""))[0]) for column in columns)
        table.append([words.heading(name, unit), *cells])
    if others:
        table.append(["Keeps the limits", *map(_keeps, (solution, *others.values()))])
    lead = []
    if others:
        values = (
            (name, value, columns[1].get(name, (np.nan, ""))[0], unit)
            for name, (value, unit) in columns[0].items()
        )
        changes = [
            f"{name} {text}" for name, a, b, unit in values if (text := _against(a, b, unit))
        ]
        name, other = next(iter(others.items()))
        # The objective is last. It leads, unless the other gains by breaking a limit.
        if other.certificate.ok and len(changes) <= _MOST_CHANGES:
            changes = changes[-1:] + changes[:-1]
        elif len(changes) > 1:
            changes = changes[: min(len(changes) - 1, _MOST_CHANGES)]
        lead += [f'Against "{name}": {"; ".join(changes)}.'] * bool(changes)
        lead += _unfair(solution, others)
    lead += ["These are means over the draws."] * bool(solution._details.draws)
    return Section("What it buys" if others else "What it comes to", lead, table, kind="numbers")


def _unfair(solution: Solution, others: dict[str, Solution]) -> Iterator[str]:
    """Why a plan may be the best though baselines score better."""
    names = [
        f'"{k}"' for k, v in others.items() if v.status == "infeasible" and _better(v, solution)
    ]
    if names and solution.certificate.ok:
        does, breaks = ("does", "breaks") if len(names) == 1 else ("do", "break")
        text = f'{words.listed(names)} {does} better on "{limits.objective(solution)}"'
        yield f"{text}, but {breaks} a limit."


def _against(value: float, other: float, unit: str) -> str:
    from_none = f"{amount(value, unit)}, against none" if other == 0 < value else ""
    return from_none or words.change(value, other)


def _better(other: Solution, solution: Solution) -> bool:
    gain = (other.cost - solution.cost) * (1 if solution._details.maximized else -1)
    return gain > 0 and number(other.cost) != number(solution.cost)


def _keeps(solution: Solution) -> str:
    if solution.status == "failed":
        return "breaks down"
    if names := limits.broken(solution, briefly=True):
        return f"fails {', '.join(names[:2])}{', ...' * (len(names) > 2)}"
    draws = solution._details.draws
    excused = {draw for check in solution.certificate.values() for draw in check.excused}
    return f"all in {draws - len(excused)} of {draws} draws" if excused else "yes"


def _dangers(solution: Solution, times: Times, fragility: Fragility | None) -> Iterator[str]:
    details, certificate = solution._details, solution.certificate
    if certificate.restarts:
        yield "The system is unstable: small errors grow, so following the plan takes feedback."
    elif certificate.note:
        yield certificate.note
    for name, check in (pair for pair in certificate.items() if pair[1].excused):
        draws = f"{len(check.excused)} of the {details.draws} draws"
        worst = limits.worst_excused(solution, name, check)
        yield f"As the risk allows, {limits.title(solution, name)} is broken in {draws}{worst}."
    if fragility:
        yield from limits.fragile(solution, fragility)
    for name, other in compared(solution).items():
        if other.certificate.ok and _better(other, solution):
            yield f'"{name}" keeps the limits, and does better on "{limits.objective(solution)}".'
    if left := unfinished(solution):
        stops = f"The plan stops {times.on(solution.tf)} and ignores what follows"
        yield f"{stops}, though {' and '.join(left)}."


def lines(own: Brief) -> list[str]:
    """Its sections for a terminal."""
    found = []
    for section in own.sections:
        found += ["", section.title]
        found += [line for text in section.lead for line in wrapped(text, "  ", "  ")]
        found += _table(section)
        found += [line for text in section.points for line in wrapped(text, "  - ", "    ")]
    return found


def wrapped(text: str, first: str = "", later: str = "") -> list[str]:
    """A sentence as lines that fit a terminal. A number stays with its percent sign."""
    lines = textwrap.wrap(
        text.replace(" %", "\0%"),
        _WIDTH,
        initial_indent=first,
        subsequent_indent=later,
        break_on_hyphens=False,
    )
    return [line.replace("\0", " ") for line in lines]


def _table(section: Section) -> list[str]:
    if not (table := section.table):
        return []
    widths = [max(map(len, column)) for column in zip(*table, strict=True)]
    if section.kind == "numbers":
        cells = ([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])] for row in table)
        return [("  " + "  ".join(row)).rstrip() for row in cells]
    found, (headings, *rows), indent = [], table, sum(widths[:-1]) + 2 * len(widths)
    if indent + min(widths[-1], _NARROWEST) <= _WIDTH:
        for *first, last in table:
            head = "  " + "  ".join(map(str.ljust, first, widths)) + "  "
            found += wrapped(last, head, " " * indent)
        return found
    for when, *said in rows:
        texts = [f"{heading}: {text}." for heading, text in zip(headings[1:], said, strict=True)]
        found += wrapped(" ".join(texts), f"  {when.ljust(widths[0])}  ", " " * (widths[0] + 4))
    return found
