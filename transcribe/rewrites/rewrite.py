"""The one shape of a transformation, as in CVXPY's reductions."""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import Generic, TypeVar

Problem = TypeVar("Problem")
Answer = TypeVar("Answer")


class Rewrite(ABC, Generic[Problem, Answer]):
    """A problem and a plainer one: cases and their trajectories, or programmes and their points."""

    def __init__(self, original: Problem, rewritten: Problem) -> None:
        self.original, self.rewritten = original, rewritten

    @property
    def applies(self) -> bool:
        """Whether there was anything to rewrite. If not, ``rewritten`` is the original."""
        return self.rewritten is not self.original

    @abstractmethod
    def forward(self, start: Answer) -> Answer:
        """A start for the original problem, as one for the rewritten."""

    @abstractmethod
    def back(self, answer: Answer) -> Answer:
        """An answer to the rewritten problem, as one to the original."""
