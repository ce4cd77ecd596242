"""Compartments, and reproduction numbers against closed forms."""

from types import SimpleNamespace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pytest import approx

import transcribe as tr
from transcribe.epidemic import Compartments
from transcribe.problems import lockdown, vaccination, vaccination_by_age
from transcribe.reporting.style import png


def exactly(value):
    return approx(value, rel=1e-9)


def start(horizon=100):
    p = tr.Problem(horizon)
    return p, Compartments(p)


VACCINATION = vaccination()


@given(rate=st.floats(0, 0.1), efficacy=st.floats(0, 1), days=st.floats(30, 1e4))
def test_the_vaccination_papers_formulas(rate, efficacy, days):
    values = {"psi_V": rate, "epsilon_V": efficacy, "omega_V": 1 / days}
    mu, p, m = 3.913894e-5, 0.1213, Compartments(VACCINATION)
    cases = p * 0.36328215 / (mu + 0.09250694) + (1 - p) * 0.25152105 / (mu + 0.16750419)
    R0, covered = 0.19607843 / (mu + 0.19607843) * cases, rate / (mu + 1 / days + rate)
    assert m.R0(values) == exactly(R0)
    assert m.Rv(values) == exactly(R0 * (1 - efficacy * covered))
    assert m.equilibrium(values)["V"] == approx(covered, abs=1e-9)


@pytest.mark.parametrize("w", [0, 1])
@pytest.mark.parametrize("scenario", ["flagship", "table2", "code"])
def test_the_lockdown_papers_formulas(scenario, w):
    problem = lockdown(scenario, vaccinate_lockdown=bool(w))
    m, run = Compartments(problem), tr.simulate(problem, {"u_L": 0, "u_V": 0})
    c, t = SimpleNamespace(**run.values), np.array([0, 100, 250])
    cases = c.p * c.beta_S / (c.mu + c.delta_H + c.gamma_S + c.mu_IS)
    Rt = c.kappa / (c.kappa + c.mu) * (cases + (1 - c.p) * c.beta_A / (c.gamma_A + c.mu))
    L = c.theta * c.mu / (c.mu + c.delta_L + w * c.lambda_V)
    V = c.lambda_V * (1 - (1 - w) * L) / (c.mu + c.delta_V + c.lambda_V)
    assert m.R0() == exactly(Rt * (1 - (1 - c.epsilon) * c.theta * c.mu / (c.mu + c.delta_L)))
    assert m.Rv() == exactly(Rt * (1 - c.varepsilon * V - (1 - c.epsilon) * L))
    open_ = run["S"](t) + c.epsilon * run["L"](t) + (1 - c.varepsilon) * run["V"](t)
    living = sum(run[name](t) for name in ("L", "S", "E", "I_S", "I_A", "H", "R", "V"))
    assert m.Rt(run)(t) == exactly(Rt * open_ / living)


def test_sir_in_persons_starts_from_everyone_susceptible():
    p, m = start()
    S, I, _ = m.add(S=6e5, I=1e3, R=399e3)
    m.infection(S, I, (1 - p.control("u", bounds=(0, 1))) * 0.5e-6 * S * I)
    m.flow("I", "R", 0.25 * I)
    assert m.equilibrium() == {"S": exactly(1e6), "I": 0, "R": 0}
    assert (m.R0(), m.R0(controls={"u": 0.3})) == exactly((2, 1.4))
    assert m.Rt(tr.simulate(p, {"u": 0.5}))(0) == exactly(0.6)


def test_two_groups():
    _, m = start()
    beta, gamma, N = np.array([[0.6, 0.2], [0.1, 0.3]]), np.array([0.2, 0.25]), np.array([3, 7])
    S, I, R = m.add(S=0.99 * N, I=0.01 * N, R=0 * N)
    m.infection(S, I, S * (beta @ (I / (S + I + R))))
    m.flow(I, R, gamma * I)
    (a, b), (c, d) = beta / gamma
    assert m.R0() == exactly((a + d + np.sqrt((a - d) ** 2 + 4 * b * c)) / 2)


def test_a_vector_borne_disease():
    _, m = start()
    host, ill, fly, latent, carrier = m.add(S=990, I=10, M=50, E=0, Z=0)
    m.infection(host, ill, 0.3 * 0.5 * carrier * host / (host + ill))
    m.flow(ill, host, 0.05 * ill)
    m.infection(fly, latent, 0.3 * 0.4 * fly * ill / (host + ill))
    m.flow(latent, carrier, 0.1 * latent)
    m.birth(fly, 0.5 * (fly + latent + carrier) * (1 - (fly + latent + carrier) / 5000))
    for each in (fly, latent, carrier):
        m.death(each, 0.1 * each)
    assert m.equilibrium()["M"] == exactly(4000)
    assert m.R0() == exactly(np.sqrt(0.3**2 * 0.5 * 0.4 * 4 * 0.5 / (0.05 * 0.1)))


def test_a_reservoir_and_reinfection():
    _, m = start()
    S, I, R, W = m.add(S=0.3, I=0.1, R=0.6, W=5)
    m.infection(S, I, 2 * W / (10 + W) * S)
    m.infection(R, I, 0.1 * W / (10 + W) * R)
    m.flow(I, R, 0.5 * I)
    m.birth(W, 3 * I)
    m.death(W, 0.4 * W)
    assert m.R0() == exactly(0.2 * 3 / (0.5 * 0.4))


@given(st.lists(st.tuples(st.integers(0, 3), st.integers(0, 3), st.floats(0, 2)), max_size=8))
def test_any_flows_conserve_mass(flows):
    p, m = start(3)
    (x,) = m.add(x=[1, 2, 3, 4])
    for source, target, rate in flows:
        m.flow(x[source], x[target], rate * x[source] * x[target] / 10)
    m.flow(x[:-1], x[1:], 0.1 * x[:-1])
    assert tr.simulate(p)["x"](3).sum() == exactly(10)


def test_mistakes():
    p, m = start()
    S, I = m.add(S=0.9, I=0.1)
    with pytest.raises(tr.ModelError, match="no flow of infection"):
        m.R0()
    with pytest.raises(tr.ModelError, match="Did you mean 'I'"):
        m.flow(S, "i", 1)
    with pytest.raises(tr.ModelError, match="Unknown compartment 'C'"):
        m.flow(S, m.counter("C", I), 1)
    m.infection(S, I, S * I)
    with pytest.raises(tr.ModelError, match="needs a way out"):
        m.R0()
    m.birth(S, 1)
    with pytest.raises(tr.ModelError, match="does not settle"):
        m.equilibrium()
    assert tr.simulate(p)["S"](100) > 0


def test_the_diagram():
    _, m = start()
    a, b = m.add({r"$\bad$": 1, "<b>$x": 0})
    m.infection(a, b, a * b, label=r"$\bad$")
    assert png(m.diagram()).startswith(b"\x89PNG")
    assert {text.get_text() for text in Compartments(VACCINATION).diagram().axes[0].texts} == {
        "S", "E", "I_S", "I_A", "R", "D", "V"
    }  # fmt: skip


@pytest.mark.parametrize(
    "scenario", ["4-groups", pytest.param("16-groups", marks=pytest.mark.slow)]
)
def test_age_groups(scenario):
    problem = vaccination_by_age(scenario)
    solution = tr.solve(problem)
    assert solution.status == "optimal"
    assert solution.shadow_prices["supply"] < 0
    assert solution.cost < 0.7 * tr.simulate(problem, {"u": 0.002}).cost


def test_flows_between_elements_add_up_as_flows_between_whole_compartments_do():
    p, m = start(1)
    A, B = m.add({"A": [1.0, 2.0, 3.0], "A[1]": 0.0})  # a name may look like an element
    m.flow(A[[0, 0]], A[1:], [0.1, 0.2])
    m.flow(A[1], B, 0.4)
    m.flow(A, A[::-1], [0.01, 0.02, 0.04])
    end = tr.simulate(p, {})
    assert end["A"](1) == exactly([0.73, 1.7, 3.17])
    assert end["A[1]"](1) == exactly(0.4)
    for stranger in (
        tr.Problem(1).state("A", size=9)[1],
        tr.Problem(1).state("A", size=9)[8],
        2 * B,
    ):
        with pytest.raises(tr.ModelError, match="Unknown compartment"):
            m.death(stranger, 1)
