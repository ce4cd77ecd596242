"""What planners state, combined at random, in every way of using a problem. SciPy is the judge."""

import numpy as np
import pytest
from combined import ALLOWED, Combination, Run, Stated
from pytest import approx

import transcribe as tr

#: Only a guard against a hang.
SECONDS = 300


def confirm(own, solution, path, draws=({},)):
    """SciPy agrees with a certified solution, as it is once it has been saved and loaded."""
    assert solution.certificate.ok, solution.message
    solution.save(path / "solution.trs")
    loaded = tr.load(path / "solution.trs")
    assert (loaded.cost, loaded.status) == (solution.cost, solution.status)
    assert list(loaded.certificate) == list(solution.certificate)
    shown = [
        *loaded.to_frame().columns,
        *loaded.certificate,
        *loaded.shadow_prices,
        *loaded.variables,
    ]
    assert all(str(name).isprintable() for name in shown)
    assert set(loaded.variables) == set(own.variables)
    runs = [Run(own, loaded.policy, values) for values in draws]
    assert solution.cost == approx(
        np.mean([own.cost(run) for run in runs]), rel=ALLOWED, abs=ALLOWED
    )
    for run in runs:
        assert {name: over for name, over in run.excesses().items() if not over <= ALLOWED} == {}


def solved(own, p, path, method):
    solution = tr.solve(p, method, time_limit=SECONDS)
    confirm(own, solution, path)
    assert solution.cost < own.cost(Run(own, own.reference))


def shooting(own, p, path):
    solved(own, p, path, "shooting")


def collocation(own, p, path):
    solved(own, p, path, "collocation")


def evolution(own, p, path):
    search = tr.Evolution(seed=0, generations=80, pieces=8, polish=False)
    confirm(own, tr.solve(p, search, time_limit=SECONDS), path)


def simulation(own, p, path):
    """The reference policy holds. Another may not, and then SciPy finds the same limits broken."""
    confirm(own, tr.simulate(p, own.reference), path)
    idle = own.reference | {"u": 0.05}
    found, run = tr.simulate(p, idle, values={"cap": 0.15}), Run(own, idle, {"cap": 0.15})
    assert found.cost == approx(own.cost(run), rel=ALLOWED, abs=ALLOWED)
    excesses = run.excesses()
    assert found.certificate.ok == (max(excesses.values()) <= 0)
    for name in [*own.limits, "cap"]:
        side = own.bounds.get(name, 0.15)
        assert found.certificate[name].violation / side == approx(
            max(excesses[name], 0), abs=ALLOWED
        )


def sweep(own, p, path):
    cases = [{"beta": 0.48, "cap": np.inf}, {"beta": 0.5, "cap": 0.5}]
    results = tr.sweep(p, cases, workers=1, time_limit=SECONDS, store=path / "store")
    for file, values in zip(results["file"], cases, strict=True):
        confirm(own, tr.load(file), path, [values])


def ensemble(own, p, path):
    draws = [
        {"beta": 0.5, "deadline": own.deadline},
        {"beta": 0.48, "deadline": own.deadline - 3.5},
    ]
    confirm(own, tr.solve(tr.ensemble(p, draws), time_limit=SECONDS), path, draws)


USES = shooting, collocation, evolution, simulation, sweep, ensemble
QUICK, ALL = 1, 120


@pytest.mark.parametrize(
    "seed", [pytest.param(seed, marks=[pytest.mark.slow] * (seed >= QUICK)) for seed in range(ALL)]
)
def test_a_combination_is_confirmed_or_refused(seed, tmp_path):
    own, use = Combination(seed), USES[seed % len(USES)]
    if own.refusal:
        with pytest.raises(tr.ModelError, match=own.refusal):
            use(own, Stated(own).problem, tmp_path)
    else:
        use(own, Stated(own).problem, tmp_path)


def test_every_feature_meets_every_use():
    for first in range(len(USES)):
        drawn = [own for own in map(Combination, range(first, ALL, len(USES))) if not own.refusal]
        assert {own.gradual for own in drawn} == {None, "max_rate", "max_step"}
        assert len({name for own in drawn for name in own.limits + own.costs}) >= 14
