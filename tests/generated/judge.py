"""Which of a solution's statements are false. Numbers in the findings are in natural units."""

from dataclasses import dataclass

import numpy as np

from .rules import kept
from .simulation import Unresolved, follow
from .spec import evaluated
from .statement import read_plan

#: The solver's default.
TOL = 1e-6
#: A statement is false when it is off by this many times its tolerance, or the judge's own noise.
MARGIN = 10
#: Of the stake: a hundred times ``tol``, since the loss from a mesh is only estimated.
OPTIMALITY = 1e-4
#: Ten times what the documentation promises of multipliers.
PRICE = 1e-2
#: Relaxations are printed to five digits, from a solve whose tolerance may be 1e-4.
RELAXATION = 1e-3
#: What a handful of operations can lose of a large constant, or of a date.
ROUNDING = 8 * np.finfo(float).eps
CERTIFIED = ("optimal", "feasible")
#: Shares of the horizon at which curves are compared. No jump falls on one but by accident.
GLANCES = np.sqrt([0.003, 0.05, 0.2, 0.41, 0.7, 0.97])


@dataclass(frozen=True)
class Verdict:
    """The false statements; whether the problem is solved; and why any part was not judged."""

    false: tuple
    solved: bool
    unjudged: str = ""


def judge(draw, solution):
    """The ``Verdict`` on a solution of ``draw.problem`` at the default tolerance."""
    false, unjudged = [*_status(draw, solution), *_multipliers(draw, solution)], ""
    false.extend(_bound(draw, solution))
    try:
        with np.errstate(all="ignore"):
            false.extend(_simulation(draw, solution))
    except Unresolved as error:
        unjudged = str(error)
    right = solution.status == ("optimal" if draw.truth.feasible else "infeasible")
    if solution.status == "feasible" and not draw.truth.provable:
        right = bool(draw.frame.natural_cost(solution.cost) <= draw.truth.cost + _near(draw))
    return Verdict(tuple(false), right and not false and not unjudged, unjudged)


def _differ(a, b, allowed):
    return not abs(a - b) <= allowed  # true of NaN too


def _near(draw):
    """How far from the optimum a cost may be."""
    return OPTIMALITY * draw.truth.stake + ROUNDING * abs(draw.frame.fixed_cost)


def _bound(draw, solution):
    """With levels there is a bound, and there are no prices."""
    truth, frame = draw.truth, draw.frame
    if not draw.spec.levels or solution.status not in CERTIFIED:
        return
    if solution.shadow_prices or solution.sensitivities:
        yield "price: a schedule of levels has none"
    if solution.bound is None:
        return
    bound, cost = frame.natural_cost(solution.bound), frame.natural_cost(solution.cost)
    if not bound <= min(cost, truth.cost + _near(draw)):
        yield f"bound: {bound:.8g} is above the cost, {cost:.8g}, or the best, {truth.cost:.8g}"
    elif truth.bound is not None and _differ(bound, truth.bound, _near(draw)):
        yield f"bound: given as {bound:.8g}, but it is {truth.bound:.8g}"


def _status(draw, solution):
    truth, frame, status = draw.truth, draw.frame, solution.status
    if status in CERTIFIED and not solution.certificate.ok:
        yield f"status: {status}, though the certificate fails"
    if status in CERTIFIED and not truth.feasible:
        yield f"status: {status}, but the problem is infeasible"
    elif status in CERTIFIED:
        cost = frame.natural_cost(solution.cost)
        if _differ(cost, truth.cost, _near(draw)) and (status == "optimal" or cost < truth.cost):
            share = (cost - truth.cost) / truth.stake
            yield f"optimum: {status} at {cost:.8g}, but it is {truth.cost:.8g} ({share:+.1e})"
    elif status == "infeasible" and truth.feasible:
        yield "status: infeasible, but the problem is feasible"
    elif status == "infeasible" and solution.diagnosis is not None:
        for name, stated in solution.diagnosis.relaxations.items():
            if name not in truth.relaxations:
                yield f"relaxation: loosening {name} alone cannot help"
                continue
            limit, least = draw.spec.limits[name], truth.relaxations[name]
            amount, size = stated / frame.unit(limit.of), max(abs(s) for _, s in limit.sides)
            if _differ(amount, least, RELAXATION * least + MARGIN * TOL * size):
                yield f"relaxation: {name} by {amount:.6g}, but it is {least:.6g}"


def _multipliers(draw, solution):
    """A slope near zero is wrong only if the error matters over the whole size of its quantity."""
    spec, truth, frame = draw.spec, draw.truth, draw.frame
    negligible = OPTIMALITY * truth.stake
    for name, true in truth.prices.items():
        if (stated := solution.shadow_prices.get(name)) is None:
            continue
        limit = spec.limits.get(name) or spec.limits[name.rpartition(".")[0]]
        price = stated * frame.unit(limit.of) / frame.cost
        if _differ(price, true, PRICE * abs(true)):
            sizes = [np.min(_size(draw.best, limit, s, draw.best.samples)) for _, s in limit.sides]
            if _differ(price, true, negligible / min(draw.best.peak(limit.of), *sizes)):
                yield f"price: {name} is {price:.6g}, but truly {true:.6g}"
    for name, true in truth.sensitivities.items():
        if (stated := solution.sensitivities.get(name)) is None:
            continue
        slope = stated / frame.cost
        if _differ(slope, true, max(PRICE * abs(true), negligible / abs(spec.parameters[name]))):
            yield f"sensitivity: to {name} is {slope:.6g}, but truly {true:.6g}"


def _simulation(draw, solution):
    """Statements about the returned policy, whatever its status."""
    spec, frame, certificate = draw.spec, draw.frame, solution.certificate
    certified = solution.status in CERTIFIED
    if not certified and not np.isfinite(solution.cost):
        return  # its simulation broke down, and it says so
    tol = TOL if certified else max(TOL, certificate.tol)
    tf = frame.natural_time(solution.tf)
    resolution = ROUNDING * (abs(frame.epoch) + tf)
    shortest, longest = spec.free_time or (spec.horizon, spec.horizon)
    if certified and _differ(tf, np.clip(tf, shortest, longest), MARGIN * tol * tf):
        yield f"horizon: it ends at {tf:.8g}, outside {shortest:.8g} to {longest:.8g}"
    restart = certificate.restarts > 0
    path = follow(spec, read_plan(spec, frame, solution), tf, resolution, restart)
    if restart and not path.jump <= MARGIN * tol:
        if certified:
            yield f"restarts: the jumps add up to {path.jump:.1e} of the states' sizes"
        return
    twin = path if restart else path.shaken()
    cost = frame.natural_cost(solution.cost)
    allowed = tol * max(draw.truth.stake, path.gross_cost) + abs(twin.cost - path.cost)
    if _differ(cost, path.cost, MARGIN * allowed + ROUNDING * abs(frame.fixed_cost)):
        yield f"cost: reported as {cost:.8g}, but the policy costs {path.cost:.8g}"
    for name in spec.gradual if certified else ():
        if (excess := hasty(path, name)) > MARGIN * tol:
            yield f"holds: {name} changes too fast, by {excess:.2e} of its limit"
    for name in spec.levels:
        yield from _schedule(path, name, certificate, certified)
    if certified and (spec.delays or spec.jumps or spec.roots.guesses):
        yield from _curves(path, twin, frame, solution)
    for name, limit in spec.limits.items():
        check = certificate.constraints.get(name)
        excess, time = worst(path, limit)
        holds = excess > 0 and (certified or (check and check.ok))
        broken = excess < 0 and check and not check.ok
        if (holds or broken) and abs(excess) > MARGIN * (tol + abs(worst(twin, limit)[0] - excess)):
            claim = "holds" if holds else "broken"
            yield f"{claim}: {name} has an excess of {excess:.2e} of its size, at t = {time:.8g}"
        if check and np.isfinite(check.value):
            yield from _reported(path, twin, frame, limit, check, tol)


def _schedule(path, name, certificate, certified):
    rules, pieces = path.spec.gradual[name], path.spec.controls[name]
    length = path.nodes[-1] / pieces
    values = path.plan.controls(length * (np.arange(pieces) + 0.5))[name]
    for rule, ok in kept(rules, values[None], length).items():
        check = certificate.constraints.get(f"{name}.{rule}")
        if not ok.item() and (certified or (check and check.ok)):
            yield f"holds: {name}.{rule} is broken by {values}"
        elif ok.item() and check and not check.ok:
            yield f"broken: {name}.{rule} is kept by {values}"


def _curves(path, twin, frame, solution):
    """The states and the algebraic unknowns that a solution shows."""
    spec, times = path.spec, path.nodes[-1] * GLANCES
    z, other = path.at(times), twin.at(times)
    for name in [*spec.initial, *(() if spec.roots.vector else spec.roots.guesses)]:
        shown, true = solution[name](frame.stated_time(times)) / frame.unit(name), getattr(z, name)
        allowed = MARGIN * (TOL * path.peak(name) + abs(getattr(other, name) - true))
        if not (abs(shown - true) <= allowed).all():
            yield f"curve: {name} is shown as {shown}, but it is {true}"


def _size(path, limit, side, z):
    """A side's magnitude at each time or, for a side of zero, the peak of what it limits."""
    if not callable(side) and side == 0:
        return max(path.peak(limit.of), np.finfo(float).tiny)
    return np.abs(evaluated(side, z))


def worst(path, limit):
    """A limit's greatest excess, relative to its size at that time, and the time."""

    def excess(z):
        value = getattr(z, limit.of) + 0 * z.t
        parts = [k * (value - evaluated(s, z)) / _size(path, limit, s, z) for k, s in limit.sides]
        return np.max(parts, axis=0)

    if limit.at_end:
        return float(excess(path.end).item()), float(path.nodes[-1])
    return path.highest(excess, path.windows(limit))


def hasty(path, control):
    """How far a control's steepest slope or largest step is beyond its limit, against that."""
    limits, (changes, times) = path.spec.gradual[control], path.changes(control)
    changes = changes - ROUNDING * path.peak(control)
    if limits.max_rate:
        return float((changes / (times + 4 * path.resolution)).max() / limits.max_rate - 1)
    return float(changes.max() / limits.max_step - 1) if limits.max_step else -1.0


def _reported(path, twin, frame, limit, check, tol):
    """A check's numbers must be those of its own time, on one side or the other of a jump.

    Against a side that varies, it may give the quantity and the side, or their difference and zero.
    """
    unit, time = frame.unit(limit.of), frame.natural_time(check.time)
    value, bound, violation = check.value / unit, check.limit / unit, check.violation / unit
    times = time + path.resolution * np.array([-MARGIN, -1, 0, 1, MARGIN])
    z, other = (each.end if limit.at_end else each.at(times) for each in (path, twin))
    body = getattr(z, limit.of) + 0 * z.t
    noise = abs(getattr(other, limit.of) - body)
    beyond = np.max([k * (body - evaluated(s, z)) for k, s in limit.sides], axis=0).clip(0)
    for _, formula in limit.sides:
        side = evaluated(formula, z)
        # A loose side must not excuse a wrong value.
        size = np.maximum(
            abs(body), np.minimum(_size(path, limit, formula, z), path.peak(limit.of))
        )
        allowed = MARGIN * (tol * size + noise) + ROUNDING * abs(side)
        right = (abs(value - body) <= allowed) & (abs(bound - side) <= allowed)
        if (callable(formula) or limit.by_infinity) and bound == 0:
            right |= abs(value - (body - side)) <= allowed
        if (right & (abs(violation - beyond) <= allowed)).any():
            return
    middle = len(body) // 2
    yield (
        f"value: {check.name} is given as {value:.8g} against {bound:.8g}, broken by "
        f"{violation:.3g}, at t = {time:.8g}; it is {body[middle]:.8g}, broken by "
        f"{beyond[middle]:.3g}"
    )
