"""The No-U-Turn sampler, from nutpie, on a density that brings its own gradient."""

from __future__ import annotations

import importlib
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

from ..model.arrays import Floats
from ..model.errors import ModelError

Log = Callable[[Floats], tuple[float, Floats]]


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


def _axes(density: Log, peak: Floats) -> Floats:
    """Axes in which the density is about round at its peak. Counts fix growth rates far better
    than they fix the parameters behind them, and NUTS crawls along such a ridge."""
    steps = 1e-5 * np.eye(len(peak))
    bend = np.array([density(peak - step)[1] - density(peak + step)[1] for step in steps]) / 2e-5
    strengths, directions = np.linalg.eigh((bend + bend.T) / 2)
    return np.asarray(directions / np.sqrt(np.maximum(strengths, 0.1)))


def sample(
    make: Callable[[], Log],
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

    model = library().from_pyfunc(
        len(peak), turned, lambda *_: record, [np.dtype(float)], [peak.shape], ["z"],
        make_initial_point_fn=start,
    )  # fmt: skip
    sampler = library("nutpie").sample(
        model, draws=draws, tune=tune, chains=chains, cores=threads, seed=seed, save_warmup=False,
        progress_bar=False, blocking=False, target_accept=0.9,
    )  # fmt: skip
    try:
        while True:
            try:
                with warnings.catch_warnings(action="ignore"):
                    trace = sampler.wait(timeout=0.3)
                break
            except TimeoutError:
                if progress:
                    progress(f"{done:,} of {chains * (draws + tune):,} draws, tuning included")
    except BaseException:
        sampler.cancel()
        raise
    notes = {"diverging": "diverging", "energy": "energy", "lp": "logp", "n_steps": "n_steps"}
    stats = {name: np.asarray(trace.sample_stats[key]) for name, key in notes.items()}
    return np.asarray(trace.posterior["z"]), stats
