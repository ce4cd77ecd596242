"""Series and DataFrames give symbols their labels, and are aligned by them."""

import pickle

import casadi as ca
import numpy as np
import pandas as pd
import pytest
from pytest import approx
from scipy.linalg import expm

import transcribe as tr
from transcribe.epidemic import Calibration, Compartments, Normal
from transcribe.model.expression import wrap

AGES = ["0-19", "20-64", "65+"]
PEOPLE = pd.Series([100.0, 300.0, 50.0], index=AGES)
CONTACTS = pd.DataFrame([[0.9, 0.3, 0], [0.1, 0.5, 0.2], [0, 0.7, 0.4]], index=AGES, columns=AGES)
SHUFFLED = CONTACTS.loc[["65+", "0-19", "20-64"], ["20-64", "65+", "0-19"]]
CAP = pd.Series({"65+": 2.0, "0-19": 1.0, "20-64": 4.0})
WORTH = pd.Series({"20-64": 2.0, "65+": 10.0, "0-19": 1.0})

#: Formulas in the state S, the unlabelled control u, data a and b, and a matrix C.
ALIGNED = [
    "a * S - b",
    "(a + S) / (b + S**2)",
    "np.maximum(a, S) + np.hypot(S, b)",
    "np.where(S > a, b, -S)",
    "np.select([a < S, S > 0], [a, b], S)",
    "np.clip(S, a, b + 9)",
    "1 * (a <= S) - 1 * tr_between(a, S, b)",
    "C @ S + S @ C",
    "a * (C @ (b * S))",
    "np.dot(C, S) + np.inner(C, S) + np.dot(S, a) + S @ b + a @ S",
    "np.einsum('ij,j,i->i', C, S, a)",
    "np.einsum('ii,i->i', C, S)",
    "np.tensordot(C, S, 1)",
    "(C * S).sum(axis=1) + (C.T * S).mean(-1)",
    "(np.outer(S, a) * C).sum(0)",
    "(S[:, None] * C).max(axis=1)",
    "np.diag(S) @ a",
    "np.stack([S, a, b]).prod(0)",
    "np.column_stack([a, S]) @ [1, 2]",
    "np.sum(S, where=S > a) * b",
    "a * np.roll(S, 1) + b * np.cumsum(S)",
    "np.concatenate([[0], (a * S)[:-1]]) * b",
    "np.append(S[1:] - S[:-1], 0) * b",
    "a * np.split(np.concatenate([S, S * b]), 2)[1]",
    "a * (np.tri(3) @ S)",
    "np.interp(S, [-1, 1], [0, 1]) * a",
    "S * u * a + b * u",
    "filled(S, a, b)",
]
#: Here positions meet labels, so that a refusal will do.
DOUBTFUL = [
    "a * u * S",
    "a * u + b * u + S",
    "S[::-1] * a",
    "np.append((S * 1)[:-1] * a[:-1], 0) + S",
    "np.concatenate([S, a]).reshape(2, 3).prod(0)",
    "np.cross(S, a)",
    "np.trace(C * S) * S",
    "np.diag(C * S) * S",
    "(np.eye(3) * (C * S)) @ S",
]


def filled(S, a, b):
    rates = np.zeros_like(S)
    rates[:] = a
    rates[1:] += (b * S)[:-1]
    rates -= b
    return rates


@pytest.mark.parametrize("text", ALIGNED + DOUBTFUL)
def test_the_order_of_the_data_does_not_matter(text):
    """NumPy, with everything in one order."""
    rng = np.random.default_rng(0)
    for trial in range(6):
        numbers = dict(zip("Suab", rng.normal(size=(4, 3)), strict=True), C=rng.normal(size=(3, 3)))
        tools = {"np": np, "filled": filled, "tr_between": lambda a, x, b: (a <= x) & (x <= b)}
        wanted = eval(text, tools | numbers)
        p = tr.Problem(1)
        data = {k: pd.Series(numbers[k], AGES)[rng.permutation(AGES)] for k in "ab"}
        frame = pd.DataFrame(numbers["C"], AGES, AGES)
        data["C"] = frame.loc[rng.permutation(AGES), rng.permutation(AGES)]
        given = {k: p.parameter(k, v) for k, v in data.items()} if trial % 2 else data
        S, u = p.state("S", PEOPLE), p.control("u", size=3)
        try:
            result = eval(text, tools | given | {"S": S, "u": u, "tr_between": tr.between})
            p.dynamics(S=result)
        except tr.ModelError:
            if text in DOUBTFUL:
                continue
            raise
        inputs = [S.sx, u.sx, *(v.sx for v in given.values() if trial % 2)]
        values = [numbers["S"], numbers["u"], *(np.ravel(v) for v in data.values() if trial % 2)]
        rate = ca.Function("f", inputs, [wrap(p._statement.rates["S"].expression).sx])
        assert rate(*values).full().ravel() == approx(wanted)


def doses(worth=WORTH):
    """The oldest group gets its cap of 2, and the next the other 3: 3 (10 * 2 + 2 * 3) = 78."""
    p = tr.Problem(3)
    S = p.state("S", initial=PEOPLE)
    u = p.control("u", bounds=(0, p.parameter("cap", CAP)), grid=tr.PiecewiseConstant(pieces=1))
    p.dynamics(S=-u)
    p.subject_to(u.sum() <= 5)
    p.maximize(p.final((worth * (PEOPLE - S)).sum()))
    return p


def test_series_in_different_orders(tmp_path):
    p = doses()
    solution = tr.solve(p)
    assert [solution[p["S"][age]](3) for age in AGES] == approx([100, 291, 44], rel=1e-5)
    solution.save(tmp_path / "s.trs")
    for each in (solution, tr.load(tmp_path / "s.trs"), pickle.loads(pickle.dumps(solution))):
        assert each.cost == approx(78)
        assert each["u"].labels == tuple(CAP.index)
        assert each["S"]["65+"](3) == each["S"](3)["65+"] == approx(44)
        assert each.values["cap"].to_pandas().equals(CAP)
        # One more for the oldest is one fewer for the next, for three days.
        assert each.sensitivities["cap"]["65+"] == approx(24, rel=1e-4)
        assert each.shadow_prices["u.bounds"]["65+"] == approx(24, rel=1e-4)
        assert each.costate("S")["65+"](1) == approx(-10, rel=1e-4)
        assert "u[65+]" in str(each)
    assert tr.solve(pickle.loads(pickle.dumps(p)), guess=solution).cost == approx(78)


def test_a_matrix_and_a_vector_as_parameters():
    """I' = (C - diag(gamma)) I, by the matrix exponential with everything in one order."""
    gamma = pd.Series({"65+": 0.2, "20-64": 0.6, "0-19": 1.0})
    p = tr.Problem(2)
    I = p.state("I", initial=PEOPLE)
    p.dynamics(I=p.parameter("C", SHUFFLED) @ I - p.parameter("gamma", gamma) * I)
    expected = expm(2 * (CONTACTS.to_numpy() - np.diag([1.0, 0.6, 0.2]))) @ PEOPLE.to_numpy()
    for values in (None, {"C": CONTACTS, "gamma": gamma[AGES]}):
        assert tr.simulate(p, values=values)["I"](2) == approx(expected)


def test_values_cases_and_draws(tmp_path):
    p, other = doses(), pd.Series({"20-64": 1.0, "65+": 3.0, "0-19": 5.0})
    assert tr.solve(p, values={"cap": other}).cost == approx(3 * 33)
    (tmp_path / "cases.csv").write_text("Cap[65+];cap[0-19]\n1;inf\n")
    for cases, cost in [
        ([{"cap": other}], 99),
        ([{"cap[65+]": 1}], 54),
        ([{"cap[0]": 1}], 54),
        (tmp_path / "cases.csv", 54),
    ]:
        table = tr.sweep(p, cases, workers=1, store=tmp_path / "store")
        assert table["cost"][0] == tr.load(tmp_path / "store")["cost"][0] == approx(cost)
    many = tr.ensemble(p, [{"cap": other, "S": PEOPLE[::-1]}, {"cap[65+]": 1, "S": PEOPLE + 1}])
    end = tr.solve(many)["S"](3)
    assert [end["0,65+"], end[1, "65+"], end["1,0-19"]] == approx([47, 48, 98], rel=1e-5)


def test_a_store_belongs_to_its_labels(tmp_path):
    def sweep(labels):
        p = tr.Problem(1)
        p.dynamics({p.state("x", initial=0, size=labels): p.parameter("k", 1)})
        return tr.sweep(p, [{"k": 2}], workers=1, store=tmp_path)

    sweep(["a", "b"])
    with pytest.raises(tr.ModelError, match="another labelling"):
        sweep(["b", "a"])


def test_everything_that_a_declaration_takes():
    p = tr.Problem(1)
    x = p.state("x", PEOPLE, CAP, (None, WORTH.replace(1, np.inf)), (PEOPLE, CAP), scale=WORTH)
    u = p.control("u", guess=lambda t: CAP * t, max_step=WORTH, initial=CAP, size=AGES)
    state, control = p._statement.declared.values()
    for column, wanted in [
        (state.final, [1, 4, 2]),
        (state.upper, [np.inf, 2, 10]),
        (state.scale, [1, 2, 10]),
        (state.guess(np.ones(1), np.ones(1)), [1, 4, 2]),
        (control.guess(np.ones(1), np.ones(1)), [1, 4, 2]),
        (control.max_step, [1, 2, 10]),
        (control.initial, [1, 4, 2]),
    ]:
        assert ca.DM(column).nonzeros() == wanted
    for measure in (p.final, p.initial, p.integral, p.peak, p.rate, lambda e: p.at(0.5, e)):
        assert measure(x * CAP).labels == tuple(AGES)
    assert p.variation(u).labels == tuple(AGES)


def test_policies_and_signals(tmp_path):
    p = tr.Problem(2)
    p.state("S", initial=0 * PEOPLE)
    supply = p.signal("supply", pd.DataFrame([WORTH, WORTH], index=[0, 1]))
    p.dynamics(S=p.control("u", size=AGES) + supply * p.variable("k", bounds=(0, PEOPLE)))
    first = tr.simulate(p, {"u": CAP, "k": CAP})
    first.policy.to_csv(tmp_path / "written.csv")
    (tmp_path / "typed.csv").write_text(
        "t,u[65+],u[0-19],u[20 - 64],k[2]:variable,k[0]:variable,k[1]:variable\n0,2,1,4,2,1,4\n"
    )
    files = [tr.Policy.read_csv(tmp_path / f"{name}.csv") for name in ("written", "typed")]
    for policy in (first, *files, {"u": first["u"], "k": first.variables["k"]}):
        assert tr.simulate(p, policy)["S"](1) == approx([2, 12, 22])
    (tmp_path / "typed.csv").write_text("t,u[65],u[0-19],u[20-64],k:variable\n0,2,1,4,1\n")
    with pytest.raises(tr.ModelError, match="The labels must match"):
        tr.simulate(p, tr.Policy.read_csv(tmp_path / "typed.csv"))


@pytest.mark.slow
def test_a_policy_that_is_a_function_giving_a_series():
    p = tr.Problem(2)
    p.dynamics({p.state("S", initial=0 * PEOPLE): p.control("u", size=AGES)})
    assert tr.simulate(p, {"u": lambda t: CAP})["S"](1) == approx([1, 4, 2])


def test_an_unlabelled_control_takes_the_order_of_the_state_that_it_drives():
    p = tr.Problem(1)
    S, u = p.state("S", initial=PEOPLE), p.control("u", size=3)
    p.dynamics(S=-u)
    p.minimize(p.integral(((u - WORTH) ** 2).sum()))
    assert tr.solve(p)[PEOPLE - S](1) == approx([1, 2, 10])


def test_rows_that_are_series():
    p = tr.Problem(1)
    k = p.parameter("k", [CAP, WORTH])
    p.dynamics({p.state("X", initial=[WORTH, CAP], size=(2, AGES)): k})
    assert tr.simulate(p)["X"](1) == approx(np.array([[2, 6, 12]] * 2))


def test_indexing():
    p = tr.Problem(1)
    S, C = p.state("S", PEOPLE), p.parameter("C", SHUFFLED)
    ids = p.state("x", pd.Series(0, [1, 2, 20]))
    pairs = p.state("y", CONTACTS.stack())
    for part, names in [
        (S[["65+", "0-19"]], "S[65+] S[0-19]"),
        (S["20-64":], "S[20-64] S[65+]"),
        (S[:"20-64"], "S[0-19] S[20-64]"),
        (S[CAP > 1.5], "S[20-64] S[65+]"),
        (S[-1], "S[65+]"),
        (np.hstack([S[["65+"]], S[AGES[:2]]])["65+"], "S[65+]"),
        (C["65+", "0-19"], "C[65+,0-19]"),
        (C[:, "65+"]["0-19"], "C[0-19,65+]"),
        (C.T["65+"][0], "C[65+,65+]"),
        (
            [ids[20], ids.loc[1], ids.iloc[1], ids["2"], *ids],
            "x[20] x[1] x[2] x[2] x[1] x[2] x[20]",
        ),
        (pairs["65+", "0-19"], "y[65+,0-19]"),
    ]:
        assert " ".join(map(str, wrap(part).sx.nonzeros())) == names
    assert ("65+" in S, "old" in S) == (True, False)


@pytest.mark.parametrize(
    ("mistake", "words"),
    [
        (lambda p, S: S * PEOPLE.rename({"65+": "old"}), r"has '65\+', and the other 'old'"),
        (lambda p, S: PEOPLE[:2] <= S, "do not match"),
        (lambda p, S: S * PEOPLE[["65+"]], "do not match"),
        (lambda p, S: S * pd.Series([1, 2, 3]), "to_numpy"),
        (lambda p, S: SHUFFLED.rename(columns={"65+": "old"}) @ S, "do not match"),
        (lambda p, S: SHUFFLED.mul(S, axis=0), "by position"),
        (lambda p, S: p.dynamics(S=PEOPLE.set_axis([*"abc"])), "rate of 'S' cannot be aligned"),
        (lambda p, S: p.state("x", PEOPLE, bounds=(0, PEOPLE[:2])), "upper bound of 'x'"),
        (lambda p, S: p.state("x", PEOPLE.set_axis([*"aba"])), "'a' repeats"),
        (lambda p, S: p.state("x", PEOPLE.replace(50, np.nan)), "NaN"),
        (lambda p, S: np.diff(S) * CAP[:2], "two orders"),
        (lambda p, S: SHUFFLED @ S <= 1, "np.dot"),
        (lambda p, S: S["65"], "Did you mean '65\\+'"),
        (lambda p, S: p.state("x", size=2)["a"], "Unknown label"),
        (lambda p, S: [(u := p.control("u", size=3)) * CAP, p.dynamics(S=u)], "two orders"),
        (lambda p, S: tr.solve(doses(), values={"cap": CAP[:2]}), "value of 'cap'"),
    ],
)
def test_refusal(mistake, words):
    p = tr.Problem(1)
    with pytest.raises(tr.ModelError, match=words):
        mistake(p, p.state("S", initial=PEOPLE))


def test_labels_are_shown_and_stay_text(tmp_path):
    """Only the last group sinks below 20, to 50 / e."""
    odd = ["<b>=1", r"$\bad{$", 'a, "b" [65+]:end']
    p = tr.Problem(1)
    S, u = p.state("S", initial=PEOPLE.set_axis(odd)), p.control("u", size=odd)
    p.dynamics(S=-u * S)
    p.subject_to(S >= 20, name="floor")
    run = tr.simulate(p, {"u": [0.5, 0.7, 1]})
    assert run.certificate["floor"].violation == approx(20 - 50 / np.e)
    assert str(run.certificate["floor"]).startswith(f"floor[{odd[2]}] is broken")
    texts = {each.get_text() for each in run.plot().findobj(lambda a: hasattr(a, "get_text"))}
    assert {f"{name}[{label}]" for label in odd for name in ("S", "u", "floor")} <= texts
    run.save(tmp_path / "run.trs")
    run.policy.to_csv(tmp_path / "policy.csv")
    again = tr.simulate(p, tr.Policy.read_csv(tmp_path / "policy.csv"))
    for each in (again, tr.load(tmp_path / "run.trs")):
        assert each.to_frame([1])[f"S[{odd[2]}]"][0] == approx(50 / np.e)
    run.report(tmp_path / "report.html")
    assert "S[&lt;b&gt;=1]" in (tmp_path / "report.html").read_text()


def test_compartments():
    """R0 is the spectral radius of diag(S) C diag(1 / (N gamma)), in one order."""
    p = tr.Problem(5)
    m = Compartments(p, groups=AGES)
    S, I, R = m.add(S=PEOPLE[::-1], I=0.01, R=0)
    cases = m.counter("cases", m.infection(S, I, S * (SHUFFLED @ (I / PEOPLE))))
    m.flow(I, R, p.parameter("gamma", 1 / CAP) * I)
    m.flow(R[:-1], R[1:], 0.1 * R[:-1])
    m.flow(R["65+"], R["0-19"], 0.1 * R["65+"])
    matrix = np.outer(PEOPLE + 0.01, CAP[AGES] / PEOPLE) * CONTACTS.to_numpy()
    assert m.R0() == approx(abs(np.linalg.eigvals(matrix)).max())
    assert m.equilibrium()["S"]["65+"] == approx(50.01)
    run = tr.simulate(p)
    assert run[cases](5) == approx(run[PEOPLE - S](5))


def test_a_flow_between_compartments_in_different_orders():
    p = tr.Problem(1)
    m = Compartments(p)
    S, V = m.add(S=PEOPLE, V=0 * CAP)
    m.flow(S, V, WORTH)
    assert tr.simulate(p)["V"](1).to_pandas().to_dict() == approx(WORTH.to_dict())


@pytest.mark.parametrize("name", ["k[65+]", "k[0]"])
def test_a_prior_on_one_element(name):
    p = tr.Problem(9)
    p.dynamics({p.state("cases", initial=0): (p.parameter("k", CAP) * PEOPLE)["65+"]})
    fit = Calibration(p, {name: Normal(3, 100)}, "cases", noise="poisson")
    assert fit.mode([250] * 4)[name] == approx(5, rel=1e-3)


def test_a_whole_number_is_a_position_wherever_it_can_be_one():
    p = tr.Problem(1)
    x = p.state("x", pd.Series([10.0, 20.0, 30.0], [1, 2, 2021]))
    p.dynamics(x=0)
    run = tr.simulate(p)
    assert [run[each](0) for each in (x[1], x["1"], x.loc[1], x[2021])] == [20, 10, 10, 30]
