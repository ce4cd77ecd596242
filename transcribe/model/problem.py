"""The statement of an optimal control problem."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import casadi as ca
import numpy as np

from . import declarations as read
from . import delays, equations, printing
from . import levels as tiers
from . import times as when
from .arrays import Shape, column, finite
from .dates import has_date
from .declarations import Declared, Kind, Measure, MeasureKind, Stated, Windows
from .errors import ModelError, caller, checked_name, missing, reject_options, unknown
from .expression import Expr, wrap
from .extremes import check_extremes, doubtful_sides
from .grids import Free, FreeTime, Grid, Horizon, Length, Time, as_grid
from .jumps import Reset, read_times
from .labelled import numbers
from .labels import Axes, Rank
from .layout import Size, layout, of_data
from .measures import measures, variation_power
from .notebooks import Summarized
from .outputs import Baseline, Output, baseline_policy, control_name, wording
from .packing import packed, unpacked
from .statement import Statement

_WORDS = ("label", "unit")


class Problem(Summarized):
    """An optimal control problem: symbols, dynamics, constraints and an objective.

    ``print`` it for its equations.

    Args:
        horizon: The final time ``T``, a pair ``(t0, T)``, or a ``FreeTime``. With a date as
            ``t0``, time counts days from it, and any time may be given as a date.
        name: A title for summaries and plots.
        time_unit: What time is measured in, such as ``"days"``, for the same.
    """

    def __init__(
        self,
        horizon: Length | tuple[Time, Time | Length | FreeTime] | FreeTime,
        name: str = "problem",
        time_unit: str = "",
        **options: Any,
    ) -> None:
        reject_options(options, ("horizon", "name", "time_unit"))
        span = Horizon.of(horizon, str(time_unit))
        time, end = Expr(ca.SX.sym("t")), Expr(ca.SX.sym("tf"))
        time.calendar = end.calendar = span.calendar
        unit = str(time_unit) or "days" * bool(span.calendar.first)
        self._statement = Statement(str(name), unit, span, caller(), time, end)

    def __repr__(self) -> str:
        return f"<Problem {self.name!r}: {printing.counts(self._statement)}>"

    def __str__(self) -> str:
        return printing.statement(self._statement)

    if not TYPE_CHECKING:  # or type checkers would accept any attribute

        def __getattr__(self, name: str) -> Any:
            hint = f" Write tr.{name}(problem, ...)." * (name in ("solve", "simulate", "sweep"))
            raise AttributeError(f"A Problem has no attribute {name!r}.{hint}", name=name, obj=self)

    def __getstate__(self) -> tuple[bytes, str]:
        return packed(dataclasses.replace(self._statement, built={}))

    def __setstate__(self, state: tuple[bytes, str]) -> None:
        self._statement = unpacked(*state)

    def __deepcopy__(self, _: Any = None) -> Problem:
        return self._of(self._statement)

    __copy__ = __deepcopy__

    @classmethod
    def _of(cls, statement: Statement) -> Problem:
        """A problem with a copy of a statement."""
        made = object.__new__(cls)
        made._statement = statement.copy()
        return made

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
        size: Size = None,
        label: str | None = None,
        unit: str | tuple[str, float] | None = None,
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
            size: The length of a vector, or the shape of a matrix; labels may stand for a length.
                A Series or a DataFrame among the other arguments gives its own size and labels.
            label: What reports and plots call it.
            unit: What they show it in, as for ``subject_to``. Results are not converted.
        """
        reject_options(options, ("initial", "final", "bounds", "guess", "scale", "size", *_WORDS))
        symbol = self._unknown("state", name, size, initial, final, bounds, guess, scale)
        return self._declare(
            "state",
            name,
            symbol,
            wording=wording(label, unit),
            initial=read.optional(f"The initial value of {name!r}", initial, symbol, math.nan),
            final=read.optional(f"The final value of {name!r}", final, symbol, math.nan),
            **_search(name, symbol, bounds, guess, scale),
        )

    def control(
        self,
        name: str,
        bounds: Any = None,
        grid: Grid | None = None,
        guess: Any = None,
        scale: Any = None,
        size: Size = None,
        max_rate: Any = None,
        max_step: Any = None,
        initial: Any = None,
        levels: Any = None,
        min_dwell: Any = None,
        max_changes: Any = None,
        label: str | None = None,
        unit: str | tuple[str, float] | None = None,
        **options: Any,
    ) -> Expr:
        """Declare a control, which is ``Free()`` unless ``grid`` says otherwise.

        Args:
            name: As for ``state``, and so are ``bounds``, ``guess``, ``scale``, ``size``,
                ``label`` and ``unit``.
            grid: When it may change.
            max_rate: Makes a free control continuous, with a slope of at most this size.
            max_step: The most by which a piecewise-constant control may change at a break.
            initial: Its value just before the start, from which the first change counts.
            levels: The only values that it may take, on a piecewise-constant grid.
            min_dwell: With levels, how long it keeps a new value at least. The first and the last
                run may be shorter.
            max_changes: With levels, how often it may change at most.
        """
        known = ("bounds", "grid", "guess", "scale", "size", "max_rate", "max_step", "initial")
        reject_options(options, (*known, "levels", "min_dwell", "max_changes", *_WORDS))
        data = bounds, initial, max_rate, max_step, guess, scale, max_changes, min_dwell
        symbol, horizon = self._unknown("control", name, size, *data), self._statement.horizon
        levels = tiers.read(name, levels, min_dwell=min_dwell, max_changes=max_changes)
        min_dwell = horizon.calendar.length(f"The min_dwell of {name!r}", min_dwell)
        grid = Free() if grid is None else as_grid(name, grid, horizon)
        search = _search(name, symbol, bounds, guess, scale) | {"wording": wording(label, unit)}
        changes = {
            key: read.optional(f"The {key} of {name!r}", value, symbol, missing)
            for key, value, missing in (
                ("max_rate", max_rate, math.inf),
                ("max_step", max_step, math.inf),
                ("initial", initial, math.nan),
                ("min_dwell", min_dwell, 0),
                ("max_changes", max_changes, math.inf),
            )
            if value is not None
        }
        if (
            levels is not None
            and (sides := column([search["lower"], search["upper"]])).is_constant()
        ):
            lower, upper = np.reshape(ca.DM(sides).nonzeros(), (2, -1))
            tiers.require_within(name, levels, lower.max(), upper.min(), None)
        return self._declare("control", name, symbol, grid=grid, levels=levels, **search, **changes)

    def algebraic(
        self,
        name: str,
        guess: Any = None,
        bounds: Any = None,
        size: Size = None,
        label: str | None = None,
        unit: str | tuple[str, float] | None = None,
        **options: Any,
    ) -> Expr:
        """Declare an unknown that ``equation`` fixes at every instant. It is no part of a policy.

        Args:
            name: As for ``state``, and so are ``size``, ``label`` and ``unit``.
            guess: Near its value at the start. Of several solutions, this picks one to follow.
            bounds: ``(lower, upper)``, which pick a solution too, and are held at all times.
        """
        reject_options(options, ("guess", "bounds", "size", *_WORDS))
        symbol = self._unknown("algebraic", name, size, bounds, guess)
        search = _search(name, symbol, bounds, guess, None)
        return self._declare("algebraic", name, symbol, wording=wording(label, unit), **search)

    def parameter(
        self,
        name: str,
        value: Any,
        size: Size = None,
        label: str | None = None,
        unit: str | tuple[str, float] | None = None,
        **options: Any,
    ) -> Expr:
        """Declare a known number, vector or matrix that ``solve(values=...)`` can change."""
        reject_options(options, ("value", "size", *_WORDS))
        what, words = f"The value of {name!r}", wording(label, unit)
        if size is None:
            shape = finite(
                what, self._statement.horizon.calendar.count(what, value), None, True
            ).shape
            symbol = self._symbol("parameter", name, shape, of_data(shape, value))
        else:
            symbol = self._symbol("parameter", name, *layout(name, size, Rank.DATA, value))
        own = numbers(what, value, symbol, infinite=True).ravel()
        return self._declare(
            "parameter", name, symbol, value=own, dated=has_date(value), wording=words
        )

    def variable(
        self,
        name: str,
        bounds: Any = None,
        guess: Any = None,
        scale: Any = None,
        size: Size = None,
        label: str | None = None,
        unit: str | tuple[str, float] | None = None,
        **options: Any,
    ) -> Expr:
        """Declare a constant that the optimiser chooses. Its bounds and guess may be dates."""
        reject_options(options, ("bounds", "guess", "scale", "size", *_WORDS))
        symbol = self._unknown("variable", name, size, bounds, guess, scale)
        dated = has_date([bounds, guess])
        bounds = self._statement.horizon.calendar.count(f"A bound of {name!r}", bounds)
        guess = None if guess is None else numbers(f"The guess of {name!r}", guess, symbol)
        search = _search(name, symbol, bounds, guess, scale) | {"wording": wording(label, unit)}
        return self._declare("variable", name, symbol, dated=dated, **search)

    def signal(
        self,
        name: str,
        times: Any,
        values: Any = None,
        interpolation: str = "linear",
        **options: Any,
    ) -> Expr:
        """Declare data over time: ``"step"``, ``"linear"`` or ``"cubic"``, held beyond its ends.

        A step takes each value from its time on. A table of values, a row per time, gives a vector.
        A Series or a DataFrame that is indexed by time or date stands for both times and values.
        """
        from .signals import interpolate, samples

        reject_options(options, ("times", "values", "interpolation"))
        if isinstance(values, str):  # signal(name, series, "step")
            values, interpolation = None, values
        times, values = samples(name, times, values, self._statement.horizon.calendar)
        curve = interpolate(name, times, values, interpolation)
        shape = np.shape(values)[1:]
        symbol = self._symbol("signal", name, shape, of_data(shape, values))
        return self._declare("signal", name, symbol, curve=curve)

    def dynamics(self, rates: Any = None, /, **named: Any) -> None:
        """Give states their rates of change, by keyword or as a dict by name.

        A list or an array, as a function for ``solve_ivp`` returns, is for all states in order.
        """
        statement = self._statement
        if not isinstance(rates, Mapping | None):
            rates = read.by_name(rates, statement.declared.values())
        new: dict[str, Stated] = {}
        for key, rate in [*(rates or {}).items(), *named.items()]:
            state = self._state(key)
            name = state.name
            if name in statement.rates or name in new:
                raise ModelError(f"State {name!r} already has a rate.", "Give each state one.")
            new[name] = Stated(read.fitted(f"The rate of {name!r}", rate, state.symbol), caller())
        statement.rates.update(new)
        statement.built.clear()

    def equation(self, relation: Any) -> None:
        """Add ``left == right``, which holds at every instant, for the algebraic unknowns."""
        self._statement.equations.append(equations.residual(relation, self._symbols("algebraic")))
        self._statement.built.clear()

    def jump(self, time: Any, states: Mapping[Any, Any] | None = None, **new_values: Any) -> None:
        """At some time, give states new values in terms of the old: ``p.jump(30, x=x + dose)``.

        Args:
            time: Anything that ``at`` takes, or a list of such times.
            states: The new values as a dict, for names that cannot be keywords.
        """
        if not isinstance(states, Mapping | None):
            raise ModelError("The new values of a jump need names.", "Write p.jump(time, x=...).")
        statement, values = self._statement, dict[str, Stated]()
        for key, value in [*(states or {}).items(), *new_values.items()]:
            state = self._state(key)
            what = f"The value of {state.name!r} after a jump"
            values[state.name] = Stated(read.fitted(what, value, state.symbol), caller())
        if not values:
            raise ModelError("This jump changes no state.", "Write p.jump(time, x=...).")
        for stay in (flow.stay for flow in statement.flows):
            if stay and stay.compartment in values:
                raise stay.interrupted(stay.compartment)
        statement.resets.append(Reset(read_times(time, statement.horizon), values, caller()))
        statement.built.clear()

    def initial(self, expression: Any) -> Expr:
        """The value of an expression at the start."""
        return self._measure("initial", expression)

    def final(self, expression: Any) -> Expr:
        """The value of an expression at the end."""
        return self._measure("final", expression)

    def at(self, time: Any, expression: Any) -> Expr:
        """The value of an expression at one time; at a jump, the new value.

        The time is a number or a date, or a formula of parameters and variables.
        """
        return self._measure("at", expression, when.instant(time, self._statement.horizon))

    def integral(self, expression: Any, during: Any = None) -> Expr:
        """The integral of an expression over the horizon, or ``during`` some windows.

        A window is a pair ``(start, end)`` of times such as ``at`` takes; a list is their union.
        """
        return self._measure("integral", expression, self._windows(during))

    def peak(self, expression: Any, during: Any = None) -> Expr:
        """The largest value of each element over time. See ``integral`` for ``during``."""
        return self._measure("peak", expression, self._windows(during))

    def trough(self, expression: Any, during: Any = None) -> Expr:
        """The smallest value of each element over time. See ``integral`` for ``during``."""
        return self._measure("trough", expression, self._windows(during))

    def variation(self, control: Any, power: float = 1) -> Expr:
        """For each element of a piecewise-constant control, the sum of ``abs(change)**power``."""
        power = variation_power(wrap(control), power, self._statement.declared.values())
        return self._measure("variation", control, power=power)

    def rate(self, expression: Any) -> Expr:
        """The derivative in time of an expression of states, signals and time."""
        return self._measure("rate", expression)

    def delayed(self, expression: Any, by: Any, history: Any = None) -> Expr:
        """An expression as it was at time ``t - by``.

        Args:
            expression: A formula of states, controls and anything else that varies.
            by: A length of time, or a formula of parameters.
            history: Its value before the start: a number, or a function of the earlier time. The
                default is its value at the start, but an expression of a control needs one.
        """
        inner, said = wrap(expression), self._statement
        made = delays.delayed(inner, by, history, said.t, said.horizon, self._symbols("control"))
        said.built.clear()
        return self._made(inner, made)

    def subject_to(
        self,
        relation: Any,
        name: str | None = None,
        unit: str | tuple[str, float] | None = None,
        during: Any = None,
        **options: Any,
    ) -> None:
        """Add a constraint, which holds at all times if it varies with time.

        Args:
            relation: A comparison with ``<=``, ``>=`` or ``==``, or a ``between``.
            name: Its name in certificates, shadow prices and diagnoses.
            unit: How messages and plots show it: a name, or a name and a factor, such as
                ``("beds", population)`` for a share of the population. Results are not converted.
            during: The closed window ``(start, end)`` in which it holds, or a list of them. What
                jumps at a window's end counts with its value before that.
        """
        reject_options(options, ("name", "unit", "during"))
        constraints = self._statement.constraints
        if name is None:
            numbered = (
                f"constraint {len(constraints) + i + 1}" for i in range(len(constraints) + 1)
            )
            name = next(name for name in numbered if name not in constraints)
        if checked_name(name) in constraints:
            raise ModelError(
                f"The constraint name {name!r} is already taken.",
                "Choose another; for two limits on one quantity, use tr.between(lower, x, upper).",
            )
        given = read.constraint(relation), caller(), read.unit(unit), self._windows(during)
        check_extremes(doubtful_sides(given[0]), self._statement.declared.values(), self.t)
        constraints[name] = Stated(*given)
        self._statement.built.clear()

    def output(
        self,
        name: str,
        expression: Any,
        unit: str | tuple[str, float] | None = None,
        control: Any = None,
        size: Size = None,
        **options: Any,
    ) -> None:
        """Name a quantity that readers care about: a curve, or a number such as a ``peak``.

        Args:
            name: What ``Solution.outputs``, sweeps, plots and reports call it.
            expression: Any formula. It has no effect on the policy.
            unit: As for ``subject_to``.
            control: The control that a curve puts into people's terms, as doses a day do a rate of
                vaccination. A report then says what to do by the curve.
            size: Labels for its elements, as for ``state``, in place of any that it has.
        """
        reject_options(options, ("unit", "control", "size"))
        said = self._statement
        _require_new("output", name, said.outputs)
        own = control_name(control, said.declared.values())
        formula = wrap(expression).frozen()
        if size is not None:
            shape, axes = layout(name, size, Rank.DATA)
            if shape != formula.shape:
                raise ModelError(f"Output {name!r} has shape {formula.shape}, not {shape}.")
            formula = Expr(formula.sx, shape, axes).frozen()
        said.outputs[name] = Output(formula, caller(), wording(None, unit).unit, own)
        said.built.clear()

    def baseline(self, name: str, policy: Any) -> None:
        """Name a policy to compare solutions with, such as no action.

        It is given as for ``simulate``, and a number may be a formula of the parameters. A free
        final time or initial value that it leaves out is the solution's.
        """
        _require_new("baseline", name, self._statement.baselines)
        self._statement.baselines[name] = Baseline(baseline_policy(name, policy), caller())
        self._statement.built.clear()

    def minimize(
        self, objective: Any, label: str | None = None, unit: str | tuple[str, float] | None = None
    ) -> None:
        """Set the number to make as small as possible, and what reports call it."""
        self._optimize(objective, 1.0, wording(label, unit))

    def maximize(
        self, objective: Any, label: str | None = None, unit: str | tuple[str, float] | None = None
    ) -> None:
        """Set the number to make as large as possible, and what reports call it."""
        self._optimize(objective, -1.0, wording(label, unit))

    def _optimize(self, objective: Any, sense: float, words: read.Wording) -> None:
        expression = wrap(objective)
        check_extremes([expression], self._statement.declared.values(), self.t)
        if expression.size != 1:
            raise ModelError(
                f"The objective has shape {expression.shape}.", "Sum it to one number."
            )
        if self._statement.objective is not None:
            raise ModelError(
                "The problem already has an objective.", "Add the terms up in one call."
            )
        self._statement.objective = Stated(expression.frozen(), caller())
        self._statement.sense, self._statement.wording = sense, words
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

    def _symbols(self, kind: Kind) -> ca.SX:
        return column(d.symbol.sx for d in self._statement.declared.values() if d.kind == kind)

    def _unknown(self, kind: Kind, name: str, size: Size, *data: Any) -> Expr:
        """A new symbol, whose labels may come from its data or from either of a pair of them."""
        parts = (each for value in data for each in (value if _paired(value) else [value]))
        return self._symbol(kind, name, *layout(name, size, Rank.UNKNOWN, *parts))

    def _symbol(self, kind: Kind, name: str, shape: Shape, axes: Axes) -> Expr:
        if first := self._statement.declared.get(checked_name(name)):
            place = f" on line {first.origin.line}" if first.origin else ""
            raise ModelError(
                f"The name {name!r} is already taken by a {first.kind}{place}.", "Choose another."
            )
        symbol = read.symbols(kind, name, shape, axes)
        if kind in ("parameter", "variable"):  # these may be times
            symbol.calendar = self._statement.horizon.calendar
        return symbol

    def _declare(self, kind: Kind, name: str, symbol: Expr, **details: Any) -> Expr:
        self._statement.declared[name] = Declared(kind, name, symbol, caller(), **details)
        self._statement.built.clear()
        return symbol

    def _windows(self, during: Any) -> Windows:
        return when.windows(during, self._statement.horizon)

    def _measure(
        self, kind: MeasureKind, value: Any, windows: Windows = None, power: float = 1.0
    ) -> Expr:
        inner = wrap(value)
        return self._made(inner, measures(kind, inner, windows, power))

    def _made(self, inner: Expr, made: list[Measure]) -> Expr:
        self._statement.measures.extend(made)
        return Expr(column(measure.symbol for measure in made), inner.shape, inner.axes).frozen()


def _paired(value: Any) -> bool:
    return isinstance(value, tuple | list) and len(value) == 2


def _search(name: str, symbol: Expr, bounds: Any, guess: Any, scale: Any) -> dict[str, Any]:
    lower, upper = read.bounds(name, bounds, symbol)
    return {
        "lower": lower,
        "upper": upper,
        "guess": read.guess(name, guess, symbol),
        "scale": read.scale(name, scale, symbol),
    }


def _require_new(kind: str, name: str, taken: Mapping[str, Any]) -> None:
    if checked_name(name) in taken:
        raise ModelError(f"The {kind} name {name!r} is already taken.", "Choose another.")
