"""Sparse linear recurrences on many right-hand sides at once, one in each lane.

Tangents and adjoints through a model, and substitution in a triangular matrix, are all lists of
rows ``work[target] = Σ values[value] * work[source]``. One small native loop runs any such list, so
nothing is compiled for a model or a mesh, and the cost is that of the nonzeros.
"""

from __future__ import annotations

import contextlib
import ctypes
import functools
import threading
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..model.arrays import Floats, Ints, Shape
from ..model.clock import cores
from .machine import Code, vector_width

#: Added to a slot that moves with a pass's ``source`` or ``target``, and not with its ``base``.
SHIFTED = 1 << 30
#: A row's sums stay in registers up to so many lanes.
MOST_LANES = 32
#: Lanes come in whole cache lines, or there are just one or two.
_LINE = 8
_LANES = 1, 2, *range(_LINE, MOST_LANES + 1, _LINE)
#: With fewer rows, all their slots stay in the cache anyway.
_CACHED = 500
#: Starting a thread pays from about a millisecond of work, which is so many products.
_WORTH_A_THREAD = 8_000_000

_SIGNATURE = ctypes.CFUNCTYPE(None, *[ctypes.c_int64] * 2, *[ctypes.c_void_p] * 6)
# One function serves every number of lanes, since LLVM takes far longer over several.
_LOOP = """
declare void @llvm.prefetch.p0(ptr, i32, i32, i32)
{declarations}
define void @sweep(i64 %lanes, i64 %count, ptr noalias %passes, ptr noalias %starts,
                   ptr noalias %targets, ptr noalias %entries, ptr noalias %values,
                   ptr noalias %work) nounwind {{
entry:
br label %passing
passing:
%p = phi i64 [0, %entry], [%p.next, %rowing]
%p.left = icmp slt i64 %p, %count
br i1 %p.left, label %pass, label %done
pass:
{fields}
%now = getelementptr double, ptr %values, i64 %value.by
%soon = getelementptr double, ptr %now, i64 %ahead
%p.next = add i64 %p, 1
br label %rowing
rowing:
%r = phi i64 [%first, %pass], {returns}
%r.left = icmp slt i64 %r, %last
br i1 %r.left, label %row, label %passing
row:
%r.next = add i64 %r, 1
%begin.p = getelementptr i64, ptr %starts, i64 %r
%begin = load i64, ptr %begin.p
%end.p = getelementptr i64, ptr %starts, i64 %r.next
%end = load i64, ptr %end.p
%target.p = getelementptr i32, ptr %targets, i64 %r
{target}
%some = icmp slt i64 %begin, %end
switch i64 %lanes, label %done [{cases}]
{rows}
done:
ret void
}}"""
# In this, $ stands for the lanes and V for the type of a vector.
_ROW = """
row$:
br i1 %some, label %add$, label %store$
add$:
%e$ = phi i64 [%begin, %row$], [%e$.next, %add$]
{sums}
%source$.p = getelementptr [2 x i32], ptr %entries, i64 %e$, i64 0
%value$.p = getelementptr [2 x i32], ptr %entries, i64 %e$, i64 1
{source}
%value$.32 = load i32, ptr %value$.p
%value$ = zext i32 %value$.32 to i64
%later$ = getelementptr double, ptr %soon, i64 %value$
call void @llvm.prefetch.p0(ptr %later$, i32 0, i32 2, i32 1)
%factor$.p = getelementptr double, ptr %now, i64 %value$
%factor$ = load double, ptr %factor$.p
%one$ = insertelement V poison, double %factor$, i32 0
%all$ = shufflevector V %one$, V poison, <{width} x i32> zeroinitializer
{products}
%e$.next = add i64 %e$, 1
%e$.left = icmp slt i64 %e$.next, %end
br i1 %e$.left, label %add$, label %store$
store$:
{totals}
{stores}
br label %rowing"""
_FIELDS = "first", "last", "base", "source.by", "target.by", "value.by", "ahead"
_FIELD = """%{0}.at = getelementptr [7 x i64], ptr %passes, i64 %p, i64 {1}
%{0} = load i64, ptr %{0}.at"""
_INDEX = f"""%{{0}}.32 = load i32, ptr %{{0}}.p
%{{0}}.64 = zext i32 %{{0}}.32 to i64
%{{0}}.is = icmp uge i32 %{{0}}.32, {SHIFTED}
%{{0}}.plus = select i1 %{{0}}.is, i64 %{{1}}.by, i64 %base, !unpredictable !{{{{}}}}
%{{0}} = add i64 %{{0}}.64, %{{0}}.plus"""
_FUSED = "@llvm.fmuladd.v{}f64"
#: The loop, by the width of its vectors.
_LOOPS: dict[int, Code] = {}


def _row(lanes: int, width: int) -> str:
    def each(line: str) -> str:
        return "\n".join(line.replace("#", f"$.{i}").format(i) for i in range(lanes // width))

    slot = f"getelementptr [{lanes // width} x V], ptr %work"
    text = _ROW.format(
        width=width,
        source=_INDEX.format("source$", "source"),
        sums=each("%sum# = phi V [zeroinitializer, %row$], [%more#, %add$]"),
        products=each(
            f"%from# = {slot}, i64 %source$, i64 {{}}\n%term# = load V, ptr %from#, align 8\n"
            f"%more# = call V {_FUSED.format(width)}(V %all$, V %term#, V %sum#)"
        ),
        totals=each("%total# = phi V [zeroinitializer, %row$], [%more#, %add$]"),
        stores=each(f"%to# = {slot}, i64 %target, i64 {{}}\nstore V %total#, ptr %to#, align 8"),
    )
    return text.replace("$", str(lanes)).replace("V", f"<{width} x double>")


def loop() -> Code | None:
    """The native loop, if there can be one. The first call starts to compile it."""
    if not (width := vector_width()):
        return None
    if width not in _LOOPS:
        fused = f"declare V {_FUSED}(V, V, V)"
        text = _LOOP.format(
            declarations="\n".join(
                fused.format(n).replace("V", f"<{n} x double>") for n in {1, 2, width}
            ),
            fields="\n".join(_FIELD.format(name, i) for i, name in enumerate(_FIELDS)),
            returns=", ".join(f"[%r.next, %store{lanes}]" for lanes in _LANES),
            target=_INDEX.format("target", "target"),
            cases=" ".join(f"i64 {lanes}, label %row{lanes}" for lanes in _LANES),
            rows="\n".join(_row(lanes, min(width, lanes)) for lanes in _LANES),
        )
        # If two threads get here at once, both use the code of the first.
        _LOOPS.setdefault(width, Code(text, ["sweep"], 1))
    return _LOOPS[width]


def lanes_for(directions: int) -> int:
    """The lanes that take some directions in the fewest blocks, and with the least waste."""
    blocks = max(-(-directions // MOST_LANES), 1)
    return max(-(-directions // (blocks * _LINE)), 1) * _LINE


def workers_for(jobs: int, products: float) -> int:
    """How many jobs run at once, each of which needs work space of its own."""
    return jobs if not vector_width() else int(min(cores(), jobs, 1 + products / _WORTH_A_THREAD))


def workspace(slots: int, lanes: int) -> Floats:
    """Zeros (slot, lane) that begin on a cache line."""
    memory = np.zeros(slots * lanes + _LINE)
    first = -memory.ctypes.data // 8 % _LINE
    return memory[first : first + slots * lanes].reshape(slots, lanes)


@dataclass(frozen=True, eq=False)
class Rows:
    """Rows in the order in which they run. One with no entries writes zero."""

    targets: Ints
    starts: Ints
    entries: Ints  # (entry, 2): the source and the value

    @classmethod
    def of(cls, targets: Ints, rows: Ints, sources: Ints, values: Ints | int) -> Rows:
        """From entries in any order, each with the number of its row."""
        order, entries = np.argsort(rows, kind="stable"), np.empty((len(rows), 2), np.int32)
        entries[:, 0], entries[:, 1] = sources[order], np.broadcast_to(values, len(rows))[order]
        starts = np.zeros(len(targets) + 1, np.int64)
        np.cumsum(np.bincount(rows, minlength=len(targets)), out=starts[1:])
        return cls(targets.astype(np.int32), starts, entries)  # type: ignore[arg-type]

    def recycled(self, kept: Ints) -> Rows:
        """The rows with each plain slot used again once it is dead, so that they stay in the cache.

        Only the ``kept`` slots may be written twice, or be used by other rows.
        """
        if len(self.targets) < _CACHED:
            return self
        sources, plain = self.entries[:, 0], self.targets[self.targets < SHIFTED]
        place = np.arange(max(plain.max(initial=0), kept.max()) + 1)
        last = np.full(len(place), -1)
        readers = np.repeat(np.arange(len(self.targets)), np.diff(self.starts))
        last[sources[sources < SHIFTED]] = readers[sources < SHIFTED]
        last[kept] = -1
        dying: list[list[int]] = [[] for _ in self.targets]
        free, until = list[int](), last.tolist()
        for row, target in enumerate(self.targets.tolist()):
            free += dying[row]
            if target < SHIFTED and until[target] > row:
                place[target] = slot = free.pop() if free else target
                dying[until[target]].append(slot)
        targets, entries = self.targets.copy(), self.entries.copy()
        for slots in (targets, entries[:, 0]):
            slots[slots < SHIFTED] = place[slots[slots < SHIFTED]]
        return Rows(targets, self.starts, entries)

    @classmethod
    def joined(cls, parts: Sequence[Rows]) -> tuple[Rows, Ints]:
        """Several lists as one, and the first and the last row of each: (part, 2)."""
        before = np.cumsum([(0, 0), *((len(p.targets), len(p.entries)) for p in parts)], axis=0)
        starts = [part.starts[1:] + count for part, count in zip(parts, before[:, 1], strict=False)]
        targets, entries = [p.targets for p in parts], [p.entries for p in parts]
        rows = cls(np.concatenate(targets), np.concatenate([[0], *starts]), np.concatenate(entries))
        return rows, np.column_stack([before[:-1, 0], before[1:, 0]])


def passes(
    shape: Shape,
    rows: Any,
    base: Ints | int = 0,
    source: Ints | int = 0,
    target: Ints | int = 0,
    values: Ints | int = 0,
    ahead: int = 0,
) -> Ints:
    """A table of passes, in some shape that all the arguments are broadcast to.

    Args:
        shape: That of the table, without its last axis.
        rows: The first row and the one after the last, on a last axis.
        base: What is added to plain slots.
        source: What is added to the sources that are ``SHIFTED``.
        target: The same for the targets.
        values: What is added to the index of each value.
        ahead: How far off the values are that will be needed next, to fetch them meanwhile.
    """
    table = np.empty((*shape, len(_FIELDS)), np.int64)
    table[..., :2] = rows
    for i, field in enumerate((base, source, target, values, ahead), 2):
        table[..., i] = field
    return table


class Sweep:
    """Jobs that are independent of each other, each a list of passes over some ``rows``.

    The caller answers for the passes staying within ``values`` and ``work``, whose contents it may
    change between runs.

    Args:
        rows: The rows.
        table: ``passes`` as (job, pass). Job ``j`` is run by worker ``j % workers``.
        values: A flat array.
        work: A ``workspace``.
        workers: See ``workers_for``.
    """

    def __init__(
        self, rows: Rows, table: Ints, values: Floats, work: Floats, workers: int = 1
    ) -> None:
        self.rows, self.values, self.work = rows, values, work
        table = table - SHIFTED * np.array([0, 0, 0, 1, 1, 0, 0])
        self.tables = [np.ascontiguousarray(table[i::workers]) for i in range(workers)]
        self._levels: dict[tuple[int, int], list[Ints]] = {}
        arrays = rows.starts, rows.targets, rows.entries, values, work
        if (lanes := work.shape[1]) not in _LANES:
            raise ValueError("no sweep has that many lanes")
        native = _SIGNATURE(code.address("sweep")) if (code := loop()) else None
        self._runs = [
            functools.partial(
                native,
                lanes,
                table.size // len(_FIELDS),
                *(a.ctypes.data for a in (table, *arrays)),
            )
            for table in self.tables
            if native
        ]

    def __call__(self) -> None:
        """Run all the jobs."""
        if not self._runs:
            self._interpret()
            return
        started = []
        try:
            for run in self._runs[1:]:
                with contextlib.suppress(RuntimeError):  # the process may have no threads to spare
                    (thread := threading.Thread(target=run)).start()
                    started.append(thread)
                    continue
                run()
            self._runs[0]()
        finally:
            for thread in started:
                thread.join()

    def _interpret(self) -> None:
        """The same by NumPy, with the workers' jobs and independent rows side by side."""
        for turn in range(len(self.tables[0])):
            jobs = np.array([table[turn] for table in self.tables if turn < len(table)])
            for each in jobs.swapaxes(0, 1):
                for first, last in np.unique(each[:, :2], axis=0).tolist():
                    alike = each[(each[:, :2] == (first, last)).all(axis=1)]
                    for rows in self._independent(first, last):
                        self._apply(rows, *alike.T[2:6])

    def _apply(self, rows: Ints, base: Ints, source: Ints, target: Ints, value: Ints) -> None:
        def placed(index: Ints, by: Ints) -> Ints:
            return np.asarray(index[:, None] + np.where(index[:, None] >= SHIFTED, by, base))

        counts = self.rows.starts[rows + 1] - self.rows.starts[rows]
        firsts = np.cumsum(counts) - counts
        which = np.arange(counts.sum()) + np.repeat(self.rows.starts[rows] - firsts, counts)
        sources, values = self.rows.entries[which].T
        terms = self.work[placed(sources, source)]
        terms *= self.values[values[:, None] + value, None]
        sums = np.zeros((len(rows), *terms.shape[1:]))
        sums[counts > 0] = np.add.reduceat(terms, firsts[counts > 0])
        self.work[placed(self.rows.targets[rows], target)] = sums

    def _independent(self, first: int, last: int) -> list[Ints]:
        """Some rows in sets, of which none reads what another of its set writes."""
        if (first, last) not in self._levels:
            written: dict[int, int] = {}
            read: dict[int, int] = {}
            starts, levels = self.rows.starts, np.zeros(last - first, np.int64)
            for row, target in enumerate(self.rows.targets[first:last].tolist(), first):
                sources = self.rows.entries[starts[row] : starts[row + 1], 0].tolist()
                level = 1 + max(written.get(slot, -1) for slot in (target, *sources))
                levels[row - first] = written[target] = level = max(level, read.get(target, 0))
                read |= {slot: max(level, read.get(slot, 0)) for slot in sources}
            self._levels[first, last] = [
                first + np.flatnonzero(levels == k) for k in np.unique(levels)
            ]
        return self._levels[first, last]
