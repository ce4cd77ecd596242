"""A model stated as compartments and the flows between them."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import casadi as ca
import numpy as np

from ..model import declarations as read
from ..model.arrays import column, finite
from ..model.declarations import Flow, Stated
from ..model.errors import ModelError, caller, unknown
from ..model.expression import Expr, wrap
from ..model.problem import Problem
from ..results.solution import Solution
from .reproduction import Named, Reproduction

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Compartments:
    """A problem's compartments. What leaves one enters another, so no one is lost by a slip.

    It keeps nothing of its own: ``Compartments(problem)`` sees all that was stated through another.
    A flow's ``rate`` is the whole amount per unit of time, such as ``gamma * I``. Its ends are
    compartments, their names, or elements of them; ``label`` is its name in the diagram.
    """

    def __init__(self, problem: Problem) -> None:
        if not isinstance(problem, Problem):
            raise ModelError(f"A tr.Problem is needed, not {type(problem).__name__}.")
        self._problem = problem

    def add(self, initial: Named = None, /, **named: Any) -> tuple[Expr, ...]:
        """Declare compartments with their initial values; an array of them gives a vector."""
        said, symbols = self._problem._statement, []
        for name, value in {**(initial or {}), **named}.items():
            symbols.append(self.counter(name, 0, value))
            said.compartments.append(name)
        return tuple(symbols)

    def counter(self, name: str, rate: Any, initial: Any = 0) -> Expr:
        """Declare a running total, such as of doses or cases. It takes no one from anywhere."""
        if initial is None:
            raise ModelError(f"{name!r} needs an initial value.")
        shape = np.broadcast_shapes(wrap(rate).shape, wrap(initial).shape)
        symbol = self._problem.state(name, initial, size=shape[0] if shape else None)
        self._problem.dynamics({name: rate})
        return symbol

    def flow(self, source: Any, target: Any, rate: Any, label: str = "") -> Expr:
        """Move people from one compartment to another. Returns the rate, for use elsewhere."""
        return self._add("flow", source, target, rate, label)

    def infection(self, source: Any, target: Any, rate: Any, label: str = "") -> Expr:
        """A flow of new infections, which is what the reproduction numbers count."""
        return self._add("infection", source, target, rate, label)

    def vaccination(self, source: Any, target: Any, rate: Any, label: str = "") -> Expr:
        """A flow that ``Rv`` includes and ``R0`` leaves out."""
        return self._add("vaccination", source, target, rate, label)

    def birth(self, target: Any, rate: Any, label: str = "") -> Expr:
        """A flow from outside."""
        return self._add("birth", None, target, rate, label)

    def death(self, source: Any, rate: Any, label: str = "") -> Expr:
        """A flow to outside. To count the dead, make them a compartment and use ``flow``."""
        return self._add("death", source, None, rate, label)

    def _add(self, kind: str, source: Any, target: Any, rate: Any, label: str) -> Expr:
        said = self._problem._statement
        outside = (kind == "birth", kind == "death")
        ends = [
            None if out else self._end(end)
            for end, out in zip((source, target), outside, strict=True)
        ]
        shapes = {end.shape for end in ends if end is not None}
        if len(shapes) > 1:
            raise ModelError(
                f"The two ends of this flow have the shapes {' and '.join(map(str, shapes))}."
            )
        amount = read.fitted("The rate of this flow", rate, shapes.pop())
        places = {
            symbol.element_hash(): (name, i)
            for name in said.compartments
            for i, symbol in enumerate(said.declared[name].symbol.sx.nonzeros())
        }
        changes = []
        for end, sign in zip(ends, (-1, 1), strict=True):
            for symbol, part in (
                zip(end.sx.nonzeros(), ca.vertsplit(amount.sx), strict=True)
                if end is not None
                else ()
            ):
                if symbol.element_hash() not in places:
                    raise unknown("compartment", str(symbol), said.compartments)
                changes.append((*places[symbol.element_hash()], sign * part))
        rows = {name: ca.vertsplit(said.rates[name].expression.sx) for name, _, _ in changes}
        for name, i, part in changes:
            rows[name][i] = rows[name][i] + part
        for name, parts in rows.items():
            said.rates[name] = Stated(
                Expr(column(parts), said.declared[name].symbol.shape), caller()
            )
        said.flows.append(Flow(kind, ends[0], ends[1], amount, str(label)))
        said.built.clear()
        return amount

    def _end(self, end: Any) -> Expr:
        known = self._problem._statement.compartments
        if isinstance(end, str) and end not in known:
            raise unknown("compartment", end, known)
        return self._problem[end] if isinstance(end, str) else wrap(end)

    def equilibrium(self, values: Named = None, controls: Named = None) -> dict[str, Any]:
        """The disease-free equilibrium by compartment, with vaccination going on.

        It is where the model settles once everyone who is or was infected at the start has been
        made susceptible again. Imported cases are left out. A compartment that affects nothing and
        fills for ever, such as a count of all deaths, is infinite.

        Args:
            values: Parameter values in place of the problem's own.
            controls: A number for any control or variable; the others are zero.
        """
        return Reproduction(self._problem).equilibrium(values, controls)

    def R0(self, values: Named = None, controls: Named = None, at: Named = None) -> float:
        """The basic reproduction number, by the next-generation matrix.

        It is checked against the growth of a small outbreak in the full model.

        Args:
            values: Parameter values in place of the problem's own.
            controls: A number for any control or variable; the others are zero.
            at: The infection-free state by name, in place of the equilibrium without vaccination.
                Compartments that it leaves out are empty.
        """
        return Reproduction(self._problem).number(values, controls, at, vaccinating=False)

    def Rv(self, values: Named = None, controls: Named = None, at: Named = None) -> float:
        """The same at the equilibrium that vaccination leads to."""
        return Reproduction(self._problem).number(values, controls, at, vaccinating=True)

    def Rt(self, solution: Solution) -> Callable[[Any], Any]:
        """The effective reproduction number along a solution, as a function of time."""
        reproduction = Reproduction(self._problem)

        def effective(t: Any) -> Any:
            times = finite("A time", t)
            numbers = reproduction.along(solution, times.ravel()).reshape(times.shape)
            return numbers if numbers.ndim else float(numbers)

        return effective

    def diagram(self) -> Figure:
        """A Matplotlib figure of the compartments and the flows."""
        from ..reporting.diagram import diagram

        return diagram(self._problem)
