"""Algebraic equations: their index, and formulas for the unknowns that they fix."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import casadi as ca
import numpy as np

from . import declarations as read
from .arrays import column, depends, pattern, pick
from .declarations import Declared, Stated
from .errors import ModelError, caller
from .expression import Expr, Relation
from .graph import dependent, unbound
from .implied import Algebra
from .usage import elements, used

_LINEAR = {
    *(ca.OP_ADD, ca.OP_SUB, ca.OP_NEG, ca.OP_TWICE, ca.OP_MUL, ca.OP_DIV),
    *(ca.OP_IF_ELSE_ZERO, ca.OP_PARAMETER),
}
LOWER_INDEX = (
    "Differentiate it in time until an algebraic unknown appears, and state that equation in its "
    "place. For a condition that the policy must meet, use subject_to."
)


def residual(relation: Any, unknowns: ca.SX) -> Stated:
    """An equation as the difference between its sides."""
    relation = read.constraint(relation)
    if not isinstance(relation, Relation) or relation.sense != "==":
        raise ModelError("An equation is written with ==.", "For an inequality, use subject_to.")
    difference = ca.SX.binary(ca.OP_SUB, relation.left.sx, relation.right.sx)
    if not depends(difference, unknowns).all():
        raise ModelError(
            "This equation holds no algebraic unknown, so the system's index is above 1.",
            LOWER_INDEX,
        )
    return Stated(Expr(difference, relation.shape).frozen(), caller())


def matched(
    items: Sequence[Declared], equations: Sequence[Stated], residuals: ca.SX
) -> list[ca.SX]:
    """For each element of some algebraic unknowns, an equation of its own that holds it."""
    unknowns, given = column(item.symbol.sx for item in items), residuals.numel()
    if (needed := unknowns.numel()) != given:
        few = given < needed
        raise ModelError(
            f"There are too {'few' if few else 'many'} equations: {given} for {needed} algebraic "
            f"unknown{'s' * (needed != 1)}.",
            "Give one p.equation for each element of each p.algebraic."
            + " What the optimiser should choose is a control." * few,
            items[-1].origin if few else equations[-1].origin,
        )
    if not needed:
        return []
    sparsity = _sparsity(residuals, unknowns)
    _, rows, columns, *_ = sparsity.btf()
    if ca.sprank(sparsity) < needed:
        # The decomposition puts last the unknowns that no equation is left for.
        label = [label for item in items for label in item.labels][columns[-1]]
        raise ModelError(
            f"The equations do not fix {label!r}, so the system's index is above 1.",
            "Each algebraic unknown needs an equation of its own that holds it.",
            equations[-1].origin,
        )
    return elements(pick(residuals, np.array(rows)[np.argsort(columns)]))


def _sparsity(residuals: ca.SX, unknowns: ca.SX) -> ca.Sparsity:
    return ca.jacobian_sparsity(residuals, unknowns)


def eliminated(
    unknowns: list[ca.SX], residuals: list[ca.SX], owners: list[tuple[Declared, int]]
) -> tuple[ca.SX, Algebra]:
    """A formula for each unknown, given the equation that it is ``matched`` with.

    One whose equation is linear in it, and does not lead back to it, is written out.
    """
    if not unknowns:
        return ca.SX(0, 1), Algebra()
    every = column(unknowns)
    _, _, order, _, blocks, *_ = _sparsity(column(residuals), every).btf()
    known: dict[int, ca.SX] = {}
    written: dict[int, ca.SX] = {}

    def resolved(formula: ca.SX) -> ca.SX:
        present = [s for s in ca.symvar(formula) if s.element_hash() in known]
        values = column(known[symbol.element_hash()] for symbol in present)
        return ca.substitute(formula, column(present), values) if present else formula

    for i in (order[a] for a, size in zip(blocks, np.diff(blocks), strict=False) if size == 1):
        own, residual = unknowns[i], resolved(residuals[i])
        if _linear(residual, own):
            value = -ca.substitute(residual, own, ca.SX(0)) / ca.densify(ca.jacobian(residual, own))
            written[i] = known[own.element_hash()] = value
    rest = [i for i in range(len(unknowns)) if i not in written]
    formulas = column(written.get(i, own) for i, own in enumerate(unknowns))
    assert known.keys().isdisjoint(used(formulas))
    if not rest:
        return formulas, Algebra()
    named = pick(every, rest)
    roots = column(ca.SX.sym(str(unknowns[i])) for i in rest)
    left = ca.substitute(resolved(column(residuals[i] for i in rest)), named, roots)
    reach = np.eye(len(rest))
    reach[pattern(_sparsity(left, roots))] = 1
    for _ in range(len(rest).bit_length()):  # the inverse has the pattern of the closure
        reach = np.minimum(reach @ reach, 1)
    columns, rows = reach.T.nonzero()
    inverse = ca.SX.sym("inverse", len(rows))
    algebra = Algebra(roots, left, inverse, (rows, columns), tuple(owners[i] for i in rest))
    return ca.substitute(formulas, named, algebra.chord()), algebra


def _linear(residual: ca.SX, unknown: ca.SX) -> bool:
    """A derivative would not show a branch, so the operations are looked at too."""
    involved, nodes = dependent(residual, unknown), unbound(residual).instructions_sx().nonzeros()
    plain = all(node.op() in _LINEAR for node in nodes if node.element_hash() in involved)
    return plain and not depends(ca.jacobian(residual, unknown), unknown).any()
