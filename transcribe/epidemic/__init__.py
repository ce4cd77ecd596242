"""Epidemic models: compartments and flows, reproduction numbers, and calibration to counts."""

from .calibration import Calibration
from .compartments import Compartments
from .counts import Counts, read_counts
from .posterior import ConvergenceWarning, Posterior
from .priors import Beta, Exponential, Flat, Gamma, LogNormal, Normal, Prior, Uniform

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
