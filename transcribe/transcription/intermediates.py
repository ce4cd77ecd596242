"""Subexpressions that are differentiated by themselves, so that derivatives stay sparse.

A force of infection ``C @ I`` enters several rates. Written out, each of those depends on all of
``I``, and so do their second derivatives. As an intermediate ``w = C @ I`` it is one product, and
each rate depends on one ``w`` (Griewank and Walther, 2008, chapter 10).
"""

from __future__ import annotations

from dataclasses import dataclass

import casadi as ca

from ..model.arrays import column
from ..model.graph import flat_at_zero, node_of, operations
from ..model.usage import others

_LINEAR = (ca.OP_ADD, ca.OP_SUB, ca.OP_NEG, ca.OP_TWICE, ca.OP_OUTPUT)
#: Storing an intermediate costs about as much as this many products.
_OVERHEAD = 1


@dataclass(frozen=True, eq=False)
class Factored:
    """Some ``outputs`` in terms of their inputs and of intermediate ``symbols``.

    Attributes:
        definitions: Each intermediate in terms of the inputs and of earlier ones.
        values: Each in terms of the inputs alone.
    """

    outputs: ca.SX
    symbols: ca.SX
    definitions: ca.SX
    values: ca.SX


def factored(outputs: ca.SX, unknowns: ca.SX) -> Factored:
    """The outputs with the intermediates that make their derivatives cheaper."""
    outputs = ca.cse(flat_at_zero(outputs))  # what is written twice is also used twice
    data = others(outputs, unknowns)
    function = ca.Function("outputs", [unknowns, data], [outputs])
    ops = operations(function)
    plain = Factored(outputs, *[ca.SX(0, 1)] * 3)
    if ca.OP_CALL in ops:
        return plain
    operands, places = _operands(function, ops)
    if not (chosen := _chosen(ops, operands, places, unknowns.numel())):
        return plain

    own, symbols = function.instructions_sx().nonzeros(), ca.SX.sym("w", len(chosen))
    inputs = unknowns.nonzeros(), data.nonzeros()
    standing = dict(zip(chosen, symbols.nonzeros(), strict=True))
    changed: dict[int, ca.SX] = {}
    results, definitions = outputs.nonzeros(), []

    def node(k: int) -> ca.SX:
        if k in changed:
            return changed[k]
        if ops[k] == ca.OP_INPUT:
            return inputs[places[k][0]][places[k][1]]
        return ca.SX(function.instruction_constant(k)) if ops[k] == ca.OP_CONST else own[k]

    for k, op in enumerate(ops):
        if op == ca.OP_OUTPUT:
            results[places[k][1]] = node(operands[k][0])
        elif any(i in changed for i in operands[k]):
            changed[k] = node_of(op, [node(i) for i in operands[k]])
        if k in standing:
            definitions.append(node(k))
            changed[k] = standing[k]
    return Factored(column(results), symbols, column(definitions), column(own[k] for k in chosen))


def _operands(
    function: ca.Function, ops: list[int]
) -> tuple[list[list[int]], dict[int, list[int]]]:
    """The instructions that each one takes; and which input or output it is, if it is one."""
    held: dict[int, int] = {}
    operands: list[list[int]] = []
    places = {}
    for k, op in enumerate(ops):
        given, place = function.instruction_input(k), function.instruction_output(k)
        operands.append([] if op in (ca.OP_INPUT, ca.OP_CONST) else [held[i] for i in given])
        if op == ca.OP_OUTPUT:
            places[k] = place
            continue
        held[place[0]] = k
        if op == ca.OP_INPUT:
            places[k] = given
    return operands, places


def _chosen(
    ops: list[int], operands: list[list[int]], places: dict[int, list[int]], unknowns: int
) -> list[int]:
    """Those to keep, by Markowitz's count: written out, each input would meet each use."""
    varies, uses = [False] * len(ops), [0] * len(ops)
    for k, op in enumerate(ops):
        active = [i for i in operands[k] if varies[i]]
        varies[k] = bool(active) or (op == ca.OP_INPUT and places[k][0] == 0)
        scaled = len(active) == 1 and op in (ca.OP_MUL, ca.OP_DIV)
        linear = op in _LINEAR or (scaled and (op == ca.OP_MUL or varies[operands[k][0]]))
        for i in active:
            uses[i] += 1 if linear else 2  # the second for the Hessian
    chosen: list[int] = []
    depends = [0] * len(ops)  # a bit for each unknown and each intermediate
    for k in (k for k, op in enumerate(ops) if varies[k]):
        if ops[k] == ca.OP_INPUT:
            depends[k] = 1 << places[k][1]
            continue
        depends[k] = depends[operands[k][0]] | depends[operands[k][-1]]
        count = depends[k].bit_count()
        if count * uses[k] > count + uses[k] + _OVERHEAD:
            depends[k] = 1 << (unknowns + len(chosen))
            chosen.append(k)
    return chosen
