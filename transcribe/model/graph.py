"""Formulas rebuilt one operation at a time, which reaches nodes that substitution cannot."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Collection

import casadi as ca

from .arrays import column, depends

#: Given an operation, its node and its rebuilt operands: what to put there, or None for the same.
Rule = Callable[[int, ca.SX, list[ca.SX]], "ca.SX | None"]
#: A value, and the size of its terms unless it is constant.
_Sized = tuple[ca.SX, "ca.SX | None"]

_CLIPS = {ca.OP_FMAX, ca.OP_FMIN, ca.OP_IF_ELSE_ZERO, ca.OP_LT, ca.OP_LE, ca.OP_FABS}
#: The operations that ``keeping_nan`` and ``flat_at_zero`` change.
EXTREMA = frozenset((ca.OP_FMAX, ca.OP_FMIN))
POWERS = frozenset((ca.OP_SQRT, ca.OP_POW, ca.OP_CONSTPOW))
_LEAVES = (ca.OP_CONST, ca.OP_PARAMETER)
_LINEAR = (ca.OP_ADD, ca.OP_SUB, ca.OP_NEG, ca.OP_TWICE, ca.OP_MUL, ca.OP_DIV)

# These take an eighth of the time of the operators, which try each of CasADi's types in turn.
_unary, _binary = ca.SX.unary, ca.SX.binary


def operations(function: ca.Function) -> list[int]:
    """The operation of each of a function's instructions."""
    return list(map(function.instruction_id, range(function.n_instructions())))


def node_of(op: int, operands: list[ca.SX]) -> ca.SX:
    """An operation on its one or two operands."""
    return (_unary if len(operands) == 1 else _binary)(op, *operands)


def unbound(formulas: ca.SX) -> ca.Function:
    """A function that cannot be called, but is quick to make and shows the instructions."""
    return ca.Function("formulas", [], [formulas], {"allow_free": True})


def dependent(formulas: ca.SX, symbols: ca.SX) -> set[int]:
    """The hashes of the nodes of some formulas that involve any of some symbols."""
    every = unbound(formulas).instructions_sx()
    pairs = zip(every.nonzeros(), depends(every, symbols).tolist(), strict=True)
    return {node.element_hash() for node, involved in pairs if involved}


def terms_apart(formulas: ca.SX, symbols: ca.SX) -> tuple[ca.SX, ca.SX]:
    """For each formula, the sum of its terms that involve some symbols, and that of the others."""
    involved, zero, totals = dependent(formulas, symbols), ca.SX(0), []
    for formula in formulas.nonzeros():
        total, waiting = [zero, zero], [(True, formula)]
        while waiting:
            added, node = waiting.pop()
            op = node.op() if (own := node.element_hash() in involved) else None
            if op in (ca.OP_ADD, ca.OP_SUB):
                waiting += [(added, node.dep(0)), (added == (op == ca.OP_ADD), node.dep(1))]
            elif op == ca.OP_NEG:
                waiting.append((not added, node.dep(0)))
            else:
                total[not own] = node_of(ca.OP_ADD if added else ca.OP_SUB, [total[not own], node])
        totals.append(total)
    return column(own for own, _ in totals), column(other for _, other in totals)


def rebuilt(formulas: ca.SX, chosen: Collection[int], rule: Rule) -> ca.SX:
    """The formulas with a rule applied at some operations; unchanged if they call a function."""
    if formulas.is_constant():
        return formulas
    function = unbound(formulas)
    used = operations(function)
    if ca.OP_CALL in used or set(chosen).isdisjoint(used):
        return formulas
    every, outputs = function.instructions_sx(), ca.vertsplit(formulas)
    changed: dict[int, ca.SX] = {}  # by register; all other nodes are kept as they are
    for k, op in enumerate(used):
        if not changed and op not in chosen:
            continue
        inputs, place, new = function.instruction_input(k), function.instruction_output(k), None
        if op == ca.OP_OUTPUT:
            outputs[place[1]] = changed.get(inputs[0], outputs[place[1]])
            continue
        moved = op not in _LEAVES and not changed.keys().isdisjoint(inputs)
        if moved or op in chosen:
            node = every[k]
            operands = [changed[r] if r in changed else node.dep(i) for i, r in enumerate(inputs)]
            new = rule(op, node, operands) if op in chosen else None
            new = node_of(op, operands) if new is None and moved else new
        if new is None:
            changed.pop(place[0], None)
        else:
            changed[place[0]] = new
    return column(outputs)


def summands(formula: ca.SX, seen: set[int]) -> list[ca.SX]:
    """Terms that add up to a scalar formula, through signs and simple factors.

    A node that was ``seen`` before stays whole, so there are no more terms than nodes.
    """
    terms, waiting = [], [(ca.SX(1), formula)]
    while waiting:
        factor, node = waiting.pop()
        op = node.op()
        fresh = op in _LINEAR and node.element_hash() not in seen
        seen.add(node.element_hash())
        a, b = (node.dep(0), node.dep(node.n_dep() - 1)) if fresh else (node, node)
        if fresh and op in (ca.OP_ADD, ca.OP_SUB):
            waiting += [(factor, a), (factor if op == ca.OP_ADD else _unary(ca.OP_NEG, factor), b)]
        elif fresh and op in (ca.OP_NEG, ca.OP_TWICE):
            waiting.append((_unary(op, factor), a))
        elif fresh and b.is_leaf():
            waiting.append((_binary(op, factor, b), a))
        elif fresh and op == ca.OP_MUL and a.is_leaf():
            waiting.append((_binary(op, factor, a), b))
        else:
            terms.append(_binary(ca.OP_MUL, factor, node))
    return terms


def keeping_nan(formulas: ca.SX) -> ca.SX:
    """The formulas with a maximum or minimum of NaN being NaN, as NumPy has it and C does not."""

    def keep(op: int, _: ca.SX, operands: list[ca.SX]) -> ca.SX:
        a, b = operands
        numbers = _binary(ca.OP_OR, _binary(ca.OP_LE, a, b), _binary(ca.OP_LE, b, a))
        return ca.if_else(numbers, _binary(op, a, b), math.nan)

    return rebuilt(formulas, EXTREMA, keep)


def flat_at_zero(formulas: ca.SX, everywhere: bool = False) -> ca.SX:
    """The formulas with slope zero, and not 0 * inf, for a root of a value that is clipped to zero.

    ``everywhere`` does the same for any power of zero, which no exponent can change.
    """

    def guard(op: int, _: ca.SX, operands: list[ca.SX]) -> ca.SX | None:
        base, *exponent = operands
        if not everywhere and _CLIPS.isdisjoint(operations(unbound(base))):
            return None
        zero = ca.logic_and(base == 0, exponent[0] > 0 if exponent else 1)
        safe = ca.if_else(zero, 1, base)
        return ca.if_else(zero, 0, _binary(op, safe, *exponent) if exponent else ca.sqrt(safe))

    return rebuilt(formulas, POWERS, guard)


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
    every, given = function.instructions_sx().nonzeros(), sizes.nonzeros()
    outputs = [ca.SX(0)] * function.nnz_out(0)
    held: dict[int, _Sized] = {}
    symbols = [function.sx_in(i).nonzeros() for i in range(2)]
    for k, (op, node) in enumerate(zip(operations(function), every, strict=True)):
        inputs, places = function.instruction_input(k), function.instruction_output(k)
        if op == ca.OP_OUTPUT:
            value, size = held[inputs[0]]
            outputs[places[1]] = value if size is None else size
        elif op == ca.OP_INPUT:
            held[places[0]] = symbols[inputs[0]][inputs[1]], None if inputs[0] else given[inputs[1]]
        elif op == ca.OP_CONST:
            held[places[0]] = ca.SX(function.instruction_constant(k)), None
        elif op == ca.OP_CALL:
            values = [node.get_output(i) for i in range(len(places))]
            held |= {place: (v, _absolute(v)) for place, v in zip(places, values, strict=True)}
        else:
            held[places[0]] = node, _magnitude(op, node, held[inputs[0]], held[inputs[-1]])
    return _absolute(column(outputs))


def _absolute(node: ca.SX) -> ca.SX:
    return _unary(ca.OP_FABS, node)


def _magnitude(op: int, node: ca.SX, first: _Sized, last: _Sized) -> ca.SX | None:
    (a, of_a), (b, of_b) = first, last
    if of_a is None and of_b is None:
        return None
    if op in (ca.OP_NEG, ca.OP_FABS):
        return of_a
    if op in (ca.OP_ADD, ca.OP_SUB):
        left, right = _absolute(a) if of_a is None else of_a, _absolute(b) if of_b is None else of_b
        return _binary(ca.OP_ADD, left, right)
    if op == ca.OP_MUL:
        left = None if of_a is None else _binary(op, of_a, _absolute(b))
        right = None if of_b is None else _binary(op, of_b, _absolute(a))
        return (
            right if left is None else left if right is None else _binary(ca.OP_FMAX, left, right)
        )
    if op == ca.OP_IF_ELSE_ZERO:
        return _binary(op, a, _absolute(b) if of_b is None else of_b)
    total = _absolute(node)
    for slope, size in zip(_slopes(op, node, a, b), (of_a, of_b), strict=False):
        # A product of 0 and infinity, as for a root of zero, is dropped by fmax.
        if size is not None:
            total = _binary(ca.OP_FMAX, total, _binary(ca.OP_MUL, slope, size))
    return total


def _slopes(op: int, node: ca.SX, a: ca.SX, b: ca.SX) -> list[ca.SX]:
    """The size of an operation's derivative in each operand; directly for the commonest."""
    if op == ca.OP_DIV:
        return [_absolute(_unary(ca.OP_INV, b)), _absolute(_binary(op, node, b))]
    if op == ca.OP_SQ:
        return [_absolute(_unary(ca.OP_TWICE, a))]
    operands = [a, b][: node.n_dep()]
    return list(_partials(op, len(operands))(column(operands)).nonzeros())
