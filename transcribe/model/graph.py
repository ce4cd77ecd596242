"""Formulas rebuilt one operation at a time, which reaches nodes that substitution cannot."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Collection

import casadi as ca

from .arrays import column

#: Given an operation, its node and its rebuilt operands: what to put there, or None for the same.
Rule = Callable[[int, ca.SX, list[ca.SX]], "ca.SX | None"]

_CLIPS = (ca.OP_FMAX, ca.OP_FMIN, ca.OP_IF_ELSE_ZERO, ca.OP_LT, ca.OP_LE, ca.OP_FABS)


def operations(function: ca.Function) -> list[int]:
    """The operation of each of a function's instructions."""
    return list(map(function.instruction_id, range(function.n_instructions())))


def node_of(op: int, operands: list[ca.SX]) -> ca.SX:
    """An operation on its one or two operands."""
    return (ca.SX.unary if len(operands) == 1 else ca.SX.binary)(op, *operands)


def _unbound(formulas: ca.SX) -> ca.Function:
    """A function that cannot be called, but is quick to make and shows the instructions."""
    return ca.Function("formulas", [], [formulas], {"allow_free": True})


def nodes(formulas: ca.SX, chosen: Collection[int]) -> list[tuple[int, ca.SX]]:
    """The nodes of some formulas that have one of some operations, each with its operation."""
    function = _unbound(formulas)
    found = [(k, op) for k, op in enumerate(operations(function)) if op in chosen]
    every = function.instructions_sx() if found else None
    return [(op, every[k]) for k, op in found if every is not None]


def rebuilt(formulas: ca.SX, chosen: Collection[int], rule: Rule) -> ca.SX:
    """The formulas with a rule applied at some operations; unchanged if they call a function."""
    used = set() if formulas.is_constant() else set(operations(_unbound(formulas)))
    if ca.OP_CALL in used or not used & set(chosen):
        return formulas
    symbols = column(ca.symvar(formulas))
    function = ca.Function("formulas", [symbols], [formulas])
    every, outputs = function.instructions_sx(), ca.vertsplit(formulas)
    held: dict[int, ca.SX] = {}
    for k, op in enumerate(operations(function)):
        inputs, place = function.instruction_input(k), function.instruction_output(k)
        if op == ca.OP_OUTPUT:
            outputs[place[1]] = held[inputs[0]]
        elif op == ca.OP_INPUT:
            held[place[0]] = symbols[inputs[1]]
        elif op == ca.OP_CONST:
            held[place[0]] = ca.SX(function.instruction_constant(k))
        else:
            operands = [held[register] for register in inputs]
            node = rule(op, every[k], operands) if op in chosen else None
            held[place[0]] = node_of(op, operands) if node is None else node
    return column(outputs)


def keeping_nan(formulas: ca.SX) -> ca.SX:
    """The formulas with a maximum or minimum of NaN being NaN, as NumPy has it and C does not."""

    def keep(op: int, _: ca.SX, operands: list[ca.SX]) -> ca.SX:
        a, b = operands
        return ca.if_else(ca.logic_or(a <= b, b <= a), ca.SX.binary(op, a, b), math.nan)

    return rebuilt(formulas, (ca.OP_FMAX, ca.OP_FMIN), keep)


def flat_at_zero(formulas: ca.SX, everywhere: bool = False) -> ca.SX:
    """The formulas with slope zero, and not 0 * inf, for a root of a value that is clipped to zero.

    ``everywhere`` does the same for any power of zero, which no exponent can change.
    """

    def guard(op: int, _: ca.SX, operands: list[ca.SX]) -> ca.SX | None:
        base, *exponent = operands
        if not everywhere and not nodes(base, _CLIPS):
            return None
        zero = ca.logic_and(base == 0, exponent[0] > 0 if exponent else 1)
        safe = ca.if_else(zero, 1, base)
        return ca.if_else(zero, 0, ca.SX.binary(op, safe, *exponent) if exponent else ca.sqrt(safe))

    return rebuilt(formulas, (ca.OP_SQRT, ca.OP_POW, ca.OP_CONSTPOW), guard)


@functools.cache
def _partials(op: int, arity: int) -> ca.Function:
    operands = ca.SX.sym("a", arity)
    node = node_of(op, ca.vertsplit(operands))
    return ca.Function("partials", [operands], [ca.fabs(ca.densify(ca.gradient(node, operands)))])


def magnitudes(function: ca.Function, sizes: ca.SX) -> ca.SX:
    """How large the terms of each output are, whether or not they cancel.

    This is the running error bound of Higham (2002, section 3.3) over the unit roundoff, for the
    function of a ``Formula`` whose inputs have some ``sizes`` and whose parameters are exact.
    """
    every, given = ca.vertsplit(function.instructions_sx()), ca.vertsplit(sizes)
    outputs = [ca.SX(0)] * function.nnz_out(0)
    held: dict[int, tuple[ca.SX, ca.SX | None]] = {}  # a value, and its size unless it is constant
    symbols = [ca.vertsplit(function.sx_in(i)) for i in range(2)]
    for k, op in enumerate(operations(function)):
        inputs, places = function.instruction_input(k), function.instruction_output(k)
        if op == ca.OP_OUTPUT:
            value, size = held[inputs[0]]
            outputs[places[1]] = value if size is None else size
        elif op == ca.OP_INPUT:
            held[places[0]] = symbols[inputs[0]][inputs[1]], None if inputs[0] else given[inputs[1]]
        elif op == ca.OP_CONST:
            held[places[0]] = ca.SX(function.instruction_constant(k)), None
        elif op == ca.OP_CALL:
            values = [every[k].get_output(i) for i in range(len(places))]
            held |= {place: (v, ca.fabs(v)) for place, v in zip(places, values, strict=True)}
        else:
            held[places[0]] = every[k], _magnitude(op, every[k], [held[i] for i in inputs])
    return ca.fabs(column(outputs))


def _magnitude(op: int, node: ca.SX, operands: list[tuple[ca.SX, ca.SX | None]]) -> ca.SX | None:
    if all(size is None for _, size in operands):
        return None
    (a, of_a), (b, of_b) = operands[0], operands[-1]
    if op in (ca.OP_NEG, ca.OP_FABS):
        return of_a
    if op in (ca.OP_ADD, ca.OP_SUB):
        return (ca.fabs(a) if of_a is None else of_a) + (ca.fabs(b) if of_b is None else of_b)
    if op == ca.OP_MUL:
        parts = [
            size * ca.fabs(other) for size, other in ((of_a, b), (of_b, a)) if size is not None
        ]
        return parts[0] if len(parts) == 1 else ca.fmax(*parts)
    if op == ca.OP_IF_ELSE_ZERO:
        return ca.if_else(a, ca.fabs(b) if of_b is None else of_b, 0)
    total, slopes = ca.fabs(node), _partials(op, len(operands))(column(v for v, _ in operands))
    for i, (_, size) in enumerate(operands):
        # A product of 0 and infinity, as for a root of zero, is dropped by fmax.
        total = total if size is None else ca.fmax(total, slopes[i] * size)
    return total
