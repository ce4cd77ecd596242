"""Each form of a programme gives the same answer, and a model's structure chooses among them."""

import numpy as np
import pytest
from scipy.linalg import expm

import transcribe as tr
from transcribe.model import memory
from transcribe.problems.classics import CLASSICS
from transcribe.transcription.forms import Form


def chain(n, growth=0.0, **final):
    """Linear dynamics in a ring of states, with one held control and a quadratic cost."""
    matrix = np.roll(np.eye(n), 1, axis=1) + (growth - 1.5) * np.eye(n)
    p = tr.Problem(2)
    x = p.state("x", initial=p.parameter("x0", np.linspace(0, 1, n)), size=n, **final)
    u = p.control("u", (-50, 50), tr.PiecewiseConstant(pieces=2))
    p.dynamics(x=matrix @ x + u)
    p.minimize(p.final(x.sum()) ** 2 + p.integral(u**2))
    return p, matrix


def test_many_coupled_states_get_single_shooting_with_the_right_sensitivities():
    p, matrix = chain(30)
    solution = tr.solve(p)
    # The final sum is c + g @ u, so the least cost is c**2 / (1 + g @ g).
    flow = expm(np.block([[matrix, np.ones((30, 1))], [np.zeros((1, 31))]]))
    effect = (flow[:30, :30] @ flow[:30, :30]).sum(axis=0)
    gains = np.array([(flow[:30, :30] @ flow[:30, 30]).sum(), flow[:30, 30].sum()])
    free = effect @ np.linspace(0, 1, 30)
    assert (solution.status, solution.stats.method) == ("optimal", "single shooting (rk4)")
    assert solution.cost == pytest.approx(free**2 / (1 + gains @ gains), rel=1e-6)
    expected = 2 * free * effect / (1 + gains @ gains)
    np.testing.assert_allclose(solution.sensitivities["x0"], expected, rtol=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("change", [{"growth": 8}, {"guess": 0.5}])
def test_unstable_or_guessed_states_are_held(change):
    solution = tr.solve(chain(30, **change)[0], strict=False)
    assert solution.stats.method == "multiple shooting (rk4)"


@pytest.mark.slow
def test_single_and_multiple_shooting_agree_on_cost_and_prices():
    problem = tr.problems.vaccination_by_age(groups=5)
    single, multiple = tr.solve(problem), tr.solve(problem, tr.Shooting(steps=6))
    assert (single.stats.method, multiple.status) == ("single shooting (rk4)", "optimal")
    assert single.cost == pytest.approx(multiple.cost, rel=1e-6)
    assert single.shadow_prices["supply"] == pytest.approx(multiple.shadow_prices["supply"], 1e-3)


def test_a_state_that_only_counts_is_right_in_every_segment():
    p = tr.Problem(3)
    x, _ = p.state("x", initial=1), p.state("total", initial=2)
    p.dynamics(x=-x, total=x)
    solution = tr.solve(p, tr.Shooting(intervals=60, steps=4, refine=False))
    # Had the mesh's own counter been wrong, it would not be accurate enough to be optimal.
    assert solution.status == "optimal"
    assert solution["total"](3) == pytest.approx(3 - np.exp(-3))


def vector(n, controls, linked=False):
    p = tr.Problem(1)
    x, u = p.state("x", initial=np.ones(n), size=n), p.control("u", (0, 1), size=controls)
    p.dynamics(x=u - x + (x.sum() / n if linked else 0))
    p.minimize(p.integral((x**2).sum()))
    return p


@pytest.mark.parametrize(
    ("arguments", "method", "cause"),
    [
        ((400, 1, True), None, "A model of 400 states, each in about 400 rates,"),
        ((200, 200), None, "Shooting with 200 controls"),
        ((150, 1), tr.Collocation(intervals=2000), "The programme for 150 states on 2,000 steps"),
    ],
)
def test_what_would_not_fit_is_refused_with_its_need(arguments, method, cause, monkeypatch):
    monkeypatch.setattr(memory, "available", lambda: (100e6, "this machine"))
    with pytest.raises(tr.ModelError, match=rf"{cause} needs about [\d.]+ [MG]B .* leaves 100 MB"):
        tr.solve(vector(*arguments), method)


def test_a_later_programme_that_would_not_fit_loses_no_answer(monkeypatch):
    """The control has no bounds, so a second start is tried; but only the first has room."""
    real, built = Form.scheme, []

    def scheme(self, rows):
        built.append(self.mesh)
        memory.require(1e18 * (len(built) > 1), "This")
        return real(self, rows)

    monkeypatch.setattr(Form, "scheme", scheme)
    solution = tr.solve(CLASSICS["vanderpol"].build())
    assert (solution.status, len(built)) == ("optimal", 2)
