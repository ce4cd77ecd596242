"""Differential evolution as the user asks for it, among the other methods."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

from ..model.errors import ModelError, count, reject_options, unknown
from ..model.grids import MOST_PIECES
from ..transcription.methods import Collocation, Method, Shooting


@dataclass(frozen=True, init=False)
class Evolution:
    """Differential evolution: a global search among step policies, by simulation alone.

    Args:
        strategy: ``"adaptive"`` is L-SHADE, whose population shrinks as it goes. ``"paper"`` is
            the lockdown paper's rand/1/bin: F = 1 with dither, Cr = 0.3, four candidates per
            unknown, 5000 generations.
        seed: The same seed gives the same result, on any number of threads.
        population: The number of candidates at the start. By default it is chosen.
        generations: The most generations to run. By default it is chosen.
        polish: Whether IPOPT goes on from the result, which is then kept as ``solution.raw``.
        pieces: The number of equal pieces on which a free control is searched.
        steps: The least number of RK4 steps in a simulation. By default it is chosen.
        threads: By default, one for each core.
    """

    strategy: str
    seed: int
    population: int | None
    generations: int | None
    polish: bool
    pieces: int
    steps: int | None
    threads: int | None

    def __init__(
        self,
        strategy: str = "adaptive",
        *,
        seed: int = 0,
        population: int | None = None,
        generations: int | None = None,
        polish: bool = False,
        pieces: int = 20,
        steps: int | None = None,
        threads: int | None = None,
        **options: Any,
    ) -> None:
        reject_options(options, self.__dataclass_fields__)
        if strategy not in ("adaptive", "paper"):
            raise unknown("strategy", strategy, ("adaptive", "paper"))
        if not isinstance(polish, bool):
            raise ModelError(f"polish must be True or False, not {polish!r}.")
        for name, value, least, most in (
            ("population", population, 4, 100_000),
            ("generations", generations, 1, 10**9),
            ("steps", steps, 1, MOST_PIECES),
            ("threads", threads, 1, 1024),
        ):
            given = None if value is None else count(name, value, least=least, most=most)
            self.__dict__[name] = given
        self.__dict__.update(strategy=strategy, seed=count("seed", seed, least=0, most=2**53))
        self.__dict__.update(polish=polish, pieces=count("pieces", pieces, most=MOST_PIECES))

    def __str__(self) -> str:
        return f"differential evolution ({self.strategy}, seed {self.seed})"

    def budget(self, unknowns: int) -> tuple[int, int]:
        """The first population and the number of generations, for a problem of some size."""
        if self.strategy == "paper":
            return self.population or max(4 * unknowns, 8), self.generations or 5000
        population = self.population or min(max(16 * unknowns, 60), 720)
        return population, self.generations or min(600 + 40 * unknowns, 7000)


def as_method(method: Any) -> Method | Evolution | None:
    """The user's ``method=``, checked."""
    named = {"shooting": Shooting, "collocation": Collocation, "evolution": Evolution}
    if method is None or isinstance(method, Shooting | Collocation | Evolution):
        return method
    if not isinstance(method, str) or method not in named:
        raise unknown("method", method, named)
    return as_method(named[method]())
