"""The study of Acuña-Zegarra et al.: four sets of scenarios, and the reproduction number."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import pandas as pd
from scipy.optimize import brentq

import transcribe as tr
from transcribe.epidemic import Compartments

from .. import vaccination
from .parts import CAUTION, PER, Claim, Progress, claims, contours, draw, key, surface, titled

#: Each set's title, the paper's figures of it, and its scenarios with their captions.
_SETS = {
    "SCN-1": ("a campaign of half a year", "8 and 9", {"scn1": "coverage 20 %"}),
    "SCN-2": (
        "vaccine efficacy",
        "10 and 11",
        {f"scn2-eff{k}": f"efficacy {k} %" for k in (50, 70, 90)},
    ),
    "SCN-3": (
        "immunity from the vaccine",
        "12 and 13",
        {f"scn3-vax{k}": f"vaccine lasts {k} days" for k in (180, 365, 730)},
    ),
    "SCN-4": (
        "natural immunity",
        "14 and 15",
        {f"scn4-nat{k}": f"immunity lasts {k} days" for k in (90, 180, 365)},
    ),
}
_BEST, _EVEN, _BASE, _NONE = (
    "optimum",
    "constant rate, same doses",
    "constant rate",
    "no vaccination",
)


class _Run:
    """One scenario under four policies."""

    def __init__(self, scenario: str) -> None:
        self.problem = problem = vaccination(scenario)
        best = tr.solve(problem)
        base, goal = best.values["psi_V"], best.values["coverage"]

        def held(u: float) -> tr.Solution:
            return tr.simulate(problem, {"u": u})

        even = brentq(lambda u: held(u)["X"](best.tf) - goal, -base, 2 * base, xtol=1e-12)
        self.policies = {_BEST: best, _EVEN: held(even), _BASE: held(0), _NONE: held(-base)}

    def curves(self, policy: str) -> dict[str, Callable[[Any], Any]]:
        p, own, idle = self.problem, self.policies[policy], self.policies[_NONE]
        burden = p["a_D"] * p["D"] + p["a_S"] * p["Y"]
        doses = (p["psi_V"] + p["u"]) * (p["S"] + p["E"] + p["I_A"] + p["R"])
        return {
            "DALYs per 100 000": own[PER * (burden - p.initial(burden))],
            "coverage (doses per 100 people)": own[100 * p["X"]],
            "doses a day per 100 000": own[PER * doses],
            "symptomatic per 100 000": own[PER * p["I_S"]],
            "lives saved per 100 000": lambda t: PER * (idle["D"](t) - own["D"](t)),
        }

    def deaths(self, policy: str) -> float:
        return float(PER * self.policies[policy]["D"](self.policies[policy].tf))


def study(progress: Progress) -> tuple[tr.Report, pd.DataFrame]:
    """Solve every scenario, and compare with what the paper prints."""
    runs = {}
    for scenario in (name for *_, names in _SETS.values() for name in names):
        progress(scenario)
        runs[scenario] = _Run(scenario)
    model, page = Compartments(vaccination()), tr.Report("COVID-19 vaccination policies")
    page.text(
        "After Acuña-Zegarra, Díaz-Infante, Baca-Carrasco and Olmos-Liceaga, Mathematical "
        f"Biosciences 337 (2021). {CAUTION} Every optimum is certified on the true dynamics."
    )
    page.heading("Printed against computed")
    table = claims(_claims(model, runs))
    page.table("claims", "Deaths include the 190 per 100 000 before the start.", table)
    page.heading("Model")
    page.figure("model", "X counts doses, and Y symptomatic cases.", model.diagram())
    progress("the reproduction number")
    _thresholds(page, model)
    for name, (title, figures, scenarios) in _SETS.items():
        page.heading(f"{name}: {title}")
        _scenarios(page, name, figures, {caption: runs[k] for k, caption in scenarios.items()})
    return page, table


def _rv(model: Compartments, rate: float, efficacy: float, days: float = 180) -> float:
    return model.Rv({"psi_V": rate, "epsilon_V": efficacy, "omega_V": 1 / days})


def _claims(model: Compartments, runs: dict[str, _Run]) -> Iterator[Claim]:
    yield Claim("R0", "1.79493", r0 := model.R0(), abs(r0 - 1.79493) < 1e-5)
    for days, printed in ((180, 1.38555), (365, 1.13913), (730, 0.86756)):
        value = model.Rv({"omega_V": 1 / days})
        yield Claim(
            f"R_V, vaccine lasts {days} days",
            str(printed),
            value,
            abs(value - printed) < 1e-5,
            "",
            5 + (value > 1),
        )
    value = _rv(model, 0.007, 0.8)
    yield Claim("R_V at efficacy 0.8 and rate 0.007", "below 1", value, value < 1, "", 4)
    for scenario, policy, printed in (
        ("scn4-nat90", _BEST, 845),
        ("scn4-nat365", _BEST, 206),
        ("scn3-vax365", _NONE, 503),
        ("scn3-vax365", _BEST, 211),
    ):
        value = runs[scenario].deaths(policy)  # the paper cuts the decimals off
        yield Claim(
            f"deaths per 100 000, {scenario}, {policy}",
            str(printed),
            value,
            int(value) == printed,
            "",
            4,
        )
    long, short, strong = (runs[k] for k in ("scn4-nat365", "scn4-nat90", "scn2-eff90"))
    value = PER * long.policies[_BEST].cost
    yield Claim("DALYs per 100 000, scn4-nat365", "about 120", value, abs(value - 120) < 2, "", 4)
    value = PER * tr.solve(long.problem, values={"a_D": 7.5}).cost
    reason = "The paper prints 7.5 years lost per death. Its program, and so its figures, use 7.25."
    yield Claim(
        "the same, with the printed a_D = 7.5", "about 120", value, abs(value - 120) < 2, reason, 4
    )
    value = strong.deaths(_NONE) / strong.deaths(_BEST)
    yield Claim("fall in deaths at efficacy 0.9", "about 3 times", value, round(value) == 3, "", 3)
    value, other = (run.policies[_NONE].cost / run.policies[_BEST].cost for run in (strong, long))
    reason = f"A factor near the printed one, {other:.1f}, belongs to scn3-vax730."
    yield Claim("fall in DALYs at efficacy 0.9", "18 times", value, abs(value - 18) < 2, reason, 3)
    value = short.policies[_BEST].cost / long.policies[_BEST].cost
    ill = short.policies[_BEST]["I_S"](365) / long.policies[_BEST]["I_S"](365)
    reason = (
        f"That is the ratio of DALYs. The ratio of final prevalence, {ill:.0f}, falls short too."
    )
    yield Claim(
        "gain, natural immunity of 365 days against 90",
        "100 times or more",
        value,
        value >= 100,
        reason,
        3,
    )
    value = strong.policies[_BASE]["X"](365)
    reason = "The constant rate gives repeat doses too, so it uses more than the optimum does."
    yield Claim(
        "coverage of the constant rate, scn2-eff90",
        "0.5",
        value,
        abs(value - 0.5) < 0.01,
        reason,
        4,
    )


def _thresholds(page: tr.Report, model: Compartments) -> None:
    page.heading("The reproduction number under vaccination")
    least = 1 - 1 / model.R0()

    def critical(efficacy: float, days: float) -> float:
        return float(brentq(lambda rate: _rv(model, rate, efficacy, days) - 1, 0, 10))

    page.text(
        f"The critical efficacy is 1 - 1/R0 = {least:.4f}: below it no rate is enough. For "
        f"a vaccine that lasts 180 days, the critical rate is {critical(0.8, 180):.5f} a day at "
        f"efficacy 0.8, and {critical(0.5, 180):.4f} at efficacy 0.5."
    )
    caption = (
        "The paper's Figures 5 and 4. R_V is below 1 in the shaded region, and above each curve."
    )
    left, right = page.panels("reproduction", caption, 2)
    values = surface(lambda rate, efficacy: _rv(model, rate, efficacy), 0.02)
    contours(left, values, "R_V, for a vaccine that lasts 180 days")
    efficacies = least + (1 - least) * np.linspace(0.1, 1, 30) ** 2
    rates = {f"lasts {k} days": [critical(e, k) for e in efficacies] for k in (180, 365, 730)}
    for dashes, (name, curve) in zip(("-", "--", "-."), rates.items(), strict=True):
        right.semilogy(efficacies, curve, dashes, label=name)
    right.axvspan(0, least, color="0.88", label="no rate is enough")
    right.set_xlim(0, 1)
    right.legend(fontsize=8)
    titled(right, "The critical rate", "rate of vaccination (per day)", "vaccine efficacy")
    page.table("critical-rates", "", pd.DataFrame({"efficacy": efficacies, **rates}), shown=False)


def _scenarios(page: tr.Report, name: str, figures: str, runs: dict[str, _Run]) -> None:
    caption = f"The paper's Figures {figures}. Lives saved are counted against no vaccination."
    axes = page.panels(name, caption, 5 * len(runs), 3)
    rows, series = [], []
    for column, (title, run) in enumerate(runs.items()):
        for i, (policy, solution) in enumerate(run.policies.items()):
            curves, days = run.curves(policy), np.arange(solution.tf + 1)
            for panel, (quantity, curve) in zip(
                axes[column :: len(runs)], curves.items(), strict=True
            ):
                draw(panel, solution, curve, policy, i)
                titled(panel, title, quantity)
            daily = pd.DataFrame({quantity: curve(days) for quantity, curve in curves.items()})
            series.append(
                pd.DataFrame({"scenario": title, "policy": policy, "day": days}).join(daily)
            )
            totals = daily.iloc[-1, [0, 1, 4]].round(2).to_dict()
            rows.append({"scenario": title, "policy": policy, **totals})
    key(axes[0])
    page.table(f"{name}-totals", "By the end of the campaign.", pd.DataFrame(rows))
    page.table(f"{name}-daily", "", pd.concat(series), shown=False)
