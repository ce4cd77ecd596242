"""Reproduction numbers of any network: against closed forms, SciPy and random networks."""

import numpy as np
import pytest
from pytest import approx
from scipy.integrate import solve_ivp

import transcribe as tr
from transcribe.epidemic import Compartments, reproduction


def compartments(**initial):
    p = tr.Problem(100)
    m = Compartments(p)
    return p, m, *m.add(**initial)


def exactly(value):
    return approx(value, rel=1e-8)


def radius(matrix):
    return abs(np.linalg.eigvals(matrix)).max()


def sir(incidence=lambda S, I: 0.5 * S * I / 1000):
    p, m, S, I, R = compartments(S=690, I=10, R=300)
    m.infection(S, I, incidence(S, I))
    m.flow(I, R, 0.1 * I)
    return p, m, S, I, R


def test_relapse_with_reinfection():
    """Relapses lengthen the time infectious; reinfection adds nothing where no one is in R."""
    _, m, S, I, R = compartments(S=990, I=10, R=0)
    m.birth(S, 20)
    m.infection(S, I, 0.5 * S * I / 1000)
    m.infection(R, I, 0.1 * R * I / 1000)
    m.flow(I, R, 0.2 * I)
    m.flow(R, I, 0.05 * R)
    for each in (S, I, R):
        m.death(each, 0.02 * each)
    assert m.R0() == approx(0.5 / (0.22 - 0.2 * 0.05 / 0.07), rel=1e-6)


def test_carriers_who_can_be_infected_again():
    """A case infects 0.15 * 5 while ill, and 0.03 * 100 as a carrier."""
    _, m, S, I, A = compartments(S=990, I=10, A=0)
    force = (0.15 * I + 0.03 * A) / 1000
    m.infection(S, I, force * S)
    m.infection(A, I, 0.5 * force * A)
    m.flow(I, A, I / 5)
    m.flow(A, S, A / 100)
    assert m.R0() == approx(3.75, rel=1e-6)


def test_some_have_had_a_second_dose():
    """Without vaccination everyone is susceptible, so R0 is beta / gamma."""
    _, m, S, V1, V2, I, R = compartments(S=490, V1=100, V2=400, I=10, R=0)
    m.infection(S, I, 0.5 * S * I / 1000)
    m.flow(I, R, 0.1 * I)
    m.vaccination(S, V1, 0.01 * S)
    m.flow(V1, V2, V1 / 14)
    assert m.R0() == approx(5, rel=1e-6)


def test_maternal_immunity():
    """Births equal deaths, so all 1000 end up susceptible, and R0 is beta / (gamma + mu)."""
    _, m, M, S, I, R = compartments(M=20, S=100, I=10, R=870)
    m.birth(M, 0.04 * R)
    m.birth(S, 0.04 * (M + S + I))
    m.flow(M, S, 2 * M)
    m.infection(S, I, 300 * S * I / 1000)
    m.flow(I, R, 26 * I)
    for each in (M, S, I, R):
        m.death(each, 0.04 * each)
    assert m.equilibrium()["S"] == approx(1000, rel=1e-6)
    assert m.R0() == approx(300 / 26.04, rel=1e-6)


def test_two_ages_with_waning_and_one_count_of_the_dead():
    """The next-generation matrix is diag(0.3, 0.7) C / 0.101."""
    C = np.array([[0.1, 0.1], [0.1, 0.6]])
    _, m, S, I, R, D = compartments(S=[300, 690], I=[0, 10], R=[0, 0], D=0)
    m.infection(S, I, S * (C @ I) / 1000)
    m.flow(I, R, 0.1 * I)
    m.flow(R, S, R / 180)
    for age in (0, 1):
        m.flow(I[age], D, 0.001 * I[age])
    assert m.R0() == approx(np.linalg.eigvals(np.diag([0.3, 0.7]) @ C).max() / 0.101, rel=1e-6)
    assert m.equilibrium()["S"] == approx([300, 700])


def test_order_of_declaration():
    """The recovered were infected, so they are made susceptible again: R0 is beta / gamma."""
    _, m, I, R, S = compartments(I=10, R=300, S=690)
    m.infection(S, I, 0.5 * S * I / 1000)
    m.infection(R, I, 0.1 * R * I / 1000)
    m.flow(I, R, 0.1 * I)
    assert m.R0() == approx(5, rel=1e-6)


def test_imported_cases():
    """A case infects beta / gamma."""
    _, m, S, E, I, R = compartments(S=990, E=0, I=10, R=0)
    m.infection(S, E, S * (0.5 * I / 1000 + 1e-5))
    m.flow(E, I, E / 3)
    m.flow(I, R, 0.1 * I)
    assert m.R0() == approx(5, rel=1e-6)


def test_reservoir_that_is_an_ordinary_state():
    """A case infects 0.5 directly and 2 through the water."""
    p, m, S, I, R = compartments(S=990, I=10, R=0)
    water = p.state("water", initial=0)
    p.dynamics(water=10 * I - 0.5 * water)
    m.infection(S, I, S * (0.05 * I / 1000 + 1e-5 * water))
    m.flow(I, R, 0.1 * I)
    assert m.R0() == approx(2.5, rel=1e-6)


def test_contacts_fall_as_cases_rise():
    """Rt is new infections over recoveries, by SciPy: above 1 at t = 20, when I still rises."""
    p, m, S, I, R = compartments(S=990, I=10, R=0)
    m.infection(S, I, 0.5 * tr.exp(-I / 50) * S * I / 1000)
    m.flow(I, R, 0.1 * I)

    def rates(t, y):
        new = 0.5 * np.exp(-y[1] / 50) * y[0] * y[1] / 1000
        return [-new, new - 0.1 * y[1]]

    s, i = solve_ivp(rates, (0, 20), [990, 10], rtol=1e-10, atol=1e-10).y[:, -1]
    assert m.Rt(tr.simulate(p, {}))(20) == approx(5 * np.exp(-i / 50) * s / 1000, rel=1e-4)


def test_treatment_at_capacity():
    """Rt is new infections over recoveries and treatments, by SciPy."""
    p, m, S, I, R = compartments(S=990, I=10, R=0)
    m.infection(S, I, 0.5 * S * I / 1000)
    m.flow(I, R, 0.1 * I)
    m.flow(I, R, tr.minimum(0.1 * I, 5))

    def rates(t, y):
        new = 0.5 * y[0] * y[1] / 1000
        return [-new, new - 0.1 * y[1] - min(0.1 * y[1], 5)]

    s, i = solve_ivp(rates, (0, 12), [990, 10], rtol=1e-10, atol=1e-10).y[:, -1]
    assert m.Rt(tr.simulate(p, {}))(12) == approx(0.5 * s / 1000 / (0.1 + 5 / i), rel=1e-4)


@pytest.mark.parametrize(
    "incidence",
    [
        lambda S, I: 0.5 * S * (1 - tr.exp(-I / 1000)),
        lambda S, I: 0.5 * S * tr.log(1 + I / 1000),
        lambda S, I: 0.5 * S * I / (1000 + 30 * I),
        lambda S, I: 0.5 * S * (1 - 0.999**I) / (-1000 * np.log(0.999)),
        lambda S, I: tr.minimum(0.5 * S * I / 1000, 0.7 * I),
        lambda S, I: tr.where(I > 5, 0.2 * S * I, 0.5 * S * I) / 1000,
        lambda S, I: tr.where(I > 0, 0.5 * S * I / (S + I), 0),
        lambda S, I: (0.5 * S * I - 0.3 * S * I**2 / (20 + I)) / 1000,
        lambda S, I: 0.5 * S * I * (1 + I**1.5 / 100) / 1000,
    ],
)
def test_incidence_that_is_not_linear(incidence):
    p, m, *_ = sir(incidence)
    run, t = tr.simulate(p), np.array([0, 2, 9])
    S, I = run["S"](t), run["I"](t)
    assert m.R0() == exactly(5)
    assert m.Rt(run)(t) == exactly(incidence(S, I) / (0.1 * I))


def test_incidence_that_is_a_power():
    assert sir(lambda S, I: S * I**2 / 1e5)[1].R0() == 0
    with pytest.raises(tr.ModelError, match="proportional to the infected"):
        sir(lambda S, I: S * I**0.9 / 1e3)[1].R0()


def test_each_route_saturates_by_itself():
    p, m, S, I, R, W = compartments(S=900, I=50, R=50, W=30)
    m.infection(S, I, S * (0.3 * I / (S + I + R) + 0.02 * W / (10 + W)))
    m.flow(I, R, 0.1 * I + 2 * I / (5 + I))
    m.birth(W, 0.5 * I)
    m.death(W, 0.25 * W)
    assert m.R0() == exactly((0.3 + 2 * 2) / 0.5)
    assert m.Rt(tr.simulate(p))(0) == exactly((0.27 + 18 / 40 * 2) / (0.1 + 2 / 55))


def test_a_reinfection_is_due_to_those_who_transmit():
    p, m, S, I, A = compartments(S=500, I=100, A=400)
    force = (0.15 * I + 0.03 * A) / (S + I + A)
    m.infection(S, I, force * S)
    m.infection(A, I, force * A)
    m.flow(I, A, I / 5)
    m.flow(A, S, A / 100)
    assert m.R0() == exactly(3.75)
    assert m.Rt(tr.simulate(p))(0) == exactly(0.9 * (0.75 + 0.03 / (0.01 + 0.027)))


def test_Rt_without_cases_and_without_contacts():
    p, m, S, I, R = compartments(S=600, I=0, R=400)
    m.infection(S, I, tr.where(p.t < 50, 0, 0.5) * S * I / 1000)
    m.flow(I, R, 0.1 * I)
    assert m.Rt(tr.simulate(p))([0, 60]) == exactly([0, 3])


@pytest.mark.parametrize("reinfection", [0.2, 1, 3])
@pytest.mark.parametrize("waning", [0.01, 0.2])
def test_relapse_with_waning(reinfection, waning):
    _, m, S, I, R = sir()
    m.infection(R, I, reinfection * 0.5 * R * I / 1000)
    m.flow(R, I, 0.02 * R)
    m.flow(R, S, waning * R)
    assert m.R0() == exactly(5 * (waning + 0.02) / waning)


def test_rates_that_are_zero():
    p, m, S, I, R = sir()
    m.infection(R, I, 0.1 * R * I / 1000)
    m.flow(R, S, p.parameter("waning", 0) * R)
    m.flow(R, I, p.parameter("relapse", 0) * R)
    (Q,) = m.add(Q=200)
    m.flow(S, Q, p.control("u", (0, 1)) * S)
    m.infection(Q, I, 0.05 * Q * I / 1000)
    with pytest.raises(tr.ModelError, match="needs a way out"):
        m.R0({"relapse": 0.01})
    assert m.R0(at={"S": 1000, "Q": 200}) == exactly(5.1)
    assert m.R0() == exactly(1.2 * (5 * 690 + 0.5 * 200) / 890)


def test_reinfection_that_skips_the_latent_stage():
    _, m, S, E, I, R = compartments(S=690, E=5, I=5, R=300)
    m.infection(S, E, 0.5 * S * I / 1000)
    m.infection(R, I, 0.1 * R * I / 1000)
    m.flow(E, I, E / 3)
    m.flow(I, R, 0.1 * I)
    assert m.R0() == exactly(5)


def test_ageing_with_births_and_maternal_immunity():
    _, m, M, S, I, R = compartments(M=10, S=[90, 200], I=[5, 5], R=[190, 500])
    contacts = np.array([[0.5, 0.1], [0.1, 0.3]])
    m.infection(S, I, S * (contacts @ I) / 1000)
    m.infection(R, I, 0.2 * R * (contacts @ I) / 1000)
    m.flow(I, R, 0.1 * I)
    m.birth(M, 0.001 * R[1])
    m.birth(S[0], 0.001 * (S[1] + I[1]))
    m.flow(M, S[0], 0.01 * M)
    for each in (S, I, R):
        m.flow(each[0], each[1], 0.003 * each[0])
        m.death(each[1], 0.001 * each[1])
    V = np.array([[0.103, 0], [-0.003, 0.101]])
    assert m.R0() == exactly(radius(np.diag([0.25, 0.75]) @ contacts @ np.linalg.inv(V)))


def test_relapse_that_is_stated_as_an_infection():
    _, m, _, I, R = sir()
    m.infection(R, I, R * (0.01 + 0.1 * I / 1000))
    m.death(R, 0.04 * R)
    assert m.R0() == exactly(5 + 0.2)


def test_doses_boosters_and_vaccination_of_the_recovered():
    p, m, S, I, R = sir()
    V1, V2, W = m.add(V1=100, V2=200, W=700)
    u = p.control("u", (0, 1))
    m.vaccination(S, V1, u * S)
    m.vaccination(V1, V2, u * V1)
    m.vaccination(R, V2, u * R)
    m.vaccination(W, V2, u * W)
    m.flow(V2, W, 0.01 * V2)
    m.flow(R, S, 0.01 * R)
    for each, leak in ((V1, 0.5), (V2, 0.1), (W, 0.4), (R, 0.2)):
        m.infection(each, I, leak * 0.5 * each * I / 1000)
    assert m.R0() == exactly(10)
    assert m.Rv(controls={"u": 0.03}) == exactly(10 * (0.75 * 0.1 + 0.25 * 0.4))


def test_a_perfect_vaccine_reaches_everyone():
    _, m, S, *_ = sir()
    (V,) = m.add(V=0)
    m.vaccination(S, V, tr.minimum(20, 0.1 * S))
    assert (m.R0(), m.Rv(), m.equilibrium()["V"]) == exactly((5, 0, 1000))


def test_the_path_decides_the_equilibrium():
    """dQ/dS = -S / (S + 1000) while S empties."""
    _, m, S, I, _ = sir()
    V, Q = m.add(V=0, Q=0)
    m.vaccination(S, V, 0.01 * S)
    m.vaccination(S, Q, 1e-5 * S**2)
    m.infection(Q, I, 0.5 * Q * I / 1000)
    assert m.Rv() == exactly(5 * (1 - np.log(2)))


def test_a_count_of_all_deaths_and_unused_states():
    p, m, S, I, R = sir()
    D, other = m.add(D=0, other=1)
    m.birth(S, 40)
    for each in (S, I, R):
        m.flow(each, D, 0.02 * each)
    m.counter("years", S + I + R)
    clock = p.state("clock", initial=1)
    p.dynamics(clock=clock)
    assert m.equilibrium() == {"S": exactly(2000), "I": 0, "R": 0, "D": np.inf, "other": 1}
    m.birth(other, other)
    assert m.R0() == exactly(1 / 0.12)


def test_ordinary_states_settle():
    p, m, S, I, R = compartments(S=990, I=10, R=0)
    fear, damp, N = p.state("fear", 2), p.state("damp", 0), p.state("N", 1000)
    p.dynamics(fear=I - 0.1 * fear, damp=0.5 - damp, N=20 - 0.01 * N)
    m.infection(S, I, damp * tr.exp(-fear) * S * I / N)
    m.flow(I, R, 0.1 * I)
    assert m.R0() == exactly(2.5)


def test_vectors_with_larvae():
    _, m, S, I, R, L, M, Z = compartments(S=690, I=10, R=300, L=10, M=50, Z=5)
    m.infection(S, I, 0.2 * S * Z / (S + I + R))
    m.flow(I, R, 0.1 * I)
    m.birth(L, 2 * (M + Z) * (1 - L / 1000))
    m.flow(L, M, 0.2 * L)
    m.infection(M, Z, 0.3 * M * I / (S + I + R))
    for each in (M, Z):
        m.death(each, 0.1 * each)
    assert m.R0() == exactly(np.sqrt(2 * 3 * 1.9))


def test_an_infected_newborn_is_a_new_case():
    _, m, S, I, R = sir()
    m.birth(I, 0.3 * 0.02 * I)
    m.birth(S, 0.02 * (S + 0.7 * I + R))
    for each in (S, I, R):
        m.death(each, 0.02 * each)
    assert m.R0() == exactly(0.506 / 0.12)


@pytest.mark.parametrize("waning", [0, 0.01])
@pytest.mark.parametrize("way", ["birth", "flow", "infection"])
def test_imported_cases_are_left_out(way, waning):
    p, m, S, I, R = sir()
    getattr(m, way)(*([I] if way == "birth" else [S, I]), 0.1 if way == "birth" else 1e-4 * S)
    if waning:
        m.flow(R, S, waning * R)
    assert m.R0() == exactly(5)
    assert m.Rt(tr.simulate(p))(0) == exactly(3.45)


def test_travel_as_a_net_flow():
    _, m, S, I = compartments(S=[900, 1000], I=[100, 0])
    m.infection(S, I, np.array([0.5, 0.05]) * S * I / (S + I))
    m.flow(I, S, 0.1 * I)
    m.flow(I[0], I[1], 0.03 * (I[0] - I[1]))
    assert m.R0() == exactly(
        radius(np.diag([0.5, 0.05]) @ np.linalg.inv([[0.13, -0.03], [-0.03, 0.13]]))
    )


def two_strains(R1):
    _, m, S, I, J, R1, R2, R = compartments(S=990 - R1, I=[5, 5], J=[0, 0], R1=R1, R2=0, R=0)
    force = np.array([0.3, 0.4]) * (I + 2 * J) / 1000
    for k, (first, other) in enumerate([(R1, R2), (R2, R1)]):
        m.infection(S, I[k], force[k] * S)
        m.infection(other, J[k], 2 * force[k] * other)
        m.flow(I[k], first, 0.1 * I[k])
        m.flow(J[k], R, 0.1 * J[k])
    return m, S, R


def test_two_strains():
    assert two_strains(R1=200)[0].R0() == exactly(4)
    m, S, R = two_strains(R1=0)
    m.flow(R, S, 0.01 * R)
    assert m.R0() == exactly(4)


def test_a_state_that_the_flows_leave_open_is_asked_for():
    m, S, R = two_strains(R1=200)
    m.flow(R, S, 0.01 * R)
    with pytest.raises(tr.ModelError, match=r"were ever infected.*at="):
        m.R0()
    assert m.R0(at={"S": 1000}) == exactly(4)
    assert m.R0(at={"S": 500, "R1": 500}) == exactly(2 + 8)
    for at, message in [({"I": 1}, "not an infection-free"), ({"s": 1}, "'S'"), (3, "a dict")]:
        with pytest.raises(tr.ModelError, match=message):
            m.R0(at=at)


@pytest.mark.parametrize(("births", "message"), [(0, "no one is left"), (0.03, "does not settle")])
def test_a_population_without_an_equilibrium(births, message, capfd):
    _, m, S, I, R = sir(lambda S, I: 0.5 * S * I / (S + I))
    m.birth(S, births * (S + I + R))
    for each in (S, I, R):
        m.death(each, 0.02 * each)
    for number in (m.R0, m.Rv):
        with pytest.raises(tr.ModelError, match=message):
            number()
        assert number(at={"S": 1000}) == exactly(0.5 / 0.12)
    assert not capfd.readouterr().err


def test_a_reservoir_with_a_source_of_its_own():
    p, m, S, I, _ = sir()
    water = p.state("water", initial=0)
    p.dynamics(water=p.parameter("source", 1) + 10 * I - 0.5 * water)
    m.infection(S, I, 1e-5 * S * water)
    with pytest.raises(tr.ModelError, match="due to water"):
        m.R0()
    assert m.R0({"source": 0}) == exactly(7)


def test_a_number_that_the_full_model_contradicts_is_refused(monkeypatch):
    monkeypatch.setattr(reproduction.Generations, "radius", lambda *_: 0.9)
    with pytest.raises(tr.ModelError, match="a small outbreak grows"):
        sir()[1].R0()


class RandomNetwork:
    """Groups with stages of infection, and by chance relapse, reinfection, waning and the like."""

    def __init__(self, seed):
        rng = np.random.default_rng(seed)
        groups, stages = range(rng.integers(1, 4)), range(rng.integers(1, 4))

        def maybe(low, high):
            return rng.uniform(low, high) * (rng.random() < 0.5)

        self.mortality, self.saturation, self.shared = maybe(0.01, 0.05), maybe(1, 9), maybe(1, 2)
        self.start, self.moves, self.doses, self.risks = {"D": 0.0}, [], [], []
        self.members, self.infected = [], []
        for g in groups:
            S, R, V, W = (f"{name}{g}" for name in "SRVW")
            chain = [f"I{g}_{k}" for k in stages]
            self.members.append([S, R, V, W, *chain])
            self.start |= {name: rng.uniform(10, 300) for name in self.members[-1]}
            self.infected += [*chain, R]
            self.moves += [
                (a, b, rng.uniform(0.1, 0.5)) for a, b in zip(chain, [*chain[1:], R], strict=True)
            ]
            waning = maybe(0.01, 0.1)
            leaves = bool(waning or self.mortality)
            self.moves += [(R, S, waning), (R, rng.choice(chain), leaves * maybe(0.01, 0.05))]
            self.moves += [
                (chain[-1], "D", maybe(0.01, 0.1)),
                (chain[0], S, leaves * maybe(0.01, 0.1)),
            ]
            self.moves += [(V, W, 0.1), (W, S, maybe(0.01, 0.1))]
            self.doses += [(S, V, 0.02), (R, W, maybe(0.01, 0.05))]
            self.risks += [(g, S, chain[0], 1.0)]
            self.risks += [(g, each, chain[0], maybe(0.1, 0.9)) for each in (R, V, W)]
            self.risks += [(g, chain[0], chain[-1], maybe(0.1, 0.9) * (len(chain) > 1))]
            if not leaves:
                self.infected.remove(R)
        self.contacts = [
            {name: maybe(0.02, 0.3) * (0.1 if name[0] == "R" else 1) for name in self.infected}
            | {f"I{g}_{stages[-1]}": rng.uniform(0.02, 0.2)}
            for g in groups
        ]
        self.sizes = [sum(self.start[name] for name in names) for names in self.members]

    def flows(self, x, exp):
        """Each flow's method, ends and rate."""
        sizes = [sum(x[name] for name in names) for names in self.members]
        shares = {
            name: x[name] / n
            for names, n in zip(self.members, sizes, strict=True)
            for name in names
        }
        caution = exp(-self.saturation * sum(shares[name] for name in self.infected))
        forces = [
            caution * sum(c * shares[name] for name, c in row.items() if c) for row in self.contacts
        ]
        flows = [("flow", (a, b), rate * x[a]) for a, b, rate in self.moves if rate]
        flows += [("vaccination", (a, b), rate * x[a]) for a, b, rate in self.doses if rate]
        flows += [
            ("infection", (a, b), risk * forces[g] * x[a]) for g, a, b, risk in self.risks if risk
        ]
        for names, n in zip(self.members, sizes, strict=True) if self.mortality else ():
            flows.append(("birth", (names[0],), self.mortality * n))
            method, sink = ("flow", ("D",)) if self.shared else ("death", ())
            flows += [(method, (name, *sink), self.mortality * x[name]) for name in names]
        return flows

    def declared(self, rng, people=1.0, days=1.0):
        """The model in a random order of declaration, and in other units."""
        p = tr.Problem(10 / days)
        m, names = Compartments(p), rng.permutation(list(self.start)).tolist()
        x = dict(
            zip(names, m.add({name: people * self.start[name] for name in names}), strict=True)
        )
        flows = self.flows(x, tr.exp)
        for k in rng.permutation(len(flows)):
            method, ends, rate = flows[k]
            getattr(m, method)(*map(str, ends), days * rate)
        return p, m

    def R0(self):
        place = {name: i for i, name in enumerate(self.infected)}
        F, V = np.zeros((len(place), len(place))), self.mortality * np.eye(len(place))
        for a, b, rate in (move for move in self.moves if move[0] in place):
            V[place[a], place[a]] += rate
            if b in place:
                V[place[b], place[a]] -= rate
        for g, row in enumerate(self.contacts):
            for name, contacts in row.items():
                F[place[f"I{g}_0"], place[name]] = (
                    contacts * self.sizes[g] / self.sizes[int(name[1])]
                )
        return radius(F @ np.linalg.inv(V))

    def rates(self, _, y):
        change = dict.fromkeys(self.start, 0.0)
        for method, ends, rate in self.flows(dict(zip(self.start, y, strict=True)), np.exp):
            for end, sign in zip(ends, (1,) if method == "birth" else (-1, 1), strict=False):
                change[end] += sign * rate
        return list(change.values())


@pytest.mark.parametrize(
    "seed", [pytest.param(i, marks=[pytest.mark.slow] * (i > 3)) for i in range(30)]
)
def test_random_networks_in_any_order_and_units(seed):
    network, rng = RandomNetwork(seed), np.random.default_rng(seed)
    (p, m), (q, other) = network.declared(rng), network.declared(rng, 10 ** rng.uniform(-6, 6), 365)
    assert m.R0() == exactly(network.R0())
    assert other.R0() == exactly(network.R0())
    assert other.Rv() == exactly(m.Rv())
    if seed % 5 == 0:
        assert other.Rt(tr.simulate(q))(0) == exactly(m.Rt(tr.simulate(p))(0))


@pytest.mark.parametrize("seed", range(8))
def test_a_small_outbreak_grows_just_where_Rv_passes_one(seed):
    network, rng = RandomNetwork(seed), np.random.default_rng(seed)
    network.risks = [(g, a, b, risk or 0.3 * (a[0] == "W")) for g, a, b, risk in network.risks]
    m = network.declared(rng)[1]
    Rv, free, contacts = m.Rv(), m.equilibrium() | {"D": 0}, network.contacts
    ill = [i for i, name in enumerate(network.start) if name[0] == "I"]
    y = np.array([free[name] for name in network.start])
    y[ill] = 1e-9
    for target in (0.95, 1.05):
        network.contacts = [{name: c * target / Rv for name, c in row.items()} for row in contacts]
        run = solve_ivp(network.rates, (0, 600), y, "LSODA", [400, 600], rtol=1e-6, atol=1e-20)
        before, after = run.y[ill].sum(axis=0)
        assert (after > before) == (target > 1)
