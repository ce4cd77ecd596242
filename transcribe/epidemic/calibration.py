"""Fitting a problem's parameters and initial values to counts."""

from __future__ import annotations

import copy
import dataclasses
import warnings
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import casadi as ca
import numpy as np

from ..model.arrays import Floats, column
from ..model.case import Case
from ..model.clock import cores
from ..model.errors import ModelError, count, number, reject_options, unknown
from ..model.formula import Formula
from ..model.freeze import freeze
from ..model.grids import Time
from ..model.memory import require
from ..model.piecewise import Piecewise
from ..model.problem import Problem
from ..simulation.plan import by_name, curve, entries, free_start, on_calendar
from . import ascent, checks, nuts, search, supported
from .density import Density
from .fitted import Fitted
from .lanes import Kernels, spelled
from .observations import Observations, placed, too_early
from .posterior import ConvergenceWarning, Posterior
from .priors import Prior
from .series import DISPERSION, Series, by_series, dispersions, matched, naming, observed_by_name
from .weekday import NAMES, POSITIONS, WEEKDAY

_OPTIONS = ("cumulative", "noise", "dispersion", "first", "backlog", "policy", "derived", "weekday")
#: A dispersion so small that its gamma variable is constant.
_POISSON = 1e-30


def _require_prior(name: str, prior: Any) -> None:
    if not isinstance(prior, Prior):
        raise ModelError(
            f"The prior of {name!r} cannot be {prior!r}.", "Use such as Normal(1, 0.1)."
        )


class Calibration:
    """What is unknown in a problem, and how counts bear on it.

    With several series, ``cumulative``, ``noise``, ``dispersion``, ``first``, ``backlog`` and
    ``weekday`` each take one value for all, or a dict by series.

    Args:
        problem: The model. Its objective, its constraints and its final time play no part.
        priors: By the name of a parameter, or of a state for its initial value. For an element
            of a vector, the name is such as ``"beta[2]"``.
        observed: A running total, such as a counter of cases, in the units of the counts; or
            a dict of several, by the names of their series.
        cumulative: Whether each count is the value of ``observed`` at the end of its period, not
            its rise over that period.
        noise: ``"negative_binomial"``, whose variance is ``mean + dispersion * mean**2``, or
            ``"poisson"``. If periods differ in length, ``dispersion`` is that of the commonest.
        dispersion: The prior of that ``dispersion``; by default ``Exponential(4)``.
        first: The model's time at the end of the first count. By default the counts are on their
            own dates, if the problem has dates too; or else the first period begins at its start.
        backlog: Whether the first count includes all that came before it.
        policy: A ``Policy``, or a dict of numbers and functions of time, for the controls while
            the counts were made. Controls that it leaves out are zero.
        derived: More quantities to report, by name: formulas in the parameters, or functions of a
            dict of parameter values, such as ``Compartments(problem).R0``.
        weekday: Whether to fit a factor for each day of the week too. Their mean is one.
    """

    def __init__(
        self,
        problem: Problem,
        priors: Mapping[str, Prior],
        observed: Any,
        *,
        cumulative: bool | Mapping[str, bool] = False,
        noise: str | Mapping[str, str] = "negative_binomial",
        dispersion: Prior | Mapping[str, Prior] | None = None,
        first: Time | Mapping[str, Time] | None = None,
        backlog: bool | Mapping[str, bool] = False,
        policy: Mapping[str, Any] | None = None,
        derived: Mapping[str, Any] | None = None,
        weekday: bool | Mapping[str, bool] = False,
        **options: Any,
    ) -> None:
        reject_options(options, _OPTIONS)
        self._case = case = Case.of(freeze(problem))
        model = case.model
        self._priors, self._derived = dict(priors), dict(derived or {})
        states = spelled(model, "state", priors)
        self._parameters = spelled(model, "parameter", priors)
        for name in priors:
            if name not in self._parameters + states:
                raise unknown("parameter", name, self._parameters + states)
        if not priors or DISPERSION in priors or self._derived.keys() & {*priors, DISPERSION}:
            raise ModelError(f"Give at least one prior, and use no name twice, nor {DISPERSION!r}.")
        for name, prior in priors.items():
            _require_prior(name, prior)
        for name, free in zip(states, free_start(case), strict=True):
            if free and name not in priors:
                raise ModelError(f"The initial value of {name!r} is free.", "Give it a prior.")
        names = list(observed := observed_by_name(observed))
        spreads, firsts = (
            dispersions(noise, dispersion, names),
            by_series("first", first, names, None),
        )
        levels = by_series("cumulative", cumulative, names, False)
        backlogs = by_series("backlog", backlog, names, False)
        weekdays = by_series("weekday", weekday, names, False)
        series = []
        for name, given in observed.items():
            with naming(name):
                level, behind = bool(levels[name]), bool(backlogs[name])
                seen = supported.observable(
                    model, problem[given] if isinstance(given, str) else given
                )
                time = self._first(firsts[name], level or behind)
                own = isinstance(first, Mapping) and time is not None
                series.append(
                    Series(name, seen, level, behind, spreads[name], time, own, weekdays[name])
                )
        self._adopt(series)
        supported.formula(model, "The model", column([model.rates, model.start]), None)
        for name, given in self._derived.items():
            if not callable(given):
                self._derived[name] = Formula(
                    model.theta, ca.SX(0, 1), supported.formula(model, name, given, ca.SX(0, 1))
                )
        self._policy = entries(case, on_calendar(case, policy or {}))

    @property
    def series(self) -> tuple[str, ...]:
        """The names of the series; none if ``observed`` is not a dict."""
        return tuple(each.name for each in self._series if each.name)

    def _with(self, *, weekday: bool | Mapping[str, bool]) -> Calibration:
        """A copy with an effect of the weekday. ``True`` is for every series that is no level."""
        chosen = by_series("weekday", weekday, [each.name for each in self._series], None)
        if weekday is True and not all(each.cumulative for each in self._series):
            chosen = {each.name: not each.cumulative for each in self._series}
        other, series = copy.copy(self), []
        for each in self._series:
            with naming(each.name):
                on = each.weekday if chosen[each.name] is None else chosen[each.name]
                series.append(dataclasses.replace(each, weekday=on))
        other._adopt(series)
        return other

    def _adopt(self, series: Sequence[Series]) -> None:
        for each in series:
            own = [each.label(WEEKDAY, day) for day in NAMES + POSITIONS if each.weekday]
            if each.dispersion:
                own.append(each.label(DISPERSION))
                _require_prior(own[-1], each.dispersion)
            for name in own:
                if name in self._priors or name in self._derived:
                    raise ModelError(f"The fit needs the name {name!r}.", "Give yours another.")
        self._series, self._compiled = tuple(series), dict[tuple[Series, ...], Kernels]()

    def _first(self, given: Time | None, level: bool) -> float | None:
        if given is None:
            return None
        horizon = self._case.model.horizon
        first = number("first", horizon.calendar.count("first", given))
        if first < horizon.start or (first == horizon.start and not level):
            raise too_early(first, horizon.calendar)
        return first

    def _kernels(self, data: Sequence[Observations]) -> Kernels:
        series = tuple(each.series for each in data) or self._series
        if series not in self._compiled:
            self._compiled[series] = Kernels.of(self._case, self._priors, series)
        return self._compiled[series]

    def _observations(self, counts: Any) -> tuple[Observations, ...]:
        horizon = self._case.model.horizon
        return placed(matched(self._series, counts), horizon.start, horizon.calendar)

    def _densities(self, data: Sequence[Observations]) -> Callable[[float], Density]:
        case, model = self._case, self._case.model
        span = model.horizon.start, max(each.times[-1] for each in data) + 1
        for i, name in enumerate(self._parameters):
            if name in self._priors and model.timed.branches:
                supported.require_fixed_kinks(case, i, name, span[1])
        parts = [curve(item, self._policy.get(item.name, 0), *span) for item in model.of("control")]
        controls = Piecewise.stack(parts, *span).simplified()
        return partial(Density, self._kernels(data), case, controls, data)

    def _named(self, z: Floats, data: Sequence[Observations] = ()) -> dict[str, Floats]:
        """The unknowns and the derived quantities at some points (point, unknown)."""
        case, kernels = self._case, self._kernels(data)
        found = kernels.values(z.T, np.empty(0))
        named = dict(zip(kernels.priors, found[: kernels.marched], strict=False))
        fitted = {name: named[name] for name in self._priors}
        labelled = zip(self._parameters, case.theta, strict=True)
        thetas = np.array([fitted.get(k, np.full(len(z), v)) for k, v in labelled]).reshape(
            -1, len(z)
        )
        for name, given in self._derived.items():
            if isinstance(given, Formula):
                named[name] = given(thetas, np.empty(0))[0]
            else:
                named[name] = np.array(
                    [given(by_name(case, "parameter", each)) for each in thetas.T], float
                )
        weeks = found[kernels.marched :].reshape(-1, len(NAMES), len(z))
        factors = (weeks / weeks.mean(axis=1, keepdims=True)).reshape(-1, len(z))
        names = [name for each in data for name in each.factors()]
        return named | dict(zip(names, factors, strict=True))

    def mode(self, counts: Any) -> dict[str, float]:
        """The most probable values: the peak of the posterior density in the user's own units.

        It needs no nutpie. A ``ConvergenceWarning`` says if the point is not confirmed as a peak,
        if it does not describe the counts, or if a prior holds it back. See ``sample``.
        """
        data = self._observations(counts)
        density, z = search.peak(self._densities(data), weight=0)
        for text in (*_doubts(data), *checks.doubts(density, z), *checks.misfits(density, z)):
            warnings.warn(text, ConvergenceWarning, stacklevel=2)
        return {name: float(values[0]) for name, values in self._named(z[None], data).items()}

    def sample(
        self,
        counts: Any,
        *,
        seed: int = 0,
        chains: int = 4,
        draws: int = 1000,
        tune: int = 600,
        progress: Callable[[str], None] | None = None,
    ) -> Posterior:
        """Draw from the posterior by NUTS. A ``ConvergenceWarning`` says if it cannot be trusted.

        That is so if the chains have not converged, if the fit does not describe the counts, or if
        a prior holds it back. The result keeps the same sentences in ``warnings``.

        Args:
            counts: ``Counts``, such as ``read_counts`` gives, or a list with one for each day.
                For named series, a dict of those, or a DataFrame with a column for each. A series
                that is None in the dict is left out of the fit.
            seed: The same seed gives the same draws.
            chains: The number of independent chains.
            draws: The draws that each chain keeps.
            tune: The draws that it spends on tuning first.
            progress: Called with a line of text as they go.
        """
        seed, chains = (
            count("seed", seed, least=0, most=2**53),
            count("chains", chains, least=2, most=64),
        )
        draws, tune = (
            count(k, v, least=10, most=10**6) for k, v in (("draws", draws), ("tune", tune))
        )
        data = self._observations(counts)
        # Each draw has a mean, a gamma variate and a prediction for each count, as doubles.
        size = sum(len(each.times) for each in data)
        require(3 * 8 * chains * draws * size, f"Keeping {chains * draws:,} draws")
        nuts.library()
        make = self._densities(data)
        density, peak = search.peak(make, weight=1)
        # A short march leaves most of the time to Python, where threads would only contend.
        threads = min(chains, cores()) if density.march_record.rows.size > 50_000 else 1
        z, stats = nuts.sample(
            partial(make, density.step_rate), peak, seed, chains, draws, tune, threads, progress
        )
        flat, rng = z.reshape(-1, len(peak)), np.random.default_rng(seed)
        named = self._named(flat, data)
        means, spread = np.array([density.expected(each) for each in flat]).transpose(1, 0, 2)
        spread = np.maximum(spread, _POISSON)
        predicted = rng.poisson(np.minimum(rng.gamma(1 / spread, means * spread), 1e15))
        fine, some = make(2 * density.step_rate), flat[:: max(len(flat) // 30, 1)]
        error = max(search.step_error(density, fine, each) for each in some)
        # From the best draw, so that the checks are of the peak that the chains were on.
        mode = ascent.polished_peak(density, flat[stats["lp"].argmax()], weight=0)
        found = Posterior._of(
            self._case.model.name,
            {name: values.reshape(chains, draws) for name, values in named.items()},
            stats,
            Fitted.of(
                data, predicted.reshape(chains, draws, -1), self._case.model.horizon.calendar
            ),
            self._priors | {name: prior for each in data for name, prior in each.priors().items()},
            error,
            [*_doubts(data), *checks.misfits(density, mode)],
        )
        for text in found.warnings:
            warnings.warn(text, ConvergenceWarning, stacklevel=2)
        return found


def _doubts(data: Sequence[Observations]) -> list[str]:
    return [text for each in data for text in each.doubts]
