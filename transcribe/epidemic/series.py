"""The series that a calibration observes: their options, and which counts are whose."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import casadi as ca
import numpy as np

from ..model.dates import is_date, is_pandas
from ..model.errors import ModelError, unknown
from .counts import Counts
from .priors import Exponential, Prior

DISPERSION = "dispersion"
NOISES = ("negative_binomial", "poisson")


@dataclass(frozen=True, eq=False)
class Series:
    """How one series of counts bears on the model. See ``Calibration``.

    Attributes:
        name: Empty for the only series, if it was given none.
        dispersion: Its prior; None for Poisson noise.
        own_first: Whether ``first`` was given for this series alone.
    """

    name: str
    observed: ca.SX
    cumulative: bool
    backlog: bool
    dispersion: Prior | None
    first: float | None
    own_first: bool
    weekday: bool

    def __post_init__(self) -> None:
        if not isinstance(self.weekday, bool | np.bool_):
            raise ModelError(f"weekday must be True or False, not {self.weekday!r}.")
        if self.weekday and self.cumulative:
            raise ModelError(
                "An effect of the weekday applies to rises, and these counts are levels.",
                "Give weekday= as a dict of the series that have one." * bool(self.name),
            )

    def label(self, quantity: str, *index: str) -> str:
        """The name of one of its own unknowns, such as ``weekday[cases,Mon]``."""
        parts = [self.name] * bool(self.name) + list(index)
        return f"{quantity}[{','.join(parts)}]" if parts else quantity


def said_of(name: str, text: str) -> str:
    """A message about a series."""
    return f"Series {name!r}: {text}" if name else text


@contextmanager
def naming(name: str) -> Iterator[None]:
    """Say which series an error is about."""
    try:
        yield
    except ModelError as error:
        if not name:
            raise
        raise ModelError(said_of(name, error.what), error.hint, error.origin) from None


def observed_by_name(observed: Any) -> dict[str, Any]:
    """A user's ``observed=``."""
    if not isinstance(observed, Mapping):
        return {"": observed}
    if not observed or not all(isinstance(name, str) and name.strip() for name in observed):
        raise ModelError(
            "observed needs at least one series, and a name in text for each.",
            'Give such as {"cases": C, "deaths": D}.',
        )
    return dict(observed)


def by_series(option: str, given: Any, names: Sequence[str], default: Any) -> dict[str, Any]:
    """An option's value for each series, from one for all or a dict of some."""
    if not isinstance(given, Mapping):
        return dict.fromkeys(names, given)
    if not all(names):
        raise ModelError(
            f"{option} is given by series, but the series have no names.",
            'Give observed as a dict, such as {"cases": C}.',
        )
    for name in given:
        if name not in names:
            raise unknown(f"series in {option}=", name, names)
    return {name: given.get(name, default) for name in names}


def dispersions(noise: Any, dispersion: Any, names: Sequence[str]) -> dict[str, Prior | None]:
    """The prior of each series' dispersion, if it has one."""
    noises = by_series("noise", noise, names, NOISES[0])
    # One prior for all is for all that can take it.
    shared = not isinstance(dispersion, Mapping) and NOISES[0] in noises.values()
    found: dict[str, Prior | None] = {}
    for name, prior in by_series(DISPERSION, dispersion, names, None).items():
        with naming(name):
            if noises[name] not in NOISES:
                raise unknown("noise", noises[name], NOISES)
            if noises[name] == "poisson" and prior is not None and not shared:
                raise ModelError("Poisson noise has no dispersion.")
        found[name] = None if noises[name] == "poisson" else prior or Exponential(4)
    return found


def matched(series: Sequence[Series], given: Any) -> list[tuple[Series, Counts]]:
    """Each series that is to be fitted, with its counts."""
    names = [each.name for each in series]
    if all(names):
        given = _by_name(names, given)
        series = [each for each in series if given[each.name] is not None]
        if not series:
            raise ModelError("There are no counts: every series is None.")
    found = []
    for each in series:
        own = given[each.name] if each.name else given
        with naming(each.name):
            found.append((each, own if isinstance(own, Counts) else Counts(own)))
    return found


def _by_name(names: list[str], given: Any) -> Mapping[str, Any]:
    if is_pandas(given, "DataFrame"):
        given = _columns(names, given)
    elif not isinstance(given, Mapping):
        if len(names) > 1:
            raise ModelError(
                f"This calibration has the series {', '.join(names)}, and needs counts for each.",
                "Give a dict of counts by those names, or a DataFrame with those columns.",
            )
        given = {names[0]: given}
    for name in given:
        if name not in names:
            raise unknown("series", name, names)
    if absent := [name for name in names if name not in given]:
        raise ModelError(
            f"There are no counts for the series {', '.join(absent)}.",
            f"To fit without a series, give None for it in a dict, as in {absent[0]!r}: None.",
        )
    return dict(given)


def _columns(names: list[str], frame: Any) -> dict[str, Any]:
    """Those of a DataFrame that are series."""
    if len(frame) and not is_date(frame.index[0]):
        for heading, cell in frame.iloc[0].items():
            if is_date(cell):
                raise ModelError(
                    f"The dates in the column {heading!r} would be ignored.",
                    f"Make them the index, with set_index({heading!r}).",
                )
    return {name: frame[name] for name in names if name in frame.columns}
