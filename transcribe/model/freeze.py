"""Check a problem as a whole, and turn it into a ``Model``."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Iterator
from typing import Any

import casadi as ca

from .arrays import column, depends
from .declarations import Declared, Measure, Stated, labels
from .errors import ModelError
from .expression import Between, Expr, Relation
from .model import STATIC, Ends, Limit, Model, Target
from .problem import Problem, Statement


def freeze(problem: Problem) -> Model:
    """The problem's model, built once for as long as the problem does not change."""
    if not isinstance(problem, Problem):
        raise ModelError(f"A tr.Problem is needed, not {type(problem).__name__}.")
    statement = problem._statement
    if "model" not in statement.built:
        statement.built["model"] = _Freezer(statement).model()
    model: Model = statement.built["model"]
    return model


def _ids(expression: ca.SX) -> set[int]:
    return {symbol.element_hash() for symbol in ca.symvar(expression)}


def _is(expression: ca.SX, value: float) -> bool:
    """Whether a scalar is the given constant, which may be NaN."""
    return bool(expression.is_constant()) and str(float(expression)) == str(value)


class _Freezer:
    def __init__(self, statement: Statement) -> None:
        self.said = statement
        self.declared = list(statement.declared.values())
        self.measures = {measure.symbol.element_hash(): measure for measure in statement.measures}
        self.x, self.u, self.s = (self.symbols(kind) for kind in ("state", "control", "signal"))
        self.varying = _ids(column([self.x, self.u, self.s, statement.t.sx]))
        self.known = _ids(self.symbols("parameter"))
        self.static = _ids(column([self.symbols("variable"), statement.tf.sx]))
        horizon = statement.horizon
        if horizon.free:
            self.declared.insert(0, Declared("hidden", "\ntf", statement.tf, statement.origin))
        self.tf = statement.tf.sx if horizon.free else ca.SX(horizon.upper)
        self.at = {
            kind: [ca.SX.sym(kind, part.numel()) for part in (self.x, self.u, self.s)]
            for kind in ("initial", "final")
        }
        self.integrals: dict[int, Measure] = {}
        self.lifted: dict[int, Measure] = {}

    def symbols(self, *kinds: str) -> ca.SX:
        return column(item.symbol.sx for item in self.declared if item.kind in kinds)

    def model(self) -> Model:
        said, written = self.said, self.checked()
        states = [item for item in self.declared if item.kind == "state"]
        path, end = [], []
        for limit in [*self.stated_limits(), *self.declared_limits()]:
            if _ids(limit.body) & self.varying:
                path.append(dataclasses.replace(limit, body=self.pointwise(limit.body)))
            else:
                end.append(dataclasses.replace(limit, body=self.overall(limit.body)))
        objective = said.objective.expression.sx if said.objective else ca.SX(0)
        terminal = self.overall(said.sense * objective)
        lifted = self.lift(end)
        running, terminal, integrals = self.split(terminal, column(limit.body for limit in end))
        order = _rows(self.symbols(*STATIC))
        return Model(
            name=said.name,
            time_unit=said.time_unit,
            units={name: c.unit for name, c in said.constraints.items() if c.unit},
            horizon=said.horizon,
            sense=said.sense,
            declared=tuple(self.declared),
            t=said.t.sx,
            tf=said.tf.sx,
            ends=Ends(
                *self.at["initial"], *self.at["final"], *[column(m.symbol for m in integrals)]
            ),
            rates=self.pointwise(column(said.rates[item.name].expression.sx for item in states)),
            start=self.pointwise(column(item.initial for item in states)),
            running=running,
            integrands=self.pointwise(column(measure.inner for measure in integrals)),
            terminal=terminal,
            path=tuple(_aimed(limit, "u", _rows(self.u)) for limit in path),
            end=tuple(_aimed(limit, "v", order) for limit in end),
            lifted=tuple((order[key], value) for key, value in lifted.items()),
            written=written,
            measures=said.measures,
        )

    def checked(self) -> dict[str, Stated]:
        """The user's formulas by description, once each is known to make sense."""
        said = self.said
        if not self.x.numel():
            raise ModelError("The problem has no state.", "Declare one with state().", said.origin)
        fixed, written = self.known | self.static, {}
        anything = fixed | self.varying | set(self.measures)

        def check(what: str, stated: Stated, allowed: set[int], rule: str = "") -> None:
            for symbol in ca.symvar(stated.expression.sx):
                if symbol.element_hash() not in anything:
                    rule = "That symbol belongs to another problem, or was made outside this one."
                if symbol.element_hash() not in allowed:
                    raise ModelError(f"Cannot use {symbol} in {what}.", rule, stated.origin)

        for item in self.declared:
            if item.kind == "state":
                if item.name not in said.rates:
                    hint = f"Give it one with dynamics({item.name}=...)."
                    raise ModelError(f"State {item.name!r} has no rate.", hint, item.origin)
                what = f"the rate of {item.name!r}"
                written[what] = said.rates[item.name]
                rule = "Use a variable in its place, and set the two equal with subject_to."
                check(what, written[what], fixed | self.varying, rule)
                rule = "Use numbers, parameters and variables there, or state it with subject_to."
                for side, value in (("initial", item.initial), ("final", item.final)):
                    what = f"the {side} value of {item.name!r}"
                    check(what, Stated(Expr(value), item.origin), fixed, rule)
            for value in (item.lower, item.upper) if item.lower is not None else ():
                check(f"the bounds of {item.name!r}", Stated(Expr(value), item.origin), anything)
        for name, stated in said.constraints.items():
            sides = Expr(column(side.sx for side in _sides(stated.expression)))
            written[f"constraint {name!r}"] = Stated(sides, stated.origin)
            check(f"constraint {name!r}", Stated(sides, stated.origin), anything)
        if said.objective:
            written["the objective"] = said.objective
            rule = "It varies with time: put it inside integral(), initial() or final()."
            check("the objective", said.objective, anything - self.varying, rule)
        for measure in said.measures:
            check(str(measure.symbol), Stated(Expr(measure.inner), measure.origin), anything)
        return written

    def stated_limits(self) -> Iterator[Limit]:
        for name, stated in self.said.constraints.items():
            relation, shape = stated.expression, stated.expression.shape
            columns = zip(*(ca.vertsplit(side.sx) for side in _sides(relation)), strict=True)
            for i, (label, sides) in enumerate(zip(labels(name, shape), columns, strict=True)):
                if isinstance(relation, Relation):
                    sides = self.ordered(sides[0], relation.sense[0], sides[1])
                yield from self.limits(sides, name, label, stated.origin, "user", None, shape, i)

    def ordered(self, left: ca.SX, sense: str, right: ca.SX) -> tuple[ca.SX, ...]:
        """A comparison as (lower, body, upper), with the constant side, if any, as the limit."""
        if self.constant(left) and not self.constant(right):
            left, sense, right = right, {"<": ">", ">": "<", "=": "="}[sense], left
        if not self.constant(right):
            left, right = left - right, ca.SX(0)
        lower = ca.SX(-math.inf) if sense == "<" else right
        return lower, left, ca.SX(math.inf) if sense == ">" else right

    def declared_limits(self) -> Iterator[Limit]:
        order = _rows(self.x)
        for item in self.declared:
            if item.lower is None or item.upper is None:
                continue
            shape = item.symbol.shape
            for i, (label, symbol) in enumerate(
                zip(item.labels, ca.vertsplit(item.symbol.sx), strict=True)
            ):
                row = order.get(symbol.element_hash())
                target: Target | None = None if row is None else ("x", row)
                names = (f"{item.name}.bounds", f"{label}.bounds", item.origin)
                sides = (item.lower[i], symbol, item.upper[i])
                yield from self.limits(sides, *names, "bounds", target, shape, i)
                if row is None or item.initial is None or item.final is None:
                    continue
                for kind, value in (("initial", item.initial[i]), ("final", item.final[i])):
                    if not _is(value, math.nan):
                        names = (f"{item.name}.{kind}", f"{label}.{kind}", item.origin)
                        sides = self.ordered(self.at[kind][0][row], "=", value)
                        target = ("x0" if kind == "initial" else "xf", row)
                        target = target if self.constant(value) else None
                        source = "definition" if kind == "initial" else "final"
                        yield from self.limits(sides, *names, source, target, shape, i)

    def limits(
        self, sides: tuple[ca.SX, ...], name: str, label: str, *rest: Any
    ) -> Iterator[Limit]:
        """One limit for the sides that are constant, and one more for each side that is not."""
        lower, body, upper = sides
        origin, source, _, *place = rest
        if not self.constant(lower):
            moved = self.ordered(body, ">", lower)
            yield Limit(name, label, moved[0], moved[1], moved[2], origin, source, None, *place)
            lower = ca.SX(-math.inf)
        if not self.constant(upper):
            moved = self.ordered(body, "<", upper)
            yield Limit(name, label, moved[0], moved[1], moved[2], origin, source, None, *place)
            upper = ca.SX(math.inf)
        if source == "user" or not (_is(lower, -math.inf) and _is(upper, math.inf)):
            yield Limit(name, label, lower, body, upper, *rest)

    def constant(self, expression: ca.SX) -> bool:
        return _ids(expression) <= self.known

    def pointwise(self, expression: ca.SX) -> ca.SX:
        """A formula along the trajectory. Measures inside it become hidden statics."""
        for key in sorted(_ids(expression) & self.measures.keys(), key=list(self.measures).index):
            self.lifted.setdefault(key, self.measures[key])
        return self.timed(expression)

    def timed(self, expression: ca.SX) -> ca.SX:
        if self.said.horizon.free:
            return expression
        return ca.substitute(expression, self.said.tf.sx, self.tf)

    def overall(self, expression: ca.SX) -> ca.SX:
        """A formula on the whole trajectory, in terms of ``Ends``."""
        found = [s for s in ca.symvar(expression) if s.element_hash() in self.measures]
        values = [self.value(self.measures[symbol.element_hash()]) for symbol in found]
        return self.timed(ca.substitute(expression, column(found), column(values)))

    def value(self, measure: Measure) -> ca.SX:
        inner = self.pointwise(measure.inner)
        if measure.kind == "integral":
            own = dataclasses.replace(measure, symbol=ca.SX.sym(str(measure.symbol)))
            return self.integrals.setdefault(measure.symbol.element_hash(), own).symbol
        time = self.tf if measure.kind == "final" else ca.SX(self.said.horizon.start)
        old = column([self.x, self.u, self.s, self.said.t.sx])
        return ca.substitute(inner, old, column([*self.at[measure.kind], time]))

    def lift(self, end: list[Limit]) -> dict[int, ca.SX]:
        """Declare the hidden statics, and tie each to its value by a limit added to ``end``."""
        values: dict[int, ca.SX] = {}
        while waiting := [key for key in self.lifted if key not in values]:
            measure, name = self.lifted[waiting[0]], f"\n{len(values)}"
            values[waiting[0]] = value = self.value(measure)
            self.declared.append(Declared("hidden", name, Expr(measure.symbol), measure.origin))
            zero = ca.SX(0)
            end.append(Limit(name, name, zero, measure.symbol - value, zero, None, "definition"))
        return values

    def split(self, terminal: ca.SX, bodies: ca.SX) -> tuple[ca.SX, ca.SX, list[Measure]]:
        """Take the integrals that only add to the objective out of it, as a running cost."""
        running, kept = ca.SX(0), []
        for measure in self.integrals.values():
            weight = ca.densify(ca.jacobian(terminal, measure.symbol))
            rest = ca.substitute(terminal, measure.symbol, ca.SX(0))
            linear = self.constant(weight) and not weight.is_zero() and _smooth(terminal)
            if linear and not depends(bodies, measure.symbol).any():
                running, terminal = running + weight * self.timed(measure.inner), rest
            else:
                kept.append(measure)
        return running, terminal, kept


def _smooth(expression: ca.SX) -> bool:
    """Whether a formula has no branches, which its derivative would not show."""
    return bool(expression.is_smooth())


def _sides(relation: Expr) -> tuple[Expr, ...]:
    if isinstance(relation, Between):
        return relation.lower, relation.body, relation.upper
    assert isinstance(relation, Relation)
    return relation.left, relation.right


def _rows(symbols: ca.SX) -> dict[int, int]:
    return {symbol.element_hash(): row for row, symbol in enumerate(symbols.nonzeros())}


def _aimed(limit: Limit, kind: Any, rows: dict[int, int]) -> Limit:
    """A limit on a bare control or static is a bound on it, however it was written."""
    row = rows.get(limit.body.element_hash())
    return limit if row is None else dataclasses.replace(limit, target=(kind, row))
