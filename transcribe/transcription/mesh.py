"""The steps of a transcription, the pieces of each control, and which times may move."""

from __future__ import annotations

import itertools
from dataclasses import dataclass, replace
from functools import cached_property

import casadi as ca
import numpy as np

from ..model.arrays import Bools, Floats, Ints, among, column, depends
from ..model.case import Case
from ..model.grids import Free, PiecewiseConstant, SameBreaks
from ..model.model import Model
from ..model.piecewise import locate, merged, shortest, subdivided, within
from ..model.windows import Coverage
from . import echoes
from .anchors import GAP, Anchor
from .methods import Collocation, Method

#: A moment may come this much nearer, since the user's own limits may tie it to another time.
_MOMENT_GAP = 1e-9
#: But no nearer than so many of the shortest pieces that rounding allows.
_PIECES_IN_GAP = 10
#: A cell below this share of the horizon belongs to a pulse.
_NARROW = 5e-3
#: So many steps or straight pieces follow, roughly, what one polynomial of a simulation does.
_PARTS_OF_CELL = 4
#: Cells close in on a root such as sqrt(t) without end; steps stop at this share of the horizon.
_FINEST = 1e-8


def degrees(model: Model) -> list[int]:
    """The degree of each control's pieces when it is free.

    Straight pieces keep singular arcs calm. Parabolas follow a curved constraint more closely.
    """

    def build() -> list[int]:
        others = column([model.x, model.t, model.s])
        bodies = [model.undelayed(limit.body) for limit in model.path if not limit.target]
        curved = [b for b in bodies if depends(b, others).any() or not ca.is_linear(b, model.u)]
        return [1 + bool(depends(column(curved), d.symbol.sx).any()) for d in model.of("control")]

    return model.cached("degrees", build)


@dataclass(frozen=True, eq=False)
class Mesh:
    """One discretisation of time. Make it with ``of``."""

    case: Case
    method: Method
    nodes: Floats
    free: Floats  # the breaks that all free controls share
    breaks: tuple[Floats, ...]  # for each declared control
    anchors: tuple[Anchor, ...]
    #: Whether some fixed times are carried along with the moving ones, so that those may go far.
    loose: bool
    #: The times of ``Model.moments``. Those outside the horizon have no anchor.
    moments: Floats
    #: How far the knots of tables are rounded, as a share of half the way to the next.
    rounding: float = 1.0
    #: The longest that its steps may become, on average between two anchors, as moments move.
    longest: float = np.inf
    #: Whether the pieces of delayed free controls stretch with a free end, and so do their delays.
    #: That is not the problem itself, but the end need not pass their breaks one by one. Other
    #: times would gain by shrinking a span in which a control costs, beside one in which it acts.
    unpinned: bool = False
    #: Where delays bring back the start and the breaks of controls, and the kinks of states.
    returns: tuple[Floats, Floats] = (np.empty(0), np.empty(0))

    @classmethod
    def of(
        cls,
        case: Case,
        method: Method,
        end: float,
        switches: dict[int, Floats],
        moments: Floats,
        free: Floats,
        nodes: Floats,
        loose: bool = False,
        sliding: bool = False,
        unpinned: bool = False,
    ) -> Mesh:
        """The mesh with these optimised times, pieces and steps, and whatever else is needed."""
        start, chosen = case.model.horizon.start, bool(switches or len(moments))
        moving = case.model.horizon.free or chosen
        grids = {i: g for i, g in enumerate(case.grids) if isinstance(g, PiecewiseConstant)}
        breaks = {i: g.times(start, end) for i, g in grids.items() if i not in switches}
        corners = merged([start, end], *breaks.values(), case.kinks(end))
        if case.model.delays:
            still = {
                i: b for i, b in breaks.items() if not (grids[i].pieces and case.model.horizon.free)
            }
            corners = echoes.with_corners(case, corners, still, Free() in case.grids and not moving)
        anchors = [Anchor(start), Anchor(end, 0, float(case.model.horizon.free))]
        if (moving or sliding) and not loose:
            pulses = _pulses(case, corners)
            even = [breaks[i] for i in breaks if grids[i].pieces and case.model.horizon.free]
            for time in corners[1:-1].tolist():
                scaled = any(np.isclose(times, time, 1e-12, 0).any() for times in even)
                anchors.append(Anchor(time, 0, scaled * (time - start) / (end - start)))
            anchors += [Anchor(time) for time in pulses.tolist()]
            corners = merged(corners, pulses)
        carried = _carries(case, corners, chosen) and loose
        for i, times in switches.items():
            breaks[i] = np.r_[start, _apart(times, corners), end]
            corners = merged(corners, breaks[i])
            first = 1 + sum(anchor.control is not None for anchor in anchors)
            anchors += [Anchor(t, first + k, 1, i) for k, t in enumerate(breaks[i][1:-1].tolist())]
        first, moments = 1 + sum(map(len, switches.values())), moments.copy()
        for k, time in _placed(case, moments, corners).items():
            moments[k], corners = time, merged(corners, time)
            anchors.append(Anchor(time, first + k, 1, moment=True))
        unpinned &= moving and not chosen
        unpinned &= any(case.grids[i] == Free() for i, _ in echoes.control_lags(case))
        if (
            case.model.delays
            and not unpinned
            and (earlier := echoes.foreseen(case, anchors, corners))
        ):
            corners = merged(corners, [anchor.time for anchor in earlier])
            anchors += [] if loose else earlier
        anchors.sort(key=lambda anchor: anchor.time)
        unheld = Free() in case.grids
        free = merged(corners, within(free, start, end) if unheld else [])
        nodes = merged(free, within(nodes, start, end))
        if unheld:
            nodes = merged(nodes, subdivided(free, steps_per_piece(case, method)))
        owners = (g.control if isinstance(g, SameBreaks) else i for i, g in enumerate(case.grids))
        each, sharp, weak = tuple(breaks.get(i, free) for i in owners), np.empty(0), np.empty(0)
        if case.model.delays:
            sharp, weak = echoes.returns(case, corners, each, degrees(case.model), method.order)
            if moving and not loose:
                anchors = echoes.anchored(
                    case, anchors, echoes.held(case, each) if unpinned else each
                )
                sharp = merged([anchor.time for anchor in anchors], sharp)
            nodes = merged(free, sharp, weak, nodes)
        for a, b in itertools.pairwise(anchors):  # a short span may grow
            if a.slope != b.slope or a.unknown != b.unknown:
                held = np.count_nonzero((nodes >= a.time) & (nodes < b.time))
                nodes = merged(nodes, np.linspace(a.time, b.time, 5)) if held < 4 else nodes
        given = nodes, free, each, tuple(anchors), carried, moments
        return cls(case, method, *given, unpinned=unpinned, returns=(sharp, weak))

    @property
    def steps(self) -> int:
        """The number of steps."""
        return len(self.nodes) - 1

    @property
    def end(self) -> float:
        """The final time."""
        return float(self.nodes[-1])

    @cached_property
    def middles(self) -> Floats:
        """The middle of each step."""
        return (self.nodes[:-1] + self.nodes[1:]) / 2

    @cached_property
    def moving(self) -> bool:
        """Whether any time is to be optimised."""
        return any(anchor.slope for anchor in self.anchors) or bool(len(self.moments))

    @property
    def switches(self) -> dict[int, Floats]:
        """The free breaks, by control."""
        return {i: self.breaks[i][1:-1] for i in self.case.free_breaks}

    @property
    def unknowns(self) -> Floats:
        """The final time, then the free breaks, the moments, and the ends of arcs."""
        return np.concatenate([[self.end], *self.switches.values(), self.moments, self.arc_ends])

    @property
    def statics(self) -> dict[int, int]:
        """The row of the static that each of those is, if it is one."""
        model, first = self.case.model, 1 + sum(map(len, self.switches.values()))
        rows = {first + k: row for k, (row, _) in enumerate(model.moments)}
        return rows | {0: 0} if model.horizon.free else rows

    @property
    def outside(self) -> list[tuple[Anchor, Anchor]]:
        """Each moment beyond an end of the horizon and that end, in order of time."""
        first, (start, *_, end) = 1 + sum(map(len, self.switches.values())), self.anchors
        own = (Anchor(t, k, 1, moment=True) for k, t in enumerate(self.moments.tolist(), first))
        placed = {anchor.unknown for anchor in self.anchors}
        beyond = (
            a for a in own if a.unknown not in placed and not start.time <= a.time <= end.time
        )
        return [(a, start) if a.time < start.time else (end, a) for a in beyond]

    @cached_property
    def _timing(self) -> Floats:
        """The statics, as far as they are times."""
        statics = np.zeros(self.case.model.counts[2])
        statics[list(self.statics.values())] = self.unknowns[list(self.statics)]
        return statics

    @cached_property
    def coverage(self) -> Coverage:
        """The steps on which each path limit applies."""
        return self.case.coverage(self._timing, self.nodes)

    @cached_property
    def events(self) -> tuple[Ints, Ints]:
        """The jumps that happen, in order; and the step that follows each."""
        jumps, times = self.case.events(self._timing)
        return jumps, np.clip(self.middles.searchsorted(times), 1, self.steps - 1)

    def at(self, *times: Floats) -> Bools:
        """Which mesh points are the nearest to any of some times."""
        found = np.zeros(len(self.nodes), bool)
        found[self.middles.searchsorted(np.concatenate(times))] = True
        return found

    @cached_property
    def kinks(self) -> Floats:
        """The times at which the rates may jump although no control does."""
        times = np.r_[self.case.kinks(self.end), self.moments, self.returns[0]]
        return within(times, *self.nodes[[0, -1]])

    def data(self, times: Floats) -> Floats:
        """Whether some times lie after each moment; then the ``rounding``, if there are tables."""
        rounding = np.full((int(bool(self.case.model.tables)), len(times)), self.rounding)
        return np.vstack([self.moments[:, None] <= times, rounding])

    @property
    def arc_ends(self) -> list[float]:
        """Those that are optimised; see ``sliding``."""
        return [anchor.time for anchor in self.anchors if anchor.arc]

    def sliding(self, times: list[float]) -> Mesh:
        """The mesh with the free breaks nearest to some times optimised; its arcs stretch."""
        given = self.case, self.method, self.end, self.switches, self.moments
        mesh = replace(Mesh.of(*given, self.free, self.nodes, sliding=True), rounding=self.rounding)
        anchors, first = list(mesh.anchors), len(mesh.unknowns)
        for time in sorted(float(mesh.free[abs(mesh.free - each).argmin()]) for each in times):
            if min(abs(time - other.time) for other in anchors) > _NARROW * np.ptp(mesh.nodes):
                anchors.append(Anchor(time, first + len(anchors) - len(mesh.anchors), 1, arc=True))
        if len(anchors) == len(mesh.anchors):
            return self
        return replace(mesh, anchors=tuple(sorted(anchors, key=lambda anchor: anchor.time)))

    @property
    def degrees(self) -> list[int]:
        """The degree of each declared control's pieces."""
        pairs = zip(degrees(self.case.model), self.case.grids, strict=True)
        return [degree if isinstance(grid, Free) else 0 for degree, grid in pairs]

    def pieces(self, breaks: Floats) -> Ints:
        """The piece that each step lies in."""
        return locate(breaks, self.middles)

    def moved(self, unknowns: Floats) -> Mesh:
        """The same mesh after its unknown times have changed."""
        if not self.moving:
            return self
        change = unknowns - self.unknowns
        old = np.array([a.time for a in self.anchors])
        new = old + [a.slope * change[a.unknown] for a in self.anchors]
        # An unfinished solve may leave the anchors out of order.
        least = GAP / 10 * (old[-1] - old[0]) * np.arange(len(old))
        new = np.maximum.accumulate(new - least) + least if (np.diff(new) <= 0).any() else new
        times = self.nodes, self.free, *self.breaks
        nodes, free, *breaks = (np.interp(each, old, new) for each in times)
        anchors = tuple(replace(a, time=t) for a, t in zip(self.anchors, new.tolist(), strict=True))
        placed = {a.unknown: a.time for a in anchors if a.moment}
        moments = np.array([placed.get(k, unknowns[k]) for k in sorted(self.statics) if k])
        moved = replace(self, nodes=nodes, free=free, breaks=tuple(breaks), anchors=anchors)
        sharp, weak = (np.interp(each, old, new) for each in self.returns)
        moved = replace(moved, moments=moments, returns=(sharp, weak))
        vars(moved)["events"] = self.events  # a loose mesh has carried them along
        return moved

    def next_fixed_time(self) -> float:
        """The first fixed break or kink at or after the end, which a free end cannot pass."""
        case, start = self.case, self.nodes[0]
        if self.loose or not case.model.horizon.free:
            return np.inf
        far = 2 * self.end - start
        fixed = [g for g in case.grids if isinstance(g, PiecewiseConstant) and not g.pieces]
        times = np.concatenate([case.kinks(far), *(g.times(start, far) for g in fixed)])
        # An end on a jump would include it.
        times = np.r_[times, case.fixed_events(far).times - GAP * (self.end - start)]
        return float(times[(times >= self.end) & (times < far)].min(initial=np.inf))

    @property
    def order(self) -> tuple[int, ...]:
        """Which unknown each anchor follows; meshes that agree on this pose the same problem."""
        return tuple(anchor.unknown if anchor.slope else -1 for anchor in self.anchors)

    def refined(
        self, free: Floats, nodes: Floats, unknowns: Floats | None = None, unpinned: bool = False
    ) -> Mesh:
        """A mesh with other pieces and steps, and every fixed time in its place."""
        if unknowns is not None and self.case.model.delays:  # or each pass would add pieces
            free = free[
                ~among(free, np.array([a.time for a in self.anchors if a.slope] + [np.inf]))
            ]
        if unknowns is not None and (len(self.moments) or self.case.model.delays):
            # The slivers that a moment leaves behind would vanish if it came back.
            free, nodes = (_without_slivers(times) for times in (free, nodes))
        if self.moving and len(stale := np.concatenate(self.returns)):
            nodes = nodes[~among(nodes, np.sort(stale))]  # they are placed afresh
        unknowns = self.unknowns if unknowns is None else unknowns
        counts = np.cumsum([len(times) for times in self.switches.values()], dtype=int)
        switches = dict(zip(self.switches, np.split(unknowns[1:], counts), strict=False))
        moments = unknowns[[k for k in sorted(self.statics) if k]]
        mesh = Mesh.of(
            self.case,
            self.method,
            float(unknowns[0]),
            switches,
            moments,
            free,
            nodes,
            unpinned=unpinned,
        )
        return replace(mesh, rounding=self.rounding)


def _without_slivers(times: Floats) -> Floats:
    gaps = np.diff(times := np.sort(times), prepend=-np.inf, append=np.inf)
    return np.asarray(times[np.minimum(gaps[:-1], gaps[1:]) > GAP * np.ptp(times)])


def _pulses(case: Case, corners: Floats) -> Floats:
    """When each narrow pulse ends. Until then, a free final time must not stretch the steps."""
    start, end = corners[[0, -1]].tolist()
    cells = case.cells(end).breaks
    narrow = (np.diff(cells) < _NARROW * (end - start)) & ~np.isin(cells[1:], corners)
    found = cells[1:][narrow & ~np.append(narrow[1:], False)]
    clear = abs(found[:, None] - corners).min(axis=1) > _NARROW * (end - start)
    return np.asarray(found[clear & case.model.horizon.free])


def _carries(case: Case, corners: Floats, chosen: bool) -> bool:
    """Whether a loose mesh would take any break or kink away from where it belongs."""
    if chosen and len(corners) > 2:
        return True
    fixed = any(isinstance(g, PiecewiseConstant) and not g.pieces for g in case.grids)
    return case.model.horizon.free and (fixed or case.timed)


def _apart(times: Floats, taken: Floats) -> Floats:
    """Increasing times inside the horizon, each shifted until it is clear of those taken."""
    gap = GAP * (taken[-1] - taken[0])
    result, least = [], taken[0] + gap
    for k, time in enumerate(times.tolist()):
        time = max(min(time, taken[-1] - 2 * gap * (len(times) - k)), least)
        while abs(taken - time).min() < gap / 2:
            time += gap / 2
        result.append(time)
        least = time + gap
    return np.array(result)


def moment_gap(start: float, end: float) -> float:
    """How far a moment keeps from other times, on some horizon."""
    rounding = _PIECES_IN_GAP * shortest(start, end)(max(abs(start), abs(end)))
    return float(max(_MOMENT_GAP * (end - start), rounding))


def _placed(case: Case, moments: Floats, corners: Floats) -> dict[int, float]:
    """The moments within the horizon, each clear of the corners and of the others, on its own side.

    One that cannot move, and lies on a corner, needs no place of its own.
    """
    duration, least = corners[-1] - corners[0], moment_gap(*corners[[0, -1]]) / 4
    found: dict[int, float] = {}
    lower, upper = case.box("v")[:, [row for row, _ in case.model.moments]]
    near = abs(moments[:, None] - corners).min(axis=1, initial=np.inf) < least
    kept = (moments >= corners[0]) & (moments <= corners[-1]) & ~(near & (lower == upper))
    # On a corner, one goes to the side on which it has room.
    spans = locate(corners, np.where(moments >= upper, np.nextafter(moments, -np.inf), moments))
    for span in set(spans[kept].tolist()):
        own = np.flatnonzero(kept & (spans == span))
        own, (first, last) = own[np.argsort(moments[own], kind="stable")], corners[span : span + 2]
        times = moments[own]
        if np.diff(np.r_[first, times, last]).min() < least:
            gap = min(GAP * duration, (last - first) / (len(own) + 1))
            steps = gap * np.arange(1, len(own) + 1)
            times = (
                np.maximum.accumulate(np.clip(times - steps, first, last - gap - steps[-1])) + steps
            )
        found.update(zip(own.tolist(), times.tolist(), strict=True))
    return found


def resolving(case: Case, breaks: Floats) -> Floats:
    """Some breaks, halved until they can follow the pulses and cycles that time alone brings."""
    end = float(breaks[-1])
    cells, kinks = case.cells(end).breaks, case.kinks(end)
    if len(cells) == len(kinks):
        return breaks
    # Between two kinks that need no cell between them, a single step may do.
    cut = np.diff(np.searchsorted(cells, kinks)) > 1
    counts = np.r_[0, np.cumsum(cut[locate(kinks, cells[:-1])])] * _PARTS_OF_CELL
    while True:
        wide = np.diff(np.interp(breaks, cells, counts)) > 1 + 1e-9
        wide &= np.diff(breaks) > _FINEST * (end - breaks[0])
        if not wide.any():
            return breaks
        breaks = subdivided(breaks, 1 + wide)


def steps_per_piece(case: Case, method: Method) -> int:
    """Enough steps that the scheme sees the whole of a free control's piece."""
    degree = max(degrees(case.model), default=1)
    points = method.degree if isinstance(method, Collocation) else 2
    return 1 if degree == 1 and points > 2 else 2 if 2 * points > degree else 4
