"""Formulas rebuilt one operation at a time, which reaches nodes that substitution cannot."""

from __future__ import annotations

from collections.abc import Callable, Collection

import casadi as ca

from .arrays import column

#: Given an operation, its node and its rebuilt operands: what to put there, or None for the same.
Rule = Callable[[int, ca.SX, list[ca.SX]], "ca.SX | None"]


def rebuilt(formulas: ca.SX, watched: Collection[int], rule: Rule) -> ca.SX:
    """The formulas with a rule applied at some operations; unchanged if they call a function."""
    if formulas.is_empty() or not ca.symvar(formulas):
        return formulas
    symbols = column(ca.symvar(formulas))
    function = ca.Function("formulas", [symbols], [formulas])
    operations = list(map(function.instruction_id, range(function.n_instructions())))
    if ca.OP_CALL in operations or not set(operations) & set(watched):
        return formulas
    nodes, outputs = function.instructions_sx(), ca.vertsplit(formulas)
    held: dict[int, ca.SX] = {}
    for k, op in enumerate(operations):
        inputs, place = function.instruction_input(k), function.instruction_output(k)
        if op == ca.OP_OUTPUT:
            outputs[place[1]] = held[inputs[0]]
        elif op == ca.OP_INPUT:
            held[place[0]] = symbols[inputs[1]]
        elif op == ca.OP_CONST:
            held[place[0]] = ca.SX(function.instruction_constant(k))
        else:
            operands = [held[register] for register in inputs]
            node = rule(op, nodes[k], operands) if op in watched else None
            apply = ca.SX.unary if len(operands) == 1 else ca.SX.binary
            held[place[0]] = apply(op, *operands) if node is None else node
    return column(outputs)
