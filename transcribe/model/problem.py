"""The statement of an optimal control problem."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, Literal

import casadi as ca
import numpy as np

from . import declarations as read
from .arrays import Shape, column, finite
from .declarations import Declared, Flow, Kind, Measure, Stated
from .errors import ModelError, Origin, caller, count, missing, reject_options, unknown
from .expression import Expr, describe, wrap
from .grids import Free, FreeTime, Grid, Horizon, PiecewiseConstant, as_grid
from .packing import packed, unpacked
from .usage import elements

_MOST_ELEMENTS = 100_000
#: The elements of a longer vector are not described one by one, as each may use all the symbols.
_MOST_DESCRIBED = 200


@dataclass
class Statement:
    """Everything that has been said of one problem."""

    name: str
    time_unit: str
    horizon: Horizon
    origin: Origin | None
    t: Expr
    tf: Expr
    declared: dict[str, Declared] = field(default_factory=dict)
    rates: dict[str, Stated] = field(default_factory=dict)
    constraints: dict[str, Stated] = field(default_factory=dict)
    measures: list[Measure] = field(default_factory=list)
    objective: Stated | None = None
    sense: float = 1.0  # -1 when maximising
    #: The states whose rates come from ``flows``.
    compartments: list[str] = field(default_factory=list)
    flows: list[Flow] = field(default_factory=list)
    #: What has been built from the statement; emptied whenever it changes.
    built: dict[str, Any] = field(default_factory=dict)


class Problem:
    """An optimal control problem: symbols, dynamics, constraints and an objective.

    Args:
        horizon: The final time ``T``, a pair ``(t0, T)``, or a ``FreeTime``.
        name: A title for summaries and plots.
        time_unit: What time is measured in, such as ``"days"``, for the same.
    """

    def __init__(
        self,
        horizon: float | tuple[float, float] | FreeTime,
        name: str = "problem",
        time_unit: str = "",
        **options: Any,
    ) -> None:
        reject_options(options, ("horizon", "name", "time_unit"))
        time, end = Expr(ca.SX.sym("t")), Expr(ca.SX.sym("tf"))
        self._statement = Statement(
            str(name), str(time_unit), Horizon.of(horizon), caller(), time, end
        )

    def __repr__(self) -> str:
        kinds = [item.kind for item in self._statement.declared.values()]
        states, controls = kinds.count("state"), kinds.count("control")
        return f"<Problem {self.name!r}: {states} states, {controls} controls>"

    if not TYPE_CHECKING:  # or type checkers would accept any attribute

        def __getattr__(self, name: str) -> Any:
            hint = f" Write tr.{name}(problem, ...)." * (name in ("solve", "simulate", "sweep"))
            raise AttributeError(f"A Problem has no attribute {name!r}.{hint}", name=name, obj=self)

    def __getstate__(self) -> tuple[bytes, str]:
        return packed(dataclasses.replace(self._statement, built={}))

    def __setstate__(self, state: tuple[bytes, str]) -> None:
        self._statement = unpacked(*state)

    def __deepcopy__(self, _: Any = None) -> Problem:
        # A copy shares the symbols, so formulas written for one hold in the other.
        twin = object.__new__(type(self))
        twin._statement = dataclasses.replace(self._statement, built={})
        own = vars(twin._statement)
        own.update(
            {name: value.copy() for name, value in own.items() if isinstance(value, dict | list)}
        )
        return twin

    __copy__ = __deepcopy__

    def __getitem__(self, name: str) -> Expr:
        """The symbol that was declared under ``name``."""
        if name not in self._statement.declared:
            raise missing("name", name, self._statement.declared)
        return self._statement.declared[name].symbol

    @property
    def name(self) -> str:
        """The problem's title."""
        return self._statement.name

    @property
    def t(self) -> Expr:
        """The symbol for time."""
        return self._statement.t

    @property
    def tf(self) -> Expr:
        """The symbol for the final time."""
        return self._statement.tf

    def state(
        self,
        name: str,
        initial: Any = None,
        final: Any = None,
        bounds: Any = None,
        guess: Any = None,
        scale: Any = None,
        size: int | None = None,
        **options: Any,
    ) -> Expr:
        """Declare a state. An end value that is left out is free.

        Args:
            name: Its name in dynamics, solutions and tables.
            initial: Its value at the start; may use parameters and variables.
            final: Its value at the end; may use parameters and variables.
            bounds: ``(lower, upper)``, held at all times; None is no bound.
            guess: A number, ``(start, end)`` or a function of time. Rarely needed.
            scale: Its typical size. Rarely needed.
            size: The length of a vector.
        """
        reject_options(options, ("initial", "final", "bounds", "guess", "scale", "size"))
        shape = _shape(size)
        return self._declare(
            "state",
            name,
            shape,
            initial=read.optional(f"The initial value of {name!r}", initial, shape, math.nan),
            final=read.optional(f"The final value of {name!r}", final, shape, math.nan),
            **_search(name, shape, bounds, guess, scale),
        )

    def control(
        self,
        name: str,
        bounds: Any = None,
        grid: Grid | None = None,
        guess: Any = None,
        scale: Any = None,
        size: int | None = None,
        **options: Any,
    ) -> Expr:
        """Declare a control, which is ``Free()`` unless ``grid`` says otherwise. See ``state``."""
        reject_options(options, ("bounds", "grid", "guess", "scale", "size"))
        shape, horizon = _shape(size), self._statement.horizon
        grid = Free() if grid is None else as_grid(name, grid)
        if isinstance(grid, PiecewiseConstant) and math.isfinite(horizon.upper):
            grid.check(name, horizon.start, horizon.upper)
        search = _search(name, shape, bounds, guess, scale)
        return self._declare("control", name, shape, grid=grid, **search)

    def parameter(self, name: str, value: Any, size: int | None = None, **options: Any) -> Expr:
        """Declare a known number, vector or matrix that ``solve(values=...)`` can change."""
        reject_options(options, ("value", "size"))
        array = finite(f"The value of {name!r}", value, None if size is None else _shape(size))
        return self._declare("parameter", name, array.shape, value=array.ravel())

    def variable(
        self,
        name: str,
        bounds: Any = None,
        guess: Any = None,
        scale: Any = None,
        size: int | None = None,
        **options: Any,
    ) -> Expr:
        """Declare a constant that the optimiser chooses."""
        reject_options(options, ("bounds", "guess", "scale", "size"))
        shape = _shape(size)
        guess = None if guess is None else finite(f"The guess of {name!r}", guess, shape)
        return self._declare("variable", name, shape, **_search(name, shape, bounds, guess, scale))

    def signal(
        self, name: str, times: Any, values: Any, interpolation: str = "linear", **options: Any
    ) -> Expr:
        """Declare data over time: ``"step"``, ``"linear"`` or ``"cubic"``, held beyond its ends.

        A step takes each value from its time on. A table of values, a row per time, gives a vector.
        """
        from .signals import interpolate

        reject_options(options, ("times", "values", "interpolation"))
        curve = interpolate(name, times, values, interpolation)
        return self._declare("signal", name, np.shape(values)[1:], curve=curve)

    def dynamics(self, rates: Mapping[Any, Any] | None = None, /, **named: Any) -> None:
        """Give states their rates of change, by keyword or as a dict by name."""
        if not isinstance(rates, Mapping | None):
            raise ModelError(
                "dynamics takes rates by name.", "Write dynamics(x=...) or dynamics({'x': ...})."
            )
        statement = self._statement
        new: dict[str, Stated] = {}
        for key, rate in [*(rates or {}).items(), *named.items()]:
            state = self._state(key)
            name = state.name
            if name in statement.rates or name in new:
                raise ModelError(f"State {name!r} already has a rate.", "Give each state one.")
            new[name] = Stated(
                read.fitted(f"The rate of {name!r}", rate, state.symbol.shape), caller()
            )
        statement.rates.update(new)
        statement.built.clear()

    def initial(self, expression: Any) -> Expr:
        """The value of an expression at the start."""
        return self._measure("initial", expression)

    def final(self, expression: Any) -> Expr:
        """The value of an expression at the end."""
        return self._measure("final", expression)

    def integral(self, expression: Any) -> Expr:
        """The integral of an expression over the horizon."""
        return self._measure("integral", expression)

    def subject_to(
        self,
        relation: Any,
        name: str | None = None,
        unit: str | tuple[str, float] | None = None,
        **options: Any,
    ) -> None:
        """Add a constraint, which holds at all times if it varies with time.

        Args:
            relation: A comparison with ``<=``, ``>=`` or ``==``, or a ``between``.
            name: Its name in certificates, shadow prices and diagnoses.
            unit: How messages and plots show it: a name, or a name and a factor, such as
                ``("beds", population)`` for a share of the population. Results are not converted.
        """
        reject_options(options, ("name", "unit"))
        constraints = self._statement.constraints
        if name is None:
            numbered = (
                f"constraint {len(constraints) + i + 1}" for i in range(len(constraints) + 1)
            )
            name = next(name for name in numbered if name not in constraints)
        if _checked_name(name) in constraints:
            raise ModelError(
                f"The constraint name {name!r} is already taken.",
                "Choose another; for two limits on one quantity, use tr.between(lower, x, upper).",
            )
        constraints[name] = Stated(read.constraint(relation), caller(), read.unit(unit))
        self._statement.built.clear()

    def minimize(self, objective: Any) -> None:
        """Set the number to make as small as possible."""
        self._optimize(objective, 1.0)

    def maximize(self, objective: Any) -> None:
        """Set the number to make as large as possible."""
        self._optimize(objective, -1.0)

    def _optimize(self, objective: Any, sense: float) -> None:
        expression = wrap(objective)
        if expression.size != 1:
            raise ModelError(
                f"The objective has shape {expression.shape}.", "Sum it to one number."
            )
        if self._statement.objective is not None:
            raise ModelError(
                "The problem already has an objective.", "Add the terms up in one call."
            )
        self._statement.objective = Stated(expression, caller())
        self._statement.sense = sense
        self._statement.built.clear()

    def _state(self, key: Any) -> Declared:
        """A state, by its name or its symbol."""
        declared = self._statement.declared
        if isinstance(key, str):
            found = declared.get(key)
        else:
            found = next((item for item in declared.values() if item.symbol is key), None)
        if found is None or found.kind != "state":
            raise unknown("state", key, (d.name for d in declared.values() if d.kind == "state"))
        return found

    def _declare(self, kind: Kind, name: str, shape: Shape, **details: Any) -> Expr:
        declared = self._statement.declared
        if _checked_name(name) in declared:
            first = declared[name]
            place = f" on line {first.origin.line}" if first.origin else ""
            raise ModelError(
                f"The name {name!r} is already taken by a {first.kind}{place}.", "Choose another."
            )
        symbol = read.symbols(kind, name, shape)
        declared[name] = Declared(kind, name, symbol, caller(), **details)
        self._statement.built.clear()
        return symbol

    def _measure(self, kind: Literal["initial", "final", "integral"], value: Any) -> Expr:
        inner, origin = wrap(value), caller()
        whole = describe(inner.sx, 40) if inner.size > _MOST_DESCRIBED else ""
        measures = []
        for i, element in enumerate(elements(inner.sx)):
            brief = whole and not element.is_leaf()
            text = f"element {i} of {whole}" if brief else describe(element, 40)
            measures.append(Measure(kind, ca.SX.sym(f"{kind}({text})"), element, origin))
        self._statement.measures.extend(measures)
        return Expr(column(measure.symbol for measure in measures), inner.shape)


def _shape(size: int | None) -> Shape:
    return () if size is None else (count("size", size, most=_MOST_ELEMENTS),)


def _search(name: str, shape: Shape, bounds: Any, guess: Any, scale: Any) -> dict[str, Any]:
    lower, upper = read.bounds(name, bounds, shape)
    return {
        "lower": lower,
        "upper": upper,
        "guess": read.guess(name, guess, shape),
        "scale": read.scale(name, scale, shape),
    }


def _checked_name(name: object) -> str:
    if not isinstance(name, str) or not name.strip() or not name.isprintable():
        raise ModelError(f"A name must be a line of text, not {name!r}.")
    return name
