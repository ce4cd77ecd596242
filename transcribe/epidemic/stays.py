"""The rate at which people end a stay whose length is fixed, or has an Erlang distribution.

The compartment stays one state, which holds everyone in it. Further states say how far they are.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import casadi as ca
import numpy as np

from ..model import declarations as read
from ..model.arrays import finite
from ..model.declarations import Declared, Flow, Stay
from ..model.errors import ModelError, count
from ..model.expression import Expr, symbolic
from ..model.labels import Axis
from ..model.problem import Problem
from ..model.usage import elements, ids, used

#: With more, the stay's spread is under a tenth of its mean, and a fixed length is far cheaper.
_MOST_STAGES = 100
#: Shares that are written to nine digits add up to one.
_SHARES_SUM = 1e-8


def leaving(problem: Problem, item: Declared, length: Any, stages: Any) -> tuple[Expr, Stay]:
    """The rate at which a compartment's people end their stay, given the flows so far."""
    said, like = problem._statement, item.symbol
    what = f"The length of the stay in {item.name!r}"
    length = said.horizon.calendar.length(what, length)
    if not symbolic(length):
        finite(what, length)
    length = read.fitted(what, length, like)
    if ((now := _at_values(problem, length.sx)) <= 0).any():
        raise ModelError(f"{what} must be above zero, not {np.nanmin(now):g}.")
    hazards = _hazards(said.flows, item)
    hazard = _shaped(sum(hazards.values(), ca.SX.zeros(like.size)), like)
    if stages is None:
        if not used(length.sx) <= _parameters(problem):
            raise ModelError(
                f"{what} is fixed, so it cannot vary.", "Give stages=, or a parameter."
            )
        rate, symbols, states = _fixed(problem, item, length, hazard)
    else:
        stages = count("stages", stages, most=_MOST_STAGES)
        rate, symbols, states = _erlang(problem, item, length, hazard, stages)
    return rate, Stay(item.name, length, stages, hazards, symbols, states)


def shares(problem: Problem, given: Sequence[Any], like: Expr) -> list[Expr]:
    """The share that goes to each target. They are scaled to add up to one at any values."""
    parts = [read.fitted("A share of a stay", share, like) for share in given]
    total = sum(parts[1:], parts[0])
    if (abs((now := _at_values(problem, total.sx)) - 1) > _SHARES_SUM).any():
        worst = now[np.nanargmax(abs(now - 1))]
        raise ModelError(f"The shares of a stay must add up to 1, not {worst:g}.")
    if any((_at_values(problem, part.sx) < 0).any() for part in parts):
        raise ModelError("A share of a stay is negative.")
    return [part / total for part in parts]


def require_no_stay(flows: Sequence[Flow], source: Expr | None, target: Expr | None) -> None:
    """Raise if a new flow would change a stay whose rate has been given out already."""
    ends = [set(ids(end.sx)) if end is not None else set() for end in (source, target)]
    for flow in flows:
        if flow.stay and flow.source is not None:
            own = ids(flow.source.sx)
            # Newcomers are in the first stage without more ado; a fixed stay must remember them.
            if ends[0].intersection(own) or (not flow.stay.stages and ends[1].intersection(own)):
                raise ModelError(
                    f"The stay in {flow.stay.compartment!r} is stated already, and depends on "
                    "the flows into and out of it.",
                    "State those first. A compartment has one stay, which may have several "
                    "targets: stay(E, {I: 0.4, A: 0.6}, 5).",
                )


def _erlang(
    problem: Problem, item: Declared, length: Expr, hazard: Expr, stages: int
) -> tuple[Expr, tuple[ca.SX, ...], tuple[str, ...]]:
    """The linear chain trick. The first stage is whoever is in no later one."""
    names = tuple(f"{item.name}.stage{i}" for i in range(2, stages + 1))
    later = [_state(problem, name, item.symbol) for name in names]
    chain, speed = [item.symbol - sum(later), *later], stages / length
    for name, before, own in zip(names, chain, later, strict=False):
        problem.dynamics({name: speed * (before - own) - hazard * own})
    return speed * chain[-1], tuple(each.sx for each in later), names


def _fixed(
    problem: Problem, item: Declared, length: Expr, hazard: Expr
) -> tuple[Expr, tuple[ca.SX, ...], tuple[str, ...]]:
    """Those who came ``length`` ago, less those whom other flows have taken since."""
    said, like = problem._statement, item.symbol
    entering = ca.SX.zeros(like.size)
    for _, row, rate in _touching(said.flows, like, "target"):
        entering[row] += rate
    inflow, elapsed = _shaped(entering, like), problem.t - said.horizon.start
    constant = used(hazard.sx) <= _parameters(problem)
    came = problem.delayed(inflow * np.exp(-hazard * length) if constant else inflow, length, 0)
    # Until then this is the initial value, even where draws have replaced the stated one.
    first = problem.delayed(like, length)
    spread = first / length * np.exp(-hazard * elapsed) if constant else first / length
    rate = came + np.where(problem.t < said.horizon.start + length, spread, 0)
    if constant:
        return rate, (came.sx, first.sx), ()
    total = _state(problem, name := f"{item.name}.hazard", like)
    problem.dynamics({name: hazard})
    before = problem.delayed(total, length)
    return rate * np.exp(before - total), (came.sx, first.sx, before.sx), (name,)


def _state(problem: Problem, name: str, like: Expr) -> Expr:
    return problem.state(name, 0, size=size_of(like.shape, like.axes))


def size_of(shape: tuple[int, ...], axes: Any) -> Any:
    """The ``size`` that declares a symbol with some shape and labels."""
    own = zip(axes or [None] * len(shape), shape, strict=True)
    return tuple(axis.texts if isinstance(axis, Axis) else n for axis, n in own) or None


def _shaped(values: ca.SX, like: Expr) -> Expr:
    return Expr(ca.densify(values), like.shape, like.axes)


def _parameters(problem: Problem) -> set[int]:
    return set(ids(problem._symbols("parameter")))


def _at_values(problem: Problem, formulas: ca.SX) -> Any:
    """Some formulas at the parameters' own values; NaN for those that hold other symbols."""
    declared = problem._statement.declared.values()
    values = [d.value for d in declared if d.kind == "parameter" and d.value is not None]
    if values:
        formulas = ca.substitute(formulas, problem._symbols("parameter"), ca.SX(np.hstack(values)))
    return np.array([float(e) if e.is_constant() else np.nan for e in elements(formulas)])


def _touching(flows: Sequence[Flow], like: Expr, side: str) -> list[tuple[Flow, int, ca.SX]]:
    """The flows that have one end in a compartment: each element's row there, and its rate."""
    rows = {key: row for row, key in enumerate(ids(like.sx))}
    return [
        (flow, rows[key], rate)
        for flow in flows
        if (end := getattr(flow, side)) is not None
        for key, rate in zip(ids(end.sx), elements(flow.rate.sx), strict=True)
        if key in rows
    ]


def _hazards(flows: Sequence[Flow], item: Declared) -> Mapping[str, ca.SX]:
    """The rates per person at which the flows of each kind empty a compartment."""
    found: dict[str, ca.SX] = {}
    for flow, row, rate in _touching(flows, item.symbol, "source"):
        if (each := _per_person(rate, item.symbol.sx[row], {})) is None:
            raise ModelError(
                f"A flow out of {item.labels[row]!r} is not a multiple of it, so it cannot be "
                "shared among people at different points of their stay.",
                f"Write its rate as a product, such as mu * {item.name}.",
            )
        found.setdefault(flow.kind, ca.SX.zeros(item.symbol.size))[row] += each
    return found


def _per_person(rate: ca.SX, people: ca.SX, known: dict[int, ca.SX | None]) -> ca.SX | None:
    """``rate / people`` with the factor cancelled, so that it holds when there are none."""
    if rate.is_zero() or rate.element_hash() == people.element_hash():
        return ca.SX(float(not rate.is_zero()))
    if (key := rate.element_hash()) in known:
        return known[key]
    op, found = rate.op(), None
    operands = [rate.dep(i) for i in range(rate.n_dep())]

    def divided(i: int) -> ca.SX | None:
        return _per_person(operands[i], people, known)

    if op in (ca.OP_ADD, ca.OP_SUB):
        # A long sum is deep on the left, and seldom has the factor in its last term.
        if (right := divided(1)) is not None and (left := divided(0)) is not None:
            found = ca.SX.binary(op, left, right)
    elif op in (ca.OP_NEG, ca.OP_TWICE, ca.OP_SQ) and (inner := divided(0)) is not None:
        found = inner * operands[0] if op == ca.OP_SQ else ca.SX.unary(op, inner)
    for i in {ca.OP_MUL: (1, 0), ca.OP_DIV: (0,), ca.OP_IF_ELSE_ZERO: (1,)}.get(op, ()):
        if (factor := divided(i)) is not None:
            found = ca.SX.binary(op, *operands[:i], factor, *operands[i + 1 :])
            break
    known[key] = found
    return found
