"""A CasADi function as a list of steps, in which nothing is worked out twice."""

from __future__ import annotations

import struct
from typing import TypeAlias

import casadi as ca

#: An operation and two numbers. They are the earlier steps that it works on, the same one twice if
#: it takes one; but for an input they are its argument and row, for an output its step and row, and
#: for a constant its bits.
Step: TypeAlias = tuple[int, int, int]


def bits(value: float) -> int:
    """A number as it is stored, which tells 0 from -0 and makes a NaN equal to itself."""
    return int.from_bytes(struct.pack(">d", value))


def steps(function: ca.Function, operations: list[int]) -> list[Step]:
    """The steps of a function with one output and no calls, given its ``operations``."""
    reads, writes = function.instruction_input, function.instruction_output
    known: dict[Step, int] = {}
    held = [0] * function.sz_w()  # the step whose value is now in each of CasADi's registers
    output, constant, argument = ca.OP_OUTPUT, ca.OP_CONST, ca.OP_INPUT
    for k, op in enumerate(operations):
        if op == output:
            known[op, held[reads(k)[0]], writes(k)[1]] = len(known)
            continue
        if op == constant:
            a = b = bits(function.instruction_constant(k))
        elif op == argument:
            a, b = reads(k)
        else:
            registers = reads(k)
            a, b = held[registers[0]], held[registers[-1]]
        held[writes(k)[0]] = known.setdefault((op, a, b), len(known))
    return list(known)
