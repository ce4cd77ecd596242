"""``np.max(I)`` is just ``I``. Where that cannot have been meant, the user is sent to ``peak``."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import casadi as ca

from .arrays import column
from .declarations import Declared
from .errors import ModelError
from .expression import Between, Expr, Relation, as_numbers
from .usage import ids, used


class Extreme(Expr):
    """``np.max`` or ``np.min`` of a scalar. That is the scalar, but may be meant over time."""

    __slots__ = ("name",)
    name: str

    def at(self, positions: Any) -> Expr:
        """The scalar, in the shape of some positions."""
        return as_numbers(self).at(positions)

    def misread(self) -> ModelError:
        """The error for a use that makes sense only over time."""
        own, meant = ("max", "peak") if self.name == "maximum" else ("min", "trough")
        return ModelError(
            f"np.{own} runs over the elements of an array, not over time, so np.{own}({self!r}) is "
            f"just {self!r}.",
            f"For its {self.name} over time, use p.{meant}.",
        )

    def __sub__(self, other: Any) -> Expr:
        if (
            isinstance(other, Extreme)
            and other.name != self.name
            and ca.is_equal(self.sx, other.sx)
        ):
            raise self.misread()
        return Expr.__sub__(self, other)


def doubtful_sides(relation: Expr) -> list[Expr]:
    """The sides of a constraint whose meaning would change if their extremes were over time.

    A limit above a maximum, or below a minimum, is the same limit at all times.
    """
    if isinstance(relation, Between):
        return [relation.lower, relation.body, relation.upper]
    assert isinstance(relation, Relation)
    sides = [relation.left, relation.right]
    if relation.sense == "==" or all(isinstance(side, Extreme) for side in sides):
        return sides
    harmless = ("maximum", "minimum")[:: 1 if relation.sense[0] == "<" else -1]
    pairs = zip(sides, harmless, strict=True)
    return [side for side, name in pairs if isinstance(side, Extreme) and side.name != name]


def check_extremes(formulas: Iterable[Expr], declared: Iterable[Declared], time: Expr) -> None:
    """Raise if one of some formulas is NumPy's extreme of a scalar that varies with time."""
    for formula in formulas:
        if isinstance(formula, Extreme):
            varying = (d.symbol.sx for d in declared if d.kind in ("state", "control", "signal"))
            if used(formula.sx) & set(ids(column([*varying, time.sx]))):
                raise formula.misread()
