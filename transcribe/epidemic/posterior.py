"""Draws from a posterior, their diagnostics, and their file."""

from __future__ import annotations

import tempfile
import warnings
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from ..formats.files import PathLike, replacing
from ..formats.records import dumps, loads
from ..formats.saved import require_version
from ..model.arrays import Floats
from ..model.errors import ModelError, count, missing
from ..model.memory import require
from ..model.notebooks import Summarized
from ..results.versions import versions
from .fitted import Fitted, from_groups, groups, keys
from .nuts import library
from .priors import Prior

if TYPE_CHECKING:
    import pandas as pd

VERSION = 2
_FORMAT = "transcribe posterior"


class ConvergenceWarning(UserWarning):
    """A mode or a posterior cannot be trusted: it has not converged, or it is a poor fit."""


@dataclass(frozen=True, eq=False, repr=False)
class Posterior(Summarized):
    """What the counts say of the unknowns. ``posterior["beta"]`` is an array (chain, draw).

    Attributes:
        name: The problem's name.
        warnings: A sentence for each diagnostic that is poor, of the fit or of the sampler.
        versions: Of the software that made it.
    """

    name: str
    warnings: tuple[str, ...]
    versions: dict[str, str]
    _draws: dict[str, Floats]
    _stats: dict[str, Any]
    _fit: tuple[Fitted, ...]
    #: For each unknown, its prior in words and as a curve.
    _priors: dict[str, tuple[str, Floats]]
    _diagnostics: dict[str, list[float]]  # R-hat and the effective sample size

    @classmethod
    def _of(
        cls, name: str, draws: dict[str, Floats], stats: dict[str, Any], fit: tuple[Fitted, ...],
        priors: dict[str, Prior], error: float, misfits: list[str],
    ) -> Posterior:  # fmt: skip
        az, found = library("arviz"), {}
        with warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"):
            for key, values in draws.items():
                sizes = (
                    az.ess(values, method="bulk"),
                    az.ess(values, method="tail", prob=(0.05, 0.95)),
                )
                found[key] = [float(az.rhat(values)), float(min(sizes))]
        moving, notes = [key for key in draws if key in priors or np.ptp(draws[key])], []
        if poor := [key for key in moving if not found[key][0] < 1.01]:
            notes.append(f"The chains disagree: R-hat is 1.01 or more for {', '.join(poor)}.")
        if poor := [key for key in moving if not found[key][1] >= 400]:
            notes.append(f"There are fewer than 400 effective samples of {', '.join(poor)}.")
        if diverged := int(stats["diverging"].sum()):
            notes.append(f"{diverged} draws diverged, so part of the posterior may be missing.")
        notes = [f"{note} Take more draws, or give tighter priors." for note in notes]
        if error > 0.01:
            notes.append(f"For some draws the simulation is off by {error:.0%}. Narrow the priors.")
        curves = {key: (repr(prior), prior._curve()) for key, prior in priors.items()}
        made = versions() | {"nutpie": library("nutpie").__version__}
        return cls(name, (*misfits, *notes), made, draws, stats, fit, curves, found)

    def __getitem__(self, name: str) -> Floats:
        if name not in self._draws:
            raise missing("quantity", name, self._draws)
        return self._draws[name].copy()

    def __repr__(self) -> str:
        return f"<Posterior of {', '.join(self._draws)}>"

    def __str__(self) -> str:
        from ..reporting.posterior import summary

        return summary(self)

    def summary(self) -> pd.DataFrame:
        """By name: the ``median``, ``lower`` and ``upper`` at 95 %, and the diagnostics."""
        import pandas as pd

        rows = {
            name: [
                *np.quantile(x, [0.5, 0.025, 0.975]),
                x.mean(),
                x.std(),
                *self._diagnostics[name],
            ]
            for name, x in self._draws.items()
        }
        columns = ["median", "lower", "upper", "mean", "sd", "r_hat", "ess"]
        return pd.DataFrame(list(rows.values()), index=list(rows), columns=columns)

    def draws(self, number: int = 20, seed: int = 0) -> pd.DataFrame:
        """Some draws of the fitted parameters and initial values, for ``ensemble`` or ``score``."""
        import pandas as pd

        own = {name for each in self._fit for name in each.unknowns}
        flat = {name: self._draws[name].ravel() for name in self._priors if name not in own}
        total = self._stats["diverging"].size
        order = np.random.default_rng(seed).permutation(total)[
            : count("number", number, most=total)
        ]
        return pd.DataFrame({name: values[order] for name, values in flat.items()})

    def _groups(self) -> dict[str, Any]:
        xr, both, names = library("xarray"), ("chain", "draw"), self._keys()
        shape = self._stats["diverging"].shape
        axes = {name: np.arange(n) for name, n in zip(both, shape, strict=True)}
        return {
            "posterior": xr.Dataset({names[k]: (both, v) for k, v in self._draws.items()}, axes),
            "sample_stats": xr.Dataset({k: (both, v) for k, v in self._stats.items()}, axes),
            **groups(self._fit, axes),
        }

    def _keys(self) -> dict[str, str]:
        return keys(self._draws, "quantity")

    def to_arviz(self) -> Any:
        """The draws, the sampler's notes, the counts and their predictions, as ArviZ data."""
        az, groups = library("arviz"), self._groups()
        if az.__version__.startswith("0."):
            return az.InferenceData(**groups)
        return library("xarray").DataTree.from_dict(groups)

    def save(self, path: PathLike) -> None:
        """Write a NetCDF file, which both ``load`` and ``arviz.from_netcdf`` open."""
        tree = library("xarray").DataTree.from_dict(self._groups())
        record = {"format": _FORMAT, "version": VERSION, "name": self.name, "keys": self._keys()}
        record["series"] = [each.record() for each in self._fit]
        record |= {"warnings": self.warnings, "versions": self.versions}
        record["priors"] = {k: (text, curve.tolist()) for k, (text, curve) in self._priors.items()}
        tree.attrs["transcribe"] = dumps(record | {"diagnostics": self._diagnostics}, float)
        predicted = tree["posterior_predictive"].data_vars
        with tempfile.TemporaryDirectory() as folder, replacing(path) as file:
            packed = {"/posterior_predictive": {k: {"zlib": True} for k in predicted}}
            tree.to_netcdf(
                whole := Path(folder, "posterior.nc"), engine="h5netcdf", encoding=packed
            )
            file.write(whole.read_bytes())

    def report(self, path: PathLike) -> None:
        """Write one HTML file with the fit, the posteriors and the diagnostics."""
        from ..reporting.posterior import report

        report(self).write(path)


def read(path: Path) -> Posterior:
    """The posterior in a file."""
    xr = library("xarray")
    try:
        with xr.open_datatree(path, engine="h5netcdf") as tree:
            record = loads(tree.attrs.get("transcribe", "null"))
            require_version(path, record, _FORMAT, VERSION)
            require(sum(group.dataset.nbytes for group in tree.subtree), str(path))
            return Posterior(
                record["name"],
                tuple(record["warnings"]),
                record["versions"],
                {name: tree["posterior"][key].values for name, key in record["keys"].items()},
                {name: each.values for name, each in tree["sample_stats"].data_vars.items()},
                from_groups(tree, record),
                {name: (text, np.array(curve)) for name, (text, curve) in record["priors"].items()},
                record["diagnostics"],
            )
    except ModelError:
        raise
    except (LookupError, OSError, RuntimeError, TypeError, ValueError) as error:
        raise ModelError(
            f"{path} is cut off, damaged, or not a saved posterior: {error}."
        ) from None
