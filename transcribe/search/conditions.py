"""When each strategy is worth running. A guess from the user takes the place of further starts."""

from __future__ import annotations

import casadi as ca
import numpy as np

from ..model.arrays import column, depends
from ..model.declarations import Declared
from ..model.formula import Formula
from ..rewrites.fixed_breaks import FixedBreaks
from ..rewrites.held import HeldControls
from ..rewrites.relaxed_rates import RelaxedRates
from ..rewrites.tables import attracting
from ..simulation import amounts
from ..transcription import guess
from . import starts
from .state import Search

#: A limit is worth another start if its price is this share of the cost.
_SIGNIFICANT = 1e-5
#: A control that stays below this share of its size has not moved.
_AT_REST = 1e-7
#: Newton's method needs more iterations than this only if it has gone far from its start.
_SLOW = 40
#: It needs no more than this only on a problem that is all but quadratic, and so has one optimum.
_QUADRATIC_ITERATIONS = 2
#: An answer that passes a limit by this share, where it has no rows, is no guide to the optimum.
_EVADED = 0.1
#: A cost's curvature is tried at so many values of a control, if it has no more inputs than these.
_ACROSS, _FEW_INPUTS = 7, 50
#: The logarithm of the growth of a disturbance, beyond which a simulation is a poor guide.
_UNSTABLE = 12


def always(_: Search) -> bool:
    """No condition."""
    return True


def log_scale_states(search: Search) -> tuple[int, ...]:
    """The amounts that can grow through powers of ten, or that a limit asks to move as far."""
    return *amounts.growing(search.first.trajectory), *search.far_from_limits


def far_from_limit(search: Search) -> bool:
    """The first start misses a limit by powers of ten."""
    return not search.given and bool(search.far_from_limits)


def kinked_rates(search: Search) -> bool:
    """The rates hold ``abs``, ``maximum`` or ``minimum``."""
    return RelaxedRates(search.case).applies


def tables(search: Search) -> bool:
    """Some table has a knot that is rounded, and that its argument can reach."""
    case = search.case
    return any(attracting(case, table, sign) for table in case.model.tables for sign in (1, -1))


def free_breaks(search: Search) -> bool:
    """A few breaks are to be optimised, and no guess says where they lie."""
    return FixedBreaks(search.case).applies and not search.first.switches


def optimised_times(search: Search) -> bool:
    """A variable is compared with time, or is the time of a window or of a value."""
    return bool(search.case.model.moments) and not search.given


def starts_beyond_limit(search: Search) -> bool:
    """The first start breaks a limit on the states, and the dynamics are not linear."""
    broken = not search.given and starts.state_violation(search.first.trajectory) > 0
    return broken and not guess.linear(search.case)


def pulses_may_pay(search: Search) -> bool:
    """Cost and rates are linear in a bounded control, against waves or a limit on the states.

    One that costs nothing, beside one whose cost is curved, only follows that other. Without waves,
    pulses pay only along negative curvature, which some start would have met.
    """
    case, model = search.case, search.case.model
    if search.given or case.free_breaks or guess.bounded_ends(case):
        return False
    held = HeldControls(search.first.trajectory).rewritten.grids if model.changes else ()
    if any(held[change.control] != case.grids[change.control] for change in model.changes):
        return False  # on other pieces, its steps and slopes would be another problem's
    tried = search.first_answer, *search.answers
    bent = any(each.result.corrected or not each.converged for each in tried)
    if not (search.settings.log_states or (bent and starts_beyond_limit(search))):
        return False
    bounded = starts.bounded_controls(case)
    controls = [d for d in model.of("control") if bounded[model.rows[d.name]].all()]
    linear = [
        d.symbol.sx for d in controls if ca.is_linear(model.undelayed(model.flow), d.symbol.sx)
    ]
    priced = bool(linear) and depends(model.undelayed(model.running), column(linear)).any()
    return bool(priced or 0 < len(linear) == len(controls))


def rings(search: Search) -> bool:
    """IPOPT crept to free controls that break a limit on the states grossly, between its rows."""
    found, model = search.first_answer, search.case.model
    if not (found.result.crept and found.conditions.free.any()) or pulses_may_pay(search):
        return False
    paths = guess.violations(found.iterate.trajectory)[: len(model.path)]
    on_states = model.body_formula.involves(slice(model.counts[0]))
    return bool(found.violation < _EVADED < paths[on_states].max(initial=0))


def stalled_at_rest(search: Search) -> bool:
    """IPOPT got nowhere from a simulation that meets every limit, and in which little grows.

    States that were guessed, or drawn straight to their end values, meet them whatever the policy.
    """
    if search.given or guess.bounded_ends(search.case):
        return False
    first = search.first.trajectory
    return _stalled(search) and starts.feasible(first) and not amounts.grows_fast(first)


def depleted(search: Search) -> tuple[int, ...]:
    """The amounts that IPOPT drove too low to tell from zero, if it stalled there."""
    found = search.first_answer
    stalled = found.primal_feasible and not found.converged
    return amounts.depleted(search.first.trajectory, found.iterate.trajectory) if stalled else ()


def state_limit_active(search: Search) -> bool:
    """The first start broke a limit on the states, and it failed or its answer touches one."""
    found, model = search.first_answer, search.case.model
    if not starts_beyond_limit(search) or search.held:
        return False
    prices = found.iterate.duals.scaled_prices(found.program.reference)[: len(model.path)]
    on_states = model.body_formula.involves(slice(model.counts[0]))
    active = prices[on_states] > _SIGNIFICANT * found.program.cost_size
    return not found.converged or bool(active.any())


def cut_short(search: Search) -> bool:
    """The first start ran out of iterations beyond a limit, but a later one converged."""
    stalled = search.first_answer.result.ending == "stalled"
    return stalled and search.answers[-1].converged and starts_beyond_limit(search)


def many_optima(search: Search) -> bool:
    """Amounts can come back in waves, the rates are nonlinear in a control, or one stayed at 0."""
    unguessed = not all(item.guess for item in search.case.model.of("control"))
    possible = any(each.refinable for each in search.answers)
    waves = unguessed and possible and bool(search.settings.log_states) and not search.held
    curved = not all(item.guess for item in _nonlinear_controls(search))
    several = _only_start(search) and (curved or _symmetric(search) or _nonconvex_cost(search))
    return not search.given and (waves or several)


def slow_or_stalled(search: Search) -> bool:
    """The first start failed; or it was slow, and the rates are curved in a control."""
    iterations = search.first_answer.result.iterations
    slow = _nonlinear_controls(search) and iterations > _SLOW and _only_start(search)
    return not search.given and bool(slow or (_stalled(search) and not starts_beyond_limit(search)))


def unbounded_or_unstable(search: Search) -> bool:
    """The only start so far was of an unstable system, or of a control with no bounds or guess."""
    iterations = search.first_answer.result.iterations
    if search.given or not _only_start(search) or iterations <= _QUADRATIC_ITERATIONS:
        return False
    return starts.unbounded(search.case) or search.first.trajectory.linearization.growth > _UNSTABLE


def nothing_certified(search: Search) -> bool:
    """No policy is yet known to meet the constraints."""
    return not (search.best and search.best.certified)


def restarts_may_help(search: Search) -> bool:
    """Nothing is certified, and the latest failure was not one that any start would repeat."""
    latest = search.settings.effort.latest or search.first_answer
    return nothing_certified(search) and latest.result.ending not in ("diverged", "not a number")


def _only_start(search: Search) -> bool:
    return search.answers[-1] is search.first_answer and not search.held


def _stalled(search: Search) -> bool:
    """Whether IPOPT got nowhere; which "infeasible" means too, if its start met every limit."""
    if (ending := search.first_answer.result.ending) == "infeasible":
        return starts.feasible(search.first.trajectory)
    return ending in ("stalled", "not a number")


def _nonlinear_controls(search: Search) -> list[Declared]:
    model, rates = search.case.model, search.case.model.coupling.outputs
    return [item for item in model.of("control") if not ca.is_linear(rates, item.symbol.sx)]


def _nonconvex_cost(search: Search) -> bool:
    """Whether the cost bends down in an input, along the start and across the controls' box."""
    case, first = search.case, search.first.trajectory
    model, (nx, nu, _) = case.model, case.model.counts

    def bends(cost: ca.SX, symbols: ca.SX, inputs: ca.SX) -> Formula | None:
        if ca.is_linear(cost, symbols) or symbols.numel() > _FEW_INPUTS:
            return None
        return Formula(inputs, model.theta, ca.densify(ca.diag(ca.hessian(cost, symbols)[0])))

    running, terminal = model.cached(
        "bends",
        lambda: (
            bends(model.running, model.u, model.point),
            bends(model.terminal, model.ends.xf, model.outcome),
        ),
    )
    if terminal and (terminal.at(first.outcome, case.theta) < 0).any():
        return True
    if not running:
        return False
    points = first.samples.copy()
    low, high = np.where(starts.bounded_controls(case), case.box("u"), np.nan)[:, :, None]
    across = low + (high - low) * np.resize(np.linspace(0, 1, _ACROSS), points.shape[1])
    points[nx : nx + nu] = np.where(np.isnan(across), points[nx : nx + nu], across)
    return bool((running(points, case.theta) < 0).any())


def _symmetric(search: Search) -> bool:
    """Whether some control began at zero and never moved, as it would not from a saddle."""
    case, first, found = search.case, search.first.trajectory, search.first_answer
    rows = slice(case.model.counts[0], sum(case.model.counts[:2]))
    moves = abs(np.hstack([first.samples, found.iterate.trajectory.samples])[rows]).max(axis=1)
    still = (case.box("u")[0] < 0) & (case.box("u")[1] > 0) & (moves < _AT_REST * first.usual.u)
    return bool(still.any()) and (not guess.linear(case) if found.converged else _stalled(search))
