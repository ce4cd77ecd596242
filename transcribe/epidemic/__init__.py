"""Epidemic models: compartments and flows, reproduction numbers, and calibration to counts."""

from .calibration import Calibration
from .compartments import Compartments
from .counts import Counts
from .posterior import ConvergenceWarning, Posterior
from .priors import Beta, Exponential, Flat, Gamma, LogNormal, Normal, Prior, Uniform
from .reading import read_counts

__all__ = [
    "Beta",
    "Calibration",
    "Compartments",
    "ConvergenceWarning",
    "Counts",
    "Exponential",
    "Flat",
    "Gamma",
    "LogNormal",
    "Normal",
    "Posterior",
    "Prior",
    "Uniform",
    "read_counts",
]
