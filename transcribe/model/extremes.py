"""``np.max(I)`` is just ``I``. Where that cannot have been meant, the user is sent to ``peak``."""

from __future__ import annotations

from collections.abc import Iterable

from .arrays import column
from .declarations import Declared
from .expression import Between, Expr, Extreme, Relation
from .usage import ids, used


def not_convex(relation: Expr) -> list[Expr]:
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
