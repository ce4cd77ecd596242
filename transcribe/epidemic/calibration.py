"""Fitting a problem's parameters and initial values to counts."""

from __future__ import annotations

import dataclasses
import warnings
from collections.abc import Callable, Mapping
from functools import cached_property, partial
from typing import Any

import casadi as ca
import numpy as np

from ..model.arrays import Floats, column
from ..model.case import Case
from ..model.clock import cores
from ..model.errors import ModelError, count, number, reject_options, unknown
from ..model.expression import wrap
from ..model.formula import Formula
from ..model.freeze import freeze
from ..model.grids import Time
from ..model.memory import require
from ..model.model import Model
from ..model.piecewise import Piecewise
from ..model.problem import Problem
from ..model.usage import ids, used
from ..simulation.plan import by_name, curve, entries, free_start, on_calendar
from . import ascent, checks, nuts, search
from .counts import Counts
from .density import DISPERSION, Density, Kernels, Observations, spelled
from .posterior import ConvergenceWarning, Posterior
from .priors import Exponential, Prior

_NOISES = ("negative_binomial", "poisson")


def _require_ordinary(model: Model, observed: ca.SX) -> None:
    """Raise unless the counts follow from an ordinary differential equation, as RK4 needs."""
    present = used(column([model.rates, observed]))
    past = column([model.delays.symbols, *(item.symbol.sx for item in model.expansion.signals)])
    # A delayed formula of time alone holds no symbol of the past, and needs none.
    if not present.isdisjoint(ids(past)):
        raise ModelError(
            "A calibration does not support fixed delays.",
            "Use Erlang stages in their place, as in m.stay(E, I, 5, stages=4). For a delayed "
            "control, fit a model without the delay, and shift policy= by it.",
        )
    if not present.isdisjoint(ids(model.algebra.symbols)):
        raise ModelError(
            "A calibration does not support an algebraic unknown whose equation is not linear in "
            "it alone.",
            "Write the unknown out as a formula of the states.",
        )
    if model.jumps:
        raise ModelError(
            "A calibration does not support jumps of the states.",
            "If the jump comes after the counts, state it after making the Calibration. "
            "Otherwise use a flow that lasts a short while.",
            model.jumps[0].origin,
        )


class Calibration:
    """What is unknown in a problem, and how counts bear on it.

    Args:
        problem: The model. Its objective, its constraints and its final time play no part.
        priors: By the name of a parameter, or of a state for its initial value. For an element
            of a vector, the name is such as ``"beta[2]"``.
        observed: A running total, such as a counter of cases, in the units of the counts.
        cumulative: Whether each count is the value of ``observed``, not its rise in one day.
        noise: ``"negative_binomial"``, whose variance is ``mean + dispersion * mean**2``, or
            ``"poisson"``.
        dispersion: The prior of that ``dispersion``; by default ``Exponential(4)``.
        first: The model's time at the first count; by default one day after its start. If the
            problem and the counts both have dates, the default is the end of each count's day.
        backlog: Whether the first daily count includes all that came before it.
        policy: A ``Policy``, or a dict of numbers and functions of time, for the controls while
            the counts were made. Controls that it leaves out are zero.
        derived: More quantities to report, by name: formulas in the parameters, or functions of a
            dict of parameter values, such as ``Compartments(problem).R0``.
    """

    def __init__(
        self,
        problem: Problem,
        priors: Mapping[str, Prior],
        observed: Any,
        *,
        cumulative: bool = False,
        noise: str = "negative_binomial",
        dispersion: Prior | None = None,
        first: Time | None = None,
        backlog: bool = False,
        policy: Mapping[str, Any] | None = None,
        derived: Mapping[str, Any] | None = None,
        **options: Any,
    ) -> None:
        known = ("cumulative", "noise", "dispersion", "first", "backlog", "policy", "derived")
        reject_options(options, known)
        self._case = case = Case.of(freeze(problem))
        model = case.model
        if noise not in _NOISES:
            raise unknown("noise", noise, _NOISES)
        if noise == "poisson" and dispersion is not None:
            raise ModelError("Poisson noise has no dispersion.")
        self._priors, self._derived = dict(priors), dict(derived or {})
        states = spelled(model, "state", priors)
        self._parameters = spelled(model, "parameter", priors)
        self._fitted, names = list(priors), self._parameters + states
        for name in self._fitted:
            if name not in names:
                raise unknown("parameter", name, names)
        if not priors or DISPERSION in priors or self._derived.keys() & {*priors, DISPERSION}:
            raise ModelError(f"Give at least one prior, and use no name twice, nor {DISPERSION!r}.")
        self._priors |= {} if noise == "poisson" else {DISPERSION: dispersion or Exponential(4)}
        for name, prior in self._priors.items():
            if not isinstance(prior, Prior):
                raise ModelError(
                    f"The prior of {name!r} cannot be {prior!r}.", "Use such as Normal(1, 0.1)."
                )
        for name, free in zip(states, free_start(case), strict=True):
            if free and name not in priors:
                raise ModelError(f"The initial value of {name!r} is free.", "Give it a prior.")
        seen = wrap(problem[observed] if isinstance(observed, str) else observed).sx
        seen = ca.substitute(seen, model.expansion.symbols, model.expansion.formulas)
        _require_ordinary(model, seen)
        self._observed = self._formula("observed", seen, model.point)
        self._formula("The model", column([model.rates, model.start]), None)
        for name, given in self._derived.items():
            if not callable(given):
                self._derived[name] = Formula(
                    model.theta, ca.SX(0, 1), self._formula(name, given, ca.SX(0, 1))
                )
        first = model.horizon.calendar.count("first", first)
        self._first = None if first is None else number("first", first)
        self._cumulative, self._backlog = bool(cumulative), bool(backlog)
        self._policy = entries(case, on_calendar(case, policy or {}))
        if self._first is not None:
            self._require_started(self._first)

    def _require_started(self, time: float) -> None:
        horizon = self._case.model.horizon
        if time < horizon.start + (not (self._cumulative or self._backlog)):
            raise ModelError(
                f"A count at t = {horizon.calendar.shown(time)} would begin before the model does.",
                "Start the model earlier, or leave out the first counts.",
            )

    def _formula(self, what: str, given: Any, inputs: ca.SX | None) -> ca.SX:
        """One formula in the parameters and some inputs; or, without those, any with no statics."""
        model, formula = self._case.model, wrap(given).sx
        allowed = column([model.point if inputs is None else inputs, model.theta]).nonzeros()
        keys = {s.element_hash() for s in allowed} - {s.element_hash() for s in model.v.nonzeros()}
        for symbol in ca.symvar(formula):
            if symbol.element_hash() not in keys:
                raise ModelError(
                    f"{what} cannot use {symbol} in a calibration.", "Make it a parameter."
                )
        if inputs is not None and formula.numel() != 1:
            raise ModelError(f"{what} has {formula.numel()} elements.", "Sum it to one number.")
        return formula

    @cached_property
    def _kernels(self) -> Kernels:
        return Kernels.of(self._case, self._priors, self._observed)

    def _observations(self, counts: Any) -> Observations:
        counts = counts if isinstance(counts, Counts) else Counts(counts)
        kept = np.flatnonzero(~np.isnan(counts.values))
        horizon, first = self._case.model.horizon, self._first
        if first is None:
            first = horizon.start + horizon.calendar.offset(counts._calendar) + 1
        values, times = counts.values[kept], first + counts.days[kept]
        self._require_started(times[0])
        for i in np.flatnonzero(np.diff(times) < 1 - 1e-9)[: not self._cumulative].tolist():
            raise counts._error(kept[i + 1], "daily counts must be at least a day apart.")
        level = self._cumulative | (self._backlog & (times == first))
        return Observations(values, times, np.where(level, np.nan, times - 1))

    def _densities(self, data: Observations) -> Callable[[float], Density]:
        case, model = self._case, self._case.model
        span = model.horizon.start, data.times[-1] + 1
        for i, name in enumerate(self._parameters):
            if name in self._priors and model.timed.branches:
                theta = case.theta + 1e-3 * (abs(case.theta) + 1e-3) * (
                    np.arange(len(case.theta)) == i
                )
                if not np.array_equal(
                    dataclasses.replace(case, theta=theta).kinks(span[1]), case.kinks(span[1])
                ):
                    raise ModelError(
                        f"{name!r} moves a jump in time, so the likelihood has no slope in it.",
                        "Make the change gradual, such as with tr.tanh.",
                    )
        parts = [curve(item, self._policy.get(item.name, 0), *span) for item in model.of("control")]
        return partial(
            Density, self._kernels, case, Piecewise.stack(parts, *span).simplified(), data
        )

    def _named(self, z: Floats) -> dict[str, Floats]:
        """The unknowns and the derived quantities at some points (point, unknown)."""
        case, found = self._case, self._kernels.values(z.T, np.empty(0))
        named = dict(zip(self._priors, found, strict=True))
        labelled = zip(self._parameters, case.theta, strict=True)
        thetas = np.array([named.get(k, np.full(len(z), v)) for k, v in labelled]).reshape(
            -1, len(z)
        )
        for name, given in self._derived.items():
            if isinstance(given, Formula):
                named[name] = given(thetas, np.empty(0))[0]
            else:
                named[name] = np.array(
                    [given(by_name(case, "parameter", each)) for each in thetas.T], float
                )
        return named

    def mode(self, counts: Any) -> dict[str, float]:
        """The most probable values: the peak of the posterior density in the user's own units.

        It needs no nutpie. A ``ConvergenceWarning`` says if the point is not confirmed as a peak,
        if it does not describe the counts, or if a prior holds it back. See ``sample``.
        """
        density, z = search.peak(self._densities(self._observations(counts)), weight=0)
        for text in (*checks.doubts(density, z), *checks.misfits(density, z)):
            warnings.warn(text, ConvergenceWarning, stacklevel=2)
        return {name: float(values[0]) for name, values in self._named(z[None]).items()}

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
        require(3 * 8 * chains * draws * len(data.times), f"Keeping {chains * draws:,} draws")
        nuts.library()
        make = self._densities(data)
        density, peak = search.peak(make, weight=1)
        # A short march leaves most of the time to Python, where threads would only contend.
        threads = min(chains, cores()) if density.march_record.rows.size > 50_000 else 1
        z, stats = nuts.sample(
            partial(make, density.step_rate), peak, seed, chains, draws, tune, threads, progress
        )
        flat, rng = z.reshape(-1, len(peak)), np.random.default_rng(seed)
        named = self._named(flat)
        means = np.array([density.expected(each)[0] for each in flat])
        spread = named.get(DISPERSION, np.full(len(flat), 1e-30))[:, None]
        predicted = rng.poisson(np.minimum(rng.gamma(1 / spread, means * spread), 1e15))
        fine, some = make(2 * density.step_rate), flat[:: max(len(flat) // 30, 1)]
        error = max(search.step_error(density, fine, each) for each in some)
        # From the best draw, so that the checks are of the peak that the chains were on.
        mode = ascent.polished_peak(density, flat[stats["lp"].argmax()], weight=0)
        found = Posterior._of(
            self._case.model.name,
            {name: values.reshape(chains, draws) for name, values in named.items()},
            stats,
            (data.times, data.counts, predicted.reshape(chains, draws, -1)),
            self._priors,
            error,
            checks.misfits(density, mode),
        )
        for text in found.warnings:
            warnings.warn(text, ConvergenceWarning, stacklevel=2)
        return found
