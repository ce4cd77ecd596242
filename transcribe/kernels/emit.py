"""LLVM IR for a CasADi function, with one point in each lane of a vector.

A long function is cut into parts. LLVM gives each value that it spills a place of its own on the
stack, and its time grows faster than a function's length; so parts bound the one and keep the other
linear. Values that pass between parts are kept in memory that each call takes from the heap.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable

import casadi as ca

from ..model.graph import operations
from .operations import PLAIN, Operations, Unsupported
from .steps import Step, bits, steps

#: The steps in a part. With two loads for each and eight lanes, its frame is still under 400 kB.
#: Shorter parts run slower, as more values pass through memory.
_PART = 2000
#: The points that go through one part before the next: enough to reuse its code, and few enough
#: that what passes between parts stays in the cache.
_BATCH = 32
#: A new block costs as much time as the slow selector of instructions takes for this many steps.
_WORTH_A_BLOCK = 6
#: The lines of a part before its loop. More shared inputs, as from a matrix of parameters,
#: are mostly used once, and run faster if each is read where it is used.
_MOST_BEFORE = 64
#: At level 0 a load serves for at most this many steps. LLVM's quick allocator would otherwise fill
#: the registers with loads that wait, and spill every intermediate result.
_RELOAD = 128
_LEAVES = (ca.OP_CONST, ca.OP_INPUT)

_ARGUMENTS = "i64 %n, ptr noalias %in, i64 %ins, ptr noalias %shared, ptr noalias %out, i64 %outs"

# The last vector overlaps the one before, so that no lane reads or writes past the end.
_LOOP = """
define {head} nounwind {{
entry:
%last = sub i64 %n, {width}
{before}
br label %loop
loop:
%count = phi i64 [0, %entry], [%next, %again]
%past = icmp sgt i64 %count, %last
%at = select i1 %past, i64 %last, i64 %count
%from = getelementptr double, ptr %in, i64 %at
%to = getelementptr double, ptr %out, i64 %at
{body}
br label %again
again:
%next = add i64 %count, {width}
%more = icmp slt i64 %next, %n
br i1 %more, label %loop, label %done
done:
ret void
}}"""

# The last batch takes the points that would not fill a vector. Without memory, all outputs are NaN.
_PARTS = """
define void @{name}({arguments}) nounwind {{
entry:
%memory = call ptr @malloc(i64 {size})
%address = ptrtoint ptr %memory to i64
%negated = sub i64 0, %address
%gap = and i64 %negated, 63
%work = getelementptr i8, ptr %memory, i64 %gap
%none = icmp eq i64 %address, 0
br i1 %none, label %fail, label %batch
batch:
%first = phi i64 [0, %entry], [%next, %batch]
%left = sub i64 %n, %first
%more = icmp sge i64 %left, {longest}
%points = select i1 %more, i64 {batch}, i64 %left
%from = getelementptr double, ptr %in, i64 %first
%to = getelementptr double, ptr %out, i64 %first
{calls}
%next = add i64 %first, {batch}
br i1 %more, label %batch, label %done
fail:
%row = phi i64 [0, %entry], [%below, %fail]
%offset = mul i64 %row, %outs
%target = getelementptr double, ptr %out, i64 %offset
%bytes = mul i64 %n, 8
call void @llvm.memset.p0.i64(ptr %target, i8 -1, i64 %bytes, i1 false)
%below = add i64 %row, 1
%unfilled = icmp slt i64 %below, {rows}
br i1 %unfilled, label %fail, label %done
done:
call void @free(ptr %memory)
ret void
}}"""
_HEAP = """declare ptr @malloc(i64)
declare void @free(ptr)
declare void @llvm.memset.p0.i64(ptr, i8, i64, i1)"""
_KEPT = """%place = mul i64 %count, %slots
%kept = getelementptr double, ptr %work, i64 %place"""
_SPREAD = """%address{row} = getelementptr double, ptr %shared, i64 {row}
%number{row} = load double, ptr %address{row}
%lane{row} = insertelement %V poison, double %number{row}, i32 0
%shared{row} = shufflevector %V %lane{row}, %V poison, <{width} x i32> zeroinitializer"""


class _Slots:
    """Places for the values that pass between parts, given out from the last part to the first."""

    def __init__(self) -> None:
        self.of: dict[int, int] = {}
        self.count = 0
        self._free: list[int] = []

    def take(self, value: int) -> int:
        if value not in self.of:
            self.of[value] = self._free.pop() if self._free else self.count
            self.count = max(self.count, self.of[value] + 1)
        return self.of[value]

    def release(self, values: list[int]) -> None:
        self._free += map(self.of.pop, values)


class Module:
    """The text of one LLVM module. ``available`` says whether the C library has a function.

    At ``level`` 0 the text keeps to what LLVM's fast selector of instructions can take, which is
    several times quicker than the other: constants, for one, come from a table.
    """

    def __init__(self, width: int, available: Callable[[str], bool], level: int = 0) -> None:
        self.width, self.available, self.level = width, available, level
        self.operations = Operations(width, level, available)
        self.constants = {bits(-0.0): 0}  # each one's row in the table
        self._functions: list[str] = []

    def __str__(self) -> str:
        rows = ", ".join(f"%V {_splat(each)}" for each in self.constants)
        vector = f"%V = type <{self.width} x double>"
        table = f"@table = private constant [{len(self.constants)} x %V] [{rows}]"
        callees = self.operations.callees.values()
        return "\n".join([vector, table, _HEAP, *callees, *self._functions])

    def add(self, name: str, function: ca.Function) -> None:
        """Define ``name`` for a function of (per-point inputs, shared inputs) with one output."""
        used = operations(function)
        self.operations.prepare(set(used) - {*_LEAVES, ca.OP_OUTPUT})
        every, slots = steps(function, used), _Slots()
        if len(every) <= _PART:
            self._functions.append(_Part(self, every, slots).text(f"void @{name}({_ARGUMENTS})", 0))
            return
        if not (self.available("malloc") and self.available("free")):
            raise Unsupported
        starts = range(0, len(every), _PART)
        for start in reversed(starts):
            head = f"internal void @{name}.{start}({_ARGUMENTS}, ptr noalias %work, i64 %slots)"
            self._functions.append(_Part(self, every, slots).text(head, start))
        given = "i64 %points, ptr %from, i64 %ins, ptr %shared, ptr %to, i64 %outs, ptr %work"
        calls = (f"call void @{name}.{start}({given}, i64 {slots.count})" for start in starts)
        self._functions.append(
            _PARTS.format(
                name=name,
                arguments=_ARGUMENTS,
                size=8 * slots.count * (_BATCH + self.width) + 64,
                batch=_BATCH,
                longest=_BATCH + self.width,
                calls="\n".join(calls),
                rows=function.nnz_out(0),
            )
        )


class _Part:
    """Writes one part, once all later ones are written. LLVM reads numbers faster than names."""

    def __init__(self, module: Module, every: list[Step], slots: _Slots) -> None:
        self.module, self.every, self.slots = module, every, slots
        self.numbers = itertools.count(0, 2)  # for an address, and then its value
        self.here: dict[int, str] = {}  # the operand that holds each step's value
        self.loaded: list[int] = []  # those of them that can be loaded again
        self.before: list[str] = []
        self.lines = [_KEPT] if len(every) > _PART else []
        if not module.level:
            self.before.append("%table = getelementptr i8, ptr @table, i64 0")
            self.before.append(f"%sign = load <{module.width} x i64>, ptr %table")

    def text(self, head: str, start: int) -> str:
        here, write, numbers, wanted = self.here, self.lines.append, self.numbers, self.slots.of
        templates, width, output = self.module.operations.templates, self.module.width, ca.OP_OUTPUT
        plain, passed = 0, []
        for v, (op, a, b) in enumerate(self.every[start : start + _PART], start):
            if not v % _RELOAD and not self.module.level:
                self.forget()
            if op in _LEAVES:
                continue
            if op in PLAIN or op == output:
                plain += 1
            elif not self.module.level:
                # The slow selector takes a block from its start to the last step that needs it.
                if plain >= _WORTH_A_BLOCK:
                    write(f"br label %block{v}\nblock{v}:")
                plain = 0
            first = here.get(a) or self.fetch(a)
            if op == output:
                k = next(numbers)
                write(f"%{k} = getelementptr [{b} x double], ptr %to, i64 %outs")
                write(f"store %V {first}, ptr %{k}, align 8")
                continue
            second, k = here.get(b) or self.fetch(b), next(numbers)
            here[v] = f"%{k}"
            write(templates[op](k, first, second))
            if v in wanted:
                passed.append(v)
                write(f"%{k + 1} = getelementptr i8, ptr %kept, i64 {8 * width * wanted[v]}")
                # Volatile, or LLVM's schedulers take most of the time in comparing these stores.
                write(f"store volatile %V %{k}, ptr %{k + 1}")
        self.slots.release(passed)
        before, body = "\n".join(self.before), "\n".join(self.lines)
        return _LOOP.format(head=head, width=width, before=before, body=body)

    def fetch(self, v: int) -> str:
        """The operand for a constant, an input, or a value of an earlier part."""
        (op, a, b), module, k = self.every[v], self.module, next(self.numbers)
        operand, size = f"%{k + 1}", 8 * module.width
        if op == ca.OP_CONST and module.level:
            operand = _splat(a)
        elif op == ca.OP_CONST:
            row = module.constants.setdefault(a, len(module.constants))
            self.load(v, k, f"i8, ptr %table, i64 {size * row}")
        elif op != ca.OP_INPUT:
            self.load(v, k, f"i8, ptr %kept, i64 {size * self.slots.take(v)}")
        elif a == 0:
            self.load(v, k, f"[{b} x double], ptr %from, i64 %ins", ", align 8")
        else:  # the fast selector cannot spread a number over the lanes, so that is done first
            first = not module.level and len(self.before) < _MOST_BEFORE
            lines, operand = self.before if first else self.lines, f"%shared{b}"
            lines.append(_SPREAD.format(row=b, width=module.width))
        self.here[v] = operand
        return operand

    def forget(self) -> None:
        while self.loaded:
            del self.here[self.loaded.pop()]

    def load(self, v: int, k: int, address: str, alignment: str = "") -> None:
        self.loaded.append(v)
        self.lines.append(
            f"%{k} = getelementptr {address}\n%{k + 1} = load %V, ptr %{k}{alignment}"
        )


def _splat(constant: int) -> str:
    return f"splat (double 0x{constant:016x})"
