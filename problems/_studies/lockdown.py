"""The study of Salcedo-Varela et al.: outbreaks, reproduction numbers, and optimal policies."""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

import transcribe as tr
from transcribe.epidemic import Compartments

from .. import lockdown
from .parts import CAUTION, PER, Claim, Progress, claims, contours, draw, key, surface, titled

_IDLE = {"u_L": 0, "u_V": 0}
#: The cost of the authors' published policy, when it is simulated accurately.
_PUBLISHED = 5.830151e-4

Runs = dict[str, tuple[tr.Problem, tr.Solution]]


def study(progress: Progress) -> tuple[tr.Report, pd.DataFrame]:
    """Solve the paper's problems, and compare with what it prints."""
    solved: Runs = {}
    for scenario in ("flagship", "code"):
        progress(scenario)
        solved[scenario] = (problem := lockdown(scenario), tr.solve(problem))
    printed = {}
    for coverage, efficacy in itertools.product((0.2, 0.5, 0.8), (0.7, 0.9, 0.95)):
        progress(f"coverage {coverage}, efficacy {efficacy}")
        problem = lockdown("table2", coverage=coverage, varepsilon=efficacy)
        printed[coverage, efficacy] = tr.solve(problem, strict=False)

    page = tr.Report("COVID-19 lockdown and vaccination policies")
    page.text(
        "After Salcedo-Varela, Peñuñuri, González-Sánchez and Díaz-Infante, medRxiv "
        f"2021.01.13.21249773. {CAUTION} Every optimum is certified on the true dynamics."
    )
    page.heading("Printed against computed")
    table = claims(_claims(solved, printed[0.2, 0.9]))
    page.table("claims", "The paper prints no cost.", table)
    page.heading("Model")
    caption = "L is lockdown and H hospital. X_vac counts doses, and Y_IS symptomatic cases."
    page.figure("model", caption, Compartments(solved["flagship"][0]).diagram())
    progress("outbreaks and reproduction numbers")
    _outbreaks(page, solved["code"][1])
    _maps(page)
    page.heading("Optimal policies")
    for name, about in (
        ("flagship", "The flagship: Table 2, with a slower release, at coverage 0.2."),
        ("code", "What the authors' program ran, at coverage 0.75 to 0.9."),
    ):
        problem, best = solved[name]
        runs = {"optimum": (problem, best), "base rates": (problem, tr.simulate(problem, _IDLE))}
        caption = f"{about} The cost is {best.cost:.6g}. Compare the paper's Figures 11 to 14."
        _courses(page, name, caption, runs, signals=True)
        page.table(f"{name}-policy", "", best.policy.to_frame(), shown=False)
    _as_printed(page, printed)
    _practicality(page, *solved["flagship"], progress)
    return page, table


def _rv(model: Compartments, rate: float, efficacy: float, **values: float) -> float:
    return model.Rv({"lambda_V": rate, "varepsilon": efficacy, "delta_V": 1 / 180, **values})


def _claims(solved: Runs, printed: tr.Solution) -> Iterator[Claim]:
    (problem, best), table2 = solved["flagship"], lockdown("table2", vaccinate_lockdown=True)
    reason = "Table 2 with the slower release of the paper's figures, on 4-day pieces."
    yield Claim("cost of the flagship", "", best.cost, None, reason, 5)
    cost = solved["code"][1].cost
    yield Claim(
        "cost of the authors' problem",
        f"{_PUBLISHED} (their policy, simulated)",
        cost,
        abs(cost / _PUBLISHED - 1) < 1e-3,
        "",
        7,
    )
    model = Compartments(table2)
    yield Claim("R0, Table 2", "", model.R0(), None, "The paper's formula is right.")
    reason = "The printed formula has a surplus factor. This is from the next-generation matrix."
    value = _rv(model, 0.007, 0.8)
    yield Claim(
        "R_V at efficacy 0.8 and rate 0.007", "0.65", value, abs(value - 0.65) < 0.01, reason, 4
    )
    value = Compartments(problem).Rt(best)(0)
    reason = "At the start a quarter are in lockdown and a quarter are immune."
    yield Claim("effective R at the start", "above 1", value, value > 1, reason, 3)
    value = best["L"](0)
    reason = "This is the initial state in the authors' program."
    yield Claim("share in lockdown at the start", "0.3 or more", value, value >= 0.3, reason, 3)
    needed = printed.diagnosis.relaxations["beds"] / printed.values["B"] if printed.diagnosis else 0
    reason = "No policy was found that keeps within the beds; this is the least multiple needed."
    yield Claim(
        "peak beds over the limit, Table 2, coverage 0.2",
        "1 at most",
        1 + needed,
        printed.certificate.ok,
        reason,
        5,
    )


def _courses(page: tr.Report, name: str, caption: str, runs: Runs, signals: bool = False) -> None:
    def curves(p: tr.Problem, solution: tr.Solution) -> dict[str, Any]:
        rate = p["lambda_V"] + p["u_V"]
        controls = {
            "rate of release (per day)": p["delta_L"] + p["u_L"],
            "rate of vaccination (per day)": rate,
            "doses a day per 100 000": PER * rate * sum(p[k] for k in ("L", "S", "E", "I_A", "R")),
        }
        formulas = (controls if signals else {}) | {
            "in lockdown (%)": 100 * p["L"],
            "symptomatic per 100 000": PER * p["I_S"],
            "share of the beds in use": p["H"] / p["B"],
        }
        return {quantity: solution[formula] for quantity, formula in formulas.items()}

    axes, series = page.panels(name, caption, 6 if signals else 3), []
    for i, (label, (problem, solution)) in enumerate(runs.items()):
        found, days = curves(problem, solution), np.arange(solution.tf + 1)
        for panel, (quantity, curve) in zip(axes, found.items(), strict=True):
            draw(panel, solution, curve, label, i)
            titled(panel, "", quantity)
        series.append(
            pd.DataFrame({"case": label, "day": days, **{k: f(days) for k, f in found.items()}})
        )
    axes[-1].axhline(1, color="black", linewidth=0.8, linestyle=":", label="bed limit")
    key(axes[-1])
    page.table(f"{name}-daily", "", pd.concat(series), shown=False)


def _outbreaks(page: tr.Report, like: tr.Solution) -> None:
    page.heading("Outbreaks without control")
    released = {"L": 0, "S": like["L"](0) + like["S"](0)}
    problems = {
        "no measures": lockdown("code", initial=released, theta=0, lambda_V=0, mu_IS=0),
        "lockdown": lockdown("code", lambda_V=0),
        "lockdown and constant vaccination": lockdown("code"),
    }
    runs = {name: (problem, tr.simulate(problem, _IDLE)) for name, problem in problems.items()}
    caption = "With the constants of the authors' program. The first is the paper's Figure 2."
    _courses(page, "outbreaks", caption, runs)


def _maps(page: tr.Report) -> None:
    page.heading("The reproduction number under vaccination")
    model = Compartments(lockdown("table2", vaccinate_lockdown=True))
    maps = {
        "R_V without lockdown": surface(lambda r, e: _rv(model, r, e, theta=0), 0.02),
        "R_V with lockdown": surface(lambda r, e: _rv(model, r, e), 0.02),
    }
    apart = np.ptp([values.to_numpy() for values in maps.values()], axis=0).max()
    caption = (
        "The paper's Figures 6 to 8, for a vaccine that lasts 180 days. R_V is below 1 where it "
        f"is shaded. The maps differ by {apart:.4f} at most, since at equilibrium the lockdown has "
        "all but emptied."
    )
    for axes, (title, values) in zip(
        page.panels("reproduction", caption, 2), maps.items(), strict=True
    ):
        contours(axes, values, title)


def _as_printed(page: tr.Report, results: dict[tuple[float, float], tr.Solution]) -> None:
    page.heading("The problem as printed")
    rows = []
    for (coverage, efficacy), found in results.items():
        needs = found.diagnosis.relaxations if found.diagnosis else {}
        ways = (
            [f"{1 + needs['beds'] / found.values['B']:.4f} times the beds"]
            if "beds" in needs
            else []
        )
        ways += [f"a coverage of {coverage + needs['coverage']:.4f}"] if "coverage" in needs else []
        cost = found.cost if found.certificate.ok else np.nan
        rows.append((coverage, efficacy, found.status, cost, " or ".join(ways)))
    table = pd.DataFrame(rows, columns=["coverage", "efficacy", "status", "cost", "it would need"])
    caption = "Table 2's constants. That a case is infeasible is numerical evidence, not proof."
    page.table("as-printed", caption, table)


def _practicality(
    page: tr.Report, problem: tr.Problem, best: tr.Solution, progress: Progress
) -> None:
    page.heading("The price of practicality")
    costs = {}
    for days in (30, 20, 14, 7, 4, 2, 1, 0):
        progress(f"a decision every {days} days" if days else "a free control")
        grid = tr.PiecewiseConstant(every=days) if days else tr.Free()
        costs[days] = tr.solve(problem, grid=grid, guess=best.policy).cost
    extra = pd.Series({days: 100 * (cost / costs[0] - 1) for days, cost in costs.items()})
    (axes,) = page.panels("practicality", "The flagship, against a control that varies at will.")
    axes.plot(extra.index, extra, "o-")
    titled(axes, "", "extra cost (%)", "days between decisions (0 is free)")
    names = [str(days or "free") for days in costs]
    table = pd.DataFrame({"days between decisions": names, "cost": list(costs.values())})
    page.table(
        "practicality",
        "The same in numbers.",
        table.assign(**{"extra (%)": extra.round(4).to_numpy()}),
    )
