"""The solver on generated problems; and the known answers and the judge, without the solver."""

import itertools
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
from generated import CHANGES, FAMILIES, draw, judge, trial
from generated.ideal import Curves, ideal
from generated.judge import hasty, worst
from generated.simulation import follow
from generated.spec import Jump, Limit, Plan, Spec, evaluated
from pytest import approx
from scipy.integrate import solve_ivp

import transcribe as tr

NAMES = [family.__name__ for family in FAMILIES]
EVERY_CHANGE = [change.__name__ for change in CHANGES]
INFEASIBLE = ("overwhelmed", "out_of_reach", "no_schedule")
#: Those of plain differential equations come first. The rest take longer to draw and to judge.
PLAIN, SYSTEMS = NAMES[: NAMES.index("tiers")], NAMES[NAMES.index("tiers") :]
SMOOTH = [name for name in NAMES if "tiers" not in name]
QUICK = (*PLAIN, "ruled_tiers", "pulses", "control_delay")
#: No open-loop simulation can follow these for long.
UNSTABLE = ("unstable_regulator", "sampled_regulator")


def of(family, number=0, changes=()):
    return draw(NAMES.index(family) + number * len(NAMES), changes)


def marked(families):
    return [pytest.param(name, marks=[pytest.mark.slow] * (name not in QUICK)) for name in families]


def kinds(drawn, solution):
    """The first word of each finding."""
    verdict = judge(drawn, solution)
    assert not verdict.unjudged
    assert not (verdict.false and verdict.solved)
    return {finding.partition(":")[0] for finding in verdict.false}


def confirm(drawn, time_limit):
    done = trial(drawn, time_limit)
    assert done.verdict.false == (), str(drawn)
    assert done.verdict.solved, f"{drawn}: {done.status}: {done.message} {done.verdict.unjudged}"


#: Three saddles at zero; a point of contact whose price moves with the mesh's least error; and two
#: times that are tied, alone and beside a fixed one.
HARD = {166010011: "saddle", 166010254: "saddle", 166011226: "saddle", 166010074: "touch_point"}
HARD |= {900000101: "two_openings", 900001829: "two_openings"}


@pytest.mark.parametrize("seed", [*range(40), *HARD])
@pytest.mark.slow
def test_the_solver_solves_it_and_says_nothing_false(seed):
    drawn = draw(seed, family=FAMILIES[NAMES.index(HARD.get(seed, PLAIN[seed % len(PLAIN)]))])
    # These were chosen under the default method.
    confirm(replace(drawn, frame=replace(drawn.frame, method=None)), time_limit=30)


@pytest.mark.parametrize("family", marked(SYSTEMS))
def test_the_solver_solves_each_kind_of_system(family):
    confirm(of(family, family == "implicit_input", None), time_limit=120)


# The generator


def test_a_seed_always_gives_the_same_draw():
    first, again, other = draw(7), draw(7), draw(7 + len(NAMES))
    assert (first.frame, first.changes) == (again.frame, again.changes)
    assert first.truth.cost == again.truth.cost != other.truth.cost
    assert draw(7, first.changes).frame == first.frame


def test_every_change_is_drawn_and_so_is_none():
    changes = [draw(seed, family=FAMILIES[NAMES.index("wall")]).changes for seed in range(60)]
    assert () in changes
    assert set(itertools.chain(*changes)) == set(EVERY_CHANGE)


@pytest.mark.parametrize("family", PLAIN)
@pytest.mark.slow
def test_scipy_gives_the_known_policy_the_known_cost(family):
    drawn = of(family, 1)
    spec, plan = drawn.spec, drawn.truth.plan

    def point(t, x):
        controls = {name: u[0] for name, u in plan.controls(np.array([t])).items()}
        named = dict(zip(spec.initial, x, strict=False)) | controls | plan.variables
        return SimpleNamespace(t=t, tf=spec.horizon, **named, **spec.parameters)

    def rates(t, x, a, b):
        z = point(np.clip(t, a + 1e-12 * b, b - 1e-12 * b), x)
        return [*(spec.rates(z)[name] for name in spec.initial), spec.running(z)]

    x = [*(evaluated(x0, SimpleNamespace(**spec.parameters)) for x0 in spec.initial.values()), 0]
    times = np.clip([*np.linspace(0, spec.horizon, 21), *plan.breaks, *spec.marks], 0, spec.horizon)
    for a, b in itertools.pairwise(np.unique(times)):
        if family in UNSTABLE:
            own = [plan.states(np.array([a]))[name][0] for name in spec.initial]
            assert x[:-1] == approx(own, abs=1e-8)
            x = [*own, x[-1]]
        floor = [1e-30 if name in spec.amounts else 1e-12 for name in [*spec.initial, "cost"]]
        x = solve_ivp(rates, (a, b), x, "DOP853", args=(a, b), rtol=1e-11, atol=floor).y[:, -1]
    cost = x[-1] + spec.terminal(
        SimpleNamespace(**vars(point(spec.horizon, x)), **drawn.best.measured)
    )
    assert cost == approx(drawn.truth.cost, abs=1e-7 * drawn.truth.stake)
    assert drawn.best.cost == approx(drawn.truth.cost, abs=1e-8 * drawn.truth.stake)


@pytest.mark.parametrize("family", marked(SYSTEMS))
def test_the_judge_gives_the_known_policy_the_cost_of_the_closed_form(family):
    drawn = of(family, 1)
    assert drawn.best.cost == approx(drawn.truth.cost, abs=1e-8 * drawn.truth.stake)
    assert np.abs(drawn.spec.roots.residuals(drawn.best.samples)).max(initial=0) < 1e-12
    assert judge(drawn, ideal(drawn)).solved


def nudged(drawn, rng, size):
    """A plan near the known one, on the same grid and within the controls' bounds."""
    spec, plan = drawn.spec, drawn.truth.plan
    pieces = next(iter(spec.controls.values()), None) or int(rng.integers(1, 6))
    edges = np.linspace(0, spec.horizon, pieces + 1)
    steps = {u: size * drawn.best.peak(u) * rng.uniform(-1, 1, pieces) for u in spec.controls}

    def controls(t):
        piece, moved = np.searchsorted(edges[1:-1], t), {}
        for name, u in plan.controls(t).items():
            bounds = spec.limits.get(f"{name}.bounds", Limit(name, -np.inf, np.inf))
            moved[name] = np.clip(u + steps[name][piece], bounds.lower, bounds.upper)
        return moved

    variables = {name: v * (1 + size * rng.uniform(-1, 1)) for name, v in plan.variables.items()}
    return Plan(controls, (*plan.breaks, *edges), variables)


@pytest.mark.slow
@pytest.mark.parametrize("family", sorted(set(SMOOTH) - {*INFEASIBLE, "unstable_regulator"}))
def test_no_policy_nearby_is_cheaper(family):
    """Breaking a limit is charged at far above its price: an exact penalty."""
    drawn, rng = of(family, 2), np.random.default_rng(0)
    for size in (1e-2, 1e-3, 1e-3, 1e-4, 1e-4, 1e-4):
        path = follow(drawn.spec, nudged(drawn, rng, size))
        excess = sum(max(worst(path, limit)[0], 0) for limit in drawn.spec.limits.values())
        excess += sum(max(hasty(path, name), 0) for name in drawn.spec.gradual)
        assert path.cost >= drawn.truth.cost - (100 * excess + 1e-9) * drawn.truth.stake


@pytest.mark.parametrize("family", INFEASIBLE[:2])
def test_the_least_relaxations_are_just_enough(family):
    drawn = of(family)
    (name, amount), (_, effort) = drawn.truth.relaxations.items()
    limit, most = drawn.spec.limits[name], drawn.spec.limits["u.bounds"].upper
    assert worst(drawn.best, limit)[0] == approx(amount / limit.sides[0][1])
    harder = follow(drawn.spec, Plan(lambda t: {"u": np.full_like(t, most + effort)}))
    assert worst(harder, limit)[0] == approx(0, abs=1e-9)


@pytest.mark.parametrize("change", EVERY_CHANGE)
@pytest.mark.parametrize("family", ["end_limit", "time_or_effort"])
@pytest.mark.slow
def test_the_stated_problem_is_the_one_that_is_judged(family, change):
    drawn = of(family, 0, [change])
    known = ideal(drawn)
    end = {"tf": known.tf} if drawn.spec.free_time else {}
    policy = {"u": lambda t: known.policy["u"](np.atleast_1d(t)).reshape(np.shape(t))}
    simulated = tr.simulate(drawn.problem, policy | end)
    assert simulated.status == "feasible"
    assert drawn.frame.natural_cost(simulated.cost) == approx(drawn.truth.cost, rel=1e-6)
    assert not kinds(drawn, simulated)


# The judge


@pytest.mark.slow
@pytest.mark.parametrize("changes", [(), EVERY_CHANGE], ids=["plain", "changed"])
@pytest.mark.parametrize("family", [*QUICK, "tiers_and_flow", "coupled_roots", "doses"])
def test_the_judge_accepts_the_truth(family, changes):
    drawn = of(family, 3, changes)
    verdict = judge(drawn, ideal(drawn))
    assert verdict.solved, verdict


@pytest.fixture(params=[(), EVERY_CHANGE], ids=["plain", "changed"])
def changes(request):
    return request.param


def scaled(drawn, factor):
    """The ideal solution, but for its controls."""
    known = ideal(drawn)
    policy = Curves({name: lambda t, u=u: factor * u(t) for name, u in known.policy.items()})
    policy.breaks = known.policy.breaks
    return replace(known, policy=policy)


def with_check(solution, name, **fields):
    checks = dict(solution.certificate) | {name: replace(solution.certificate[name], **fields)}
    return replace(solution, certificate=replace(solution.certificate, constraints=checks))


@pytest.mark.parametrize("family", sorted(set(QUICK) - set(INFEASIBLE)))
@pytest.mark.slow
def test_a_wrong_cost_is_caught(family, changes):
    drawn = of(family, 0, changes)
    cost = drawn.frame.stated_cost(drawn.truth.cost + 3e-4 * drawn.truth.stake)
    assert kinds(drawn, replace(ideal(drawn), cost=cost)) == {"optimum", "cost"}


def test_a_poor_policy_may_be_called_feasible_but_not_optimal(changes):
    drawn = of("pulse_in_rate", 0, changes)
    plan = Plan(lambda t: {"u": 0.9 * drawn.truth.plan.controls(t)["u"]})
    poor = replace(drawn.truth, cost=follow(drawn.spec, plan).cost, plan=plan)
    solution = ideal(replace(drawn, truth=poor))
    assert kinds(drawn, solution) == {"optimum"}
    verdict = judge(drawn, replace(solution, status="feasible"))
    assert (verdict.false, verdict.solved) == ((), False)


@pytest.mark.parametrize("family", ["moving_ceiling", "milestones", "pulse_in_limit", "tariff"])
def test_a_limit_broken_where_it_is_small_or_brief_is_caught(family, changes):
    drawn = of(family, 0, changes)
    assert "holds" in kinds(drawn, scaled(drawn, 1 - 2e-4))


@pytest.mark.parametrize("family", ["deadline", "corridor"])
def test_a_limit_broken_in_its_window_is_caught(family, changes):
    drawn = of(family, 0, changes)
    assert "holds" in kinds(drawn, scaled(drawn, 1 - 2e-4))


@pytest.mark.parametrize("family", ["ramp", "stairs"])
def test_a_control_that_changes_too_fast_is_caught(family, changes):
    drawn = of(family, 0, changes)
    assert any("too fast" in each for each in judge(drawn, scaled(drawn, 1 + 2e-4)).false)


def test_a_schedule_that_breaks_a_rule_or_is_not_the_best_is_caught():
    drawn = of("tiers")
    known, rules = ideal(drawn), drawn.spec.gradual["u"]
    assert any("u.levels" in each for each in judge(drawn, scaled(drawn, 1 + 1e-9)).false)
    for rule in ({"max_changes": 0}, {"min_dwell": drawn.spec.horizon}):
        spec = replace(drawn.spec, gradual={"u": replace(rules, **rule)})
        assert kinds(replace(drawn, spec=spec), known) == {"holds"}
    better = replace(drawn.truth, cost=0.999 * drawn.truth.cost)
    assert kinds(replace(drawn, truth=better), known) == {"optimum"}
    assert kinds(drawn, replace(known, bound=known.cost * (1 + 1e-9))) == {"bound"}
    assert kinds(drawn, replace(known, shadow_prices={"cap": -1.0})) == {"price"}


def test_a_limit_is_judged_on_both_sides_of_a_jump_at_either_end():
    jumps = Jump((0.0,), lambda z: {"x": z.x - 2}), Jump((1.0,), lambda z: {"x": z.x - 3})
    spec = Spec(1.0, {"x": 4.0}, {}, lambda z: {"x": 1.0}, jumps=jumps, steps=2)
    path = follow(spec, Plan(lambda t: {}))
    assert worst(path, Limit("x", upper=2.0)) == approx((1, 0))
    assert worst(path, Limit("x", lower=1.0)) == approx((1, 1))


def test_a_wrong_algebraic_unknown_is_caught():
    drawn = of("several_roots")
    known = ideal(drawn)
    states = Curves(known.states | {"w": lambda t: 1.001 * known["w"](t)})
    assert kinds(drawn, replace(known, states=states)) == {"curve"}


def test_a_peak_between_the_steps_is_found():
    spec = Spec(3.0, {"x": 0.0}, {"u": None}, lambda z: {"x": z.u}, steps=7)
    path = follow(spec, Plan(lambda t: {"u": np.cos(t)}))
    assert worst(path, Limit("x", upper=0.99)) == approx((1 / 0.99 - 1, np.pi / 2), rel=2e-3)


@pytest.mark.slow
def test_a_policy_that_is_hard_to_follow_gets_shorter_steps_or_no_verdict():
    drawn = of("runaway")
    spec, rate = drawn.spec, 500 / drawn.spec.horizon
    path = follow(spec, Plan(lambda t: {"u": np.full_like(t, spec.parameters["growth"] + rate)}))
    assert np.log(path.end.x / spec.initial["x"]) == approx([-500], abs=1e-6)
    verdict = judge(drawn, scaled(drawn, 1e12))
    assert verdict.unjudged
    assert not verdict.solved


def test_a_wrong_check_is_caught(changes):
    drawn = of("wall", 0, changes)
    known = ideal(drawn)
    check = known.certificate["wall"]
    assert kinds(drawn, with_check(known, "wall", value=0.999 * check.value)) == {"value"}
    assert kinds(drawn, with_check(known, "wall", limit=1.001 * check.limit)) == {"value"}
    assert kinds(drawn, with_check(known, "wall", violation=1e-3 * check.limit)) == {"value"}
    assert kinds(drawn, with_check(known, "wall", time=known.tf)) == {"value"}


def test_a_loose_limit_excuses_nothing():
    drawn = of("end_limit", 0, ["loose_limit"])
    known = ideal(drawn)
    value = 1.001 * known.certificate["loose"].value
    assert kinds(drawn, with_check(known, "loose", value=value)) == {"value"}
    assert kinds(drawn, with_check(known, "loose", ok=False)) == {"broken"}
    assert kinds(drawn, replace(known, shadow_prices={"loose": 0.01})) == {"price"}


def test_wrong_multipliers_are_caught_and_absent_ones_are_not(changes):
    drawn = of("runaway", 0, changes)
    known = ideal(drawn)
    for factor, found in ((1.005, set()), (1.02, {"price", "sensitivity"})):
        prices = {"limit": factor * known.shadow_prices["limit"]}
        slopes = {"growth": factor * known.sensitivities["growth"]}
        assert kinds(drawn, replace(known, shadow_prices=prices, sensitivities=slopes)) == found
    assert judge(drawn, replace(known, shadow_prices={}, sensitivities={})).solved


def test_a_wrong_verdict_on_feasibility_is_caught(changes):
    drawn = of("wall", 0, changes)
    assert kinds(drawn, replace(ideal(drawn), status="infeasible")) == {"status"}
    drawn = of("overwhelmed", 0, changes)
    known = ideal(drawn)
    assert kinds(drawn, replace(known, status="optimal")) == {"status", "holds"}
    short = {"limit": 0.99 * known.diagnosis.relaxations["limit"]}
    for relaxations in (short, {"loose": 1.0}):
        diagnosis = SimpleNamespace(relaxations=relaxations)
        assert kinds(drawn, replace(known, diagnosis=diagnosis)) == {"relaxation"}


def test_restarts_must_have_small_jumps_and_be_declared(changes):
    drawn = of("unstable_regulator", 0, changes)
    assert "restarts" in kinds(drawn, scaled(drawn, 1.001))
    nearly = scaled(drawn, 1 + 1e-7)
    assert not kinds(drawn, nearly)
    silent = replace(nearly, certificate=replace(nearly.certificate, restarts=0))
    assert "cost" in kinds(drawn, silent)


@pytest.mark.parametrize(("error", "status"), [(tr.ModelError, "refused"), (KeyError, "crash")])
def test_an_exception_is_an_outcome(monkeypatch, error, status):
    def solve(*args, **options):
        raise error("no")

    monkeypatch.setattr(tr, "solve", solve)
    done = trial(of("wall"), time_limit=1)
    assert (done.status, done.verdict.solved) == (status, False)
