"""A posterior as text and as a report."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from ..epidemic.posterior import Posterior
from . import summary as text
from .report import Report


def _table(posterior: Posterior) -> pd.DataFrame:
    frame = posterior.summary()[["median", "lower", "upper", "r_hat", "ess"]]
    frame = frame.map(lambda value: float(f"{value:.5g}")).round({"r_hat": 3, "ess": 0})
    return frame.rename_axis("name").reset_index()


def summary(posterior: Posterior) -> str:
    """See ``Posterior.__str__``."""
    title = f"Posterior of {posterior.name}, with 95 % limits"
    notes = [f"WARNING: {note}" for note in posterior.warnings] or ["The diagnostics are good."]
    return "\n".join([title, "", *text.aligned(text.cells(_table(posterior))), "", *notes])


def record(posterior: Posterior) -> dict[str, Any]:
    """For JSON."""
    from . import fit

    return {
        "status": "unreliable" if posterior.warnings else "converged",
        "posterior": posterior.summary().to_dict("index"),
        "divergences": int(posterior._stats["diverging"].sum()),
        "warnings": posterior.warnings,
        "series": [fit.record(each) for each in posterior._fit],
    }


def report(posterior: Posterior) -> Report:
    """See ``Posterior.report``."""
    from . import fit, style

    page = Report(f"Calibration of {posterior.name}")
    for note in posterior.warnings:
        page.text(note, warning=True)
    priors = [posterior._priors.get(name, ("derived",))[0] for name in posterior._draws]
    page.table("", "Medians and 95 % limits.", _table(posterior).assign(prior=priors))
    page.table("posterior", "", posterior.summary().rename_axis("name").reset_index(), shown=False)

    page.heading("Fit")
    for each in posterior._fit:
        fit.add(page, each)

    page.heading("Posteriors against priors")
    names = list(posterior._draws)[:24]
    caption = "Where a posterior looks like its prior, the counts say little of it."
    for name, axes in zip(names, page.panels("posteriors", caption, len(names)), strict=True):
        values = posterior[name].ravel()
        heights, edges = np.histogram(values, 40, density=True)
        axes.fill_between(
            np.repeat(edges, 2)[1:-1], np.repeat(heights, 2), alpha=0.6, label="posterior"
        )
        if name in posterior._priors:
            (x, density), reach = posterior._priors[name][1], np.ptp(edges)
            near = np.linspace(max(edges[0] - reach, x[0]), min(edges[-1] + reach, x[-1]), 200)
            axes.plot(near, np.interp(near, x, density), "--", color="#D55E00", label="prior")
        axes.set_ylim(0, 1.25 * heights.max())
        style.label(axes, name, "density")
        style.legend(axes)

    page.heading("Diagnostics")
    chains, draws = posterior._stats["diverging"].shape
    page.text(
        f"{chains} chains of {draws:,} draws by NUTS, of which {record(posterior)['divergences']} "
        "diverged. R-hat should be under 1.01, and the effective sample size (ess) 400 or more."
    )
    caption = "Each chain's draws in order. Chains that have converged look alike, with no trend."
    for name, axes in zip(names, page.panels("chains", caption, len(names)), strict=True):
        axes.plot(posterior[name].T, linewidth=0.4, alpha=0.7)
        style.label(axes, "draw", name)
    flat = pd.DataFrame({name: values.ravel() for name, values in posterior._draws.items()})
    # These also mark the table as a fit's, when it is read back as draws.
    places = zip(("chain", "draw"), np.indices((chains, draws)), strict=True)
    flat = flat.assign(**{name: own.ravel() for name, own in places if name not in flat})
    page.table("draws", "", flat, shown=False)
    return page
