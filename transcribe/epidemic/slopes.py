"""A rate as a sum of rates per person: f(x) = f(0) + sum of slope[j](x) * x[j], exactly.

This is slope arithmetic: the chain rule with secants in place of derivatives. In a product, the
slope is that of the factor that vanishes at zero, so ``exp(-I) * S * I / N`` has the slope
``exp(-I) * S / N`` in I, whatever N contains.
"""

from __future__ import annotations

from collections.abc import Iterable
from typing import NamedTuple

import casadi as ca

from ..model.errors import ModelError
from ..model.graph import node_of

#: Below this relative change a secant loses over six digits, and the derivative midway is better.
_CANCELLATION = 1e-6


class Expansion(NamedTuple):
    """A formula's value when the chosen states are zero, and its slopes by their rows."""

    rest: ca.SX
    slopes: dict[int, ca.SX]


class Slopes:
    """Expands formulas in some ``rows`` of the states ``x``.

    Where both factors of a product vanish, they share it equally, unless one has only the row
    ``passive``: a reinfection is due to those who transmit, and not to those who are infected.
    """

    def __init__(self, x: ca.SX, rows: Iterable[int], passive: int | None = None) -> None:
        self._passive = {passive}
        # Each node is kept beside its expansion, so that its address is not used again.
        self._known = {
            x[row].element_hash(): (x[row], Expansion(ca.SX(0), {row: ca.SX(1)})) for row in rows
        }

    def __call__(self, formula: ca.SX) -> Expansion:
        """The expansion of a scalar."""
        known, stack = self._known, [formula]
        while stack:  # a long sum is too deep for recursion
            node = stack.pop()
            if node.element_hash() in known:
                continue
            operands = [node.dep(i) for i in range(node.n_dep())]
            if waiting := [each for each in operands if each.element_hash() not in known]:
                stack += [node, *waiting]
                continue
            parts = [known[each.element_hash()][1] for each in operands]
            varies = any(part.slopes for part in parts)
            expansion = self._rule(node, operands, parts) if varies else Expansion(node, {})
            known[node.element_hash()] = node, expansion
        return known[formula.element_hash()][1]

    def _rule(self, node: ca.SX, operands: list[ca.SX], parts: list[Expansion]) -> Expansion:
        op, rests = node.op(), [part.rest for part in parts]
        if op == ca.OP_CALL:
            raise ModelError(
                "A rate passes the infected to a CasADi function, so has no rate per person.",
                "Write that function as a formula.",
            )
        rest = node_of(op, rests)
        if op in (ca.OP_ADD, ca.OP_SUB):
            weights = [ca.SX(1), ca.SX(1 if op == ca.OP_ADD else -1)]
        elif op == ca.OP_MUL:
            share = self._share(*parts)
            weights = [
                share * operands[1] + (1 - share) * rests[1],
                share * rests[0] + (1 - share) * operands[0],
            ]
        elif op == ca.OP_DIV:
            rest = rests[0] if rests[0].is_zero() else rest
            weights = [1 / operands[1], -rest / operands[1]]
        else:
            weights = [
                _secant(op, [*operands[:i], *rests[i:]], i, operands[i])
                if part.slopes
                else ca.SX(0)
                for i, part in enumerate(parts)
            ]
        slopes: dict[int, ca.SX] = {}
        for weight, part in zip(weights, parts, strict=True):
            for row, slope in () if weight.is_zero() else part.slopes.items():
                # A branch that is not taken may be NaN.
                term = weight * slope
                term = term if weight.is_constant() else ca.if_else(weight != 0, term, 0)
                slopes[row] = slopes[row] + term if row in slopes else term
        return Expansion(rest, slopes)

    def _share(self, left: Expansion, right: Expansion) -> ca.SX:
        """How much of a product is due to its left factor."""
        if not (left.slopes and right.slopes):
            return ca.SX(float(bool(left.slopes)))
        first, second = left.rest.is_zero(), right.rest.is_zero()
        if first and second:
            first, second = (set(part.slopes) != self._passive for part in (left, right))
        elif not (first or second):
            first, second = left.rest == 0, right.rest == 0
        return (ca.SX(1) + first - second) / 2


def _secant(op: int, start: list[ca.SX], i: int, end: ca.SX) -> ca.SX:
    """The slope of an operation as its operand ``i`` goes from the start to ``end``."""
    before, after = node_of(op, start), node_of(op, [*start[:i], end, *start[i + 1 :]])
    symbols = ca.SX.sym("operand", len(start))
    derivative = ca.densify(ca.jacobian(node_of(op, ca.vertsplit(symbols)), symbols[i]))
    midway = ca.vertcat(*start[:i], (start[i] + end) / 2, *start[i + 1 :])
    close = ca.logic_or(end == start[i], ca.fabs(after - before) < _CANCELLATION * ca.fabs(before))
    return ca.if_else(
        close, ca.substitute(derivative, symbols, midway), (after - before) / (end - start[i])
    )
