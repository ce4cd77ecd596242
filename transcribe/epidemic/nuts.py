"""The No-U-Turn sampler, from nutpie, on a density that brings its own gradient."""

from __future__ import annotations

import importlib
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

from ..model.arrays import Floats
from ..model.errors import ModelError
from .density import Density

Log = Callable[[Floats], tuple[float, Floats]]

#: A run in which more than this share of draws diverge is repeated in the unknowns' own axes,
#: since those of the peak do not fit a ridge that curves away from it.
_DIVERGENT = 0.005


def library(name: str = "nutpie.compiled_pyfunc") -> Any:
    """A module that the extra ``bayes`` brings."""
    try:
        with warnings.catch_warnings(action="ignore"):  # ArviZ announces its next version
            return importlib.import_module(name)
    except ImportError as error:
        raise ModelError(
            f"Posteriors need {error.name or name}, which is not installed.",
            'Install the extra "bayes": in the source folder, pip install ".[bayes]".',
        ) from None


def _axes(density: Density, peak: Floats) -> Floats:
    """Axes in which the density is about round at its peak. Counts fix growth rates far better
    than they fix the parameters behind them, and NUTS crawls along such a ridge."""
    strengths, directions = np.linalg.eigh(density.curvature(peak))
    return np.asarray(directions / np.sqrt(np.maximum(strengths, 0.1)))


def sample(
    make: Callable[[], Density],
    peak: Floats,
    seed: int,
    chains: int,
    draws: int,
    tune: int,
    threads: int,
    progress: Callable[[str], None] | None,
) -> tuple[Floats, dict[str, Any]]:
    """Draws (chain, draw, unknown) from starts round the peak, and the sampler's notes."""
    done, axes = 0, _axes(make(), peak)

    def turned() -> Log:
        density = make()

        def log(w: Floats) -> tuple[float, Floats]:
            value, gradient = density(peak + axes @ w)
            return value, gradient @ axes

        return log

    def record(w: Floats) -> dict[str, Floats]:
        nonlocal done
        done += 1
        return {"z": peak + axes @ w}

    def start(number: int) -> Floats:
        density, away = turned(), np.random.default_rng(number).uniform(-3, 3, len(peak))
        # Far enough apart for R-hat to mean something, but not out on a distant plateau.
        while density(away)[0] < density(0 * away)[0] - 5 * len(peak):
            away /= 2
        return away

    def report() -> None:
        if progress:
            progress(f"{done:,} of {chains * (draws + tune):,} draws, tuning included")

    model = library().from_pyfunc(
        len(peak), turned, lambda *_: record, [np.dtype(float)], [peak.shape], ["z"],
        make_initial_point_fn=start,
    )  # fmt: skip
    for _ in range(2):
        sampler = library("nutpie").sample(
            model, draws=draws, tune=tune, chains=chains, cores=threads, seed=seed,
            save_warmup=False, progress_bar=False, blocking=False, target_accept=0.9,
        )  # fmt: skip
        trace = _finished(sampler, report)
        if np.mean(np.asarray(trace.sample_stats["diverging"])) <= _DIVERGENT:
            break
        done, axes = 0, np.eye(len(peak))
    notes = {"diverging": "diverging", "energy": "energy", "lp": "logp", "n_steps": "n_steps"}
    stats = {name: np.asarray(trace.sample_stats[key]) for name, key in notes.items()}
    return np.asarray(trace.posterior["z"]), stats


def _finished(sampler: Any, report: Callable[[], None]) -> Any:
    """The trace of a running sampler, which an interruption cancels."""
    try:
        while True:
            try:
                with warnings.catch_warnings(action="ignore"):
                    return sampler.wait(timeout=0.3)
            except TimeoutError:
                report()
    except BaseException:
        sampler.cancel()
        raise
