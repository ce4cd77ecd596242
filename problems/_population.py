"""Age groups, their contacts and their risks, from smooth formulas. They are not data."""

from __future__ import annotations

from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

import transcribe as tr

#: The age at which the last group ends.
_OLDEST = 80


@dataclass(frozen=True)
class Population:
    """Groups that span equally many years.

    Attributes:
        labels: The ages that each spans.
        share: Of everyone.
        meetings: Between two groups; with each column times its share, the spectral radius is 1.
        symptoms: The share of cases that have them.
        admitted: The share of those that go to hospital.
        years: Of life that a death takes.
    """

    labels: list[str]
    share: NDArray[np.float64]
    meetings: NDArray[np.float64]
    symptoms: NDArray[np.float64]
    admitted: NDArray[np.float64]
    years: NDArray[np.float64]


def population(groups: float) -> Population:
    """That with some number of groups."""
    if groups not in range(2, _OLDEST + 1):
        raise tr.ModelError(f"groups must be a whole number from 2 to {_OLDEST}, not {groups!r}.")
    age = (np.arange(groups) + 0.5) * _OLDEST / groups
    share = 1 / (1 + np.exp((age - 58) / 12))
    share /= share.sum()
    apart, active = abs(age[:, None] - age), 0.5 + np.exp(-(((age - 22) / 25) ** 2))
    # People meet their own age most, then their parents' and children's, and anyone a little.
    affinity = 3 * np.exp(-((apart / 6) ** 2)) + np.exp(-(((apart - 28) / 7) ** 2)) + 0.5
    meetings = affinity * np.outer(active, active)
    meetings /= abs(np.linalg.eigvals(meetings * share)).max()
    edges = [int(i * _OLDEST / groups) for i in range(int(groups) + 1)]
    labels = [f"{a}-{b - 1}" for a, b in pairwise(edges)]
    risks = 0.1 + age / 200, 0.004 * np.exp(age / 22), 86 - 0.95 * age
    return Population(labels, share, meetings, *risks)
