"""Why a problem seems to have no solution."""

from __future__ import annotations

import math
from dataclasses import dataclass

from ..model.notebooks import Summarized
from ..verification.certificate import Certificate, Check


@dataclass(frozen=True, repr=False)
class Diagnosis(Summarized):
    """Numerical evidence, not proof, that constraints conflict. ``print`` it for plain sentences.

    Attributes:
        conflicts: The names of the constraints that stand in each other's way.
        relaxations: How far each of those must be loosened, alone and in its own units, for a
            policy to exist. A constraint is absent if loosening it alone was not found to help.
        closest: The certificate of the policy that breaks the constraints least.
    """

    conflicts: tuple[str, ...]
    relaxations: dict[str, float]
    closest: Certificate
    #: For each relaxation, that constraint's check under the policy that needs it.
    _needs: dict[str, Check]

    def __repr__(self) -> str:
        return f"<Diagnosis: conflict between {', '.join(self.conflicts)}>"

    def __str__(self) -> str:
        names = _listed(self.conflicts)
        together = " together" * (len(self.conflicts) > 1)
        lines = [f"No policy was found that meets {names}{together}."]
        broken = [check for check in self.closest.values() if not check.ok]
        lines += [f"Under the closest policy, {check}." for check in broken]
        for name, check in self._needs.items():
            needed = check.limit + self.relaxations[name] * (1 if check.value > check.limit else -1)
            ratio = needed / check.limit if check.limit else 0
            by, to = check._shown(self.relaxations[name], 5), check._shown(needed, 5)
            how = f"to {to}{f' ({ratio:.5g} times the limit)' * (ratio > 0)}"
            how = "everywhere and on every side" if math.isnan(needed) else how
            lines.append(f"It would be enough to loosen {name} alone by {by}, {how}.")
        if rest := [name for name in self.conflicts if name not in self.relaxations]:
            lines.append(f"Loosening {_listed(rest, 'or')} alone was not found to help.")
        return "\n".join([*lines, "This is numerical evidence from local searches, not proof."])


def _listed(names: tuple[str, ...] | list[str], last: str = "and") -> str:
    return f"{', '.join(names[:-1])} {last} {names[-1]}" if len(names) > 1 else "".join(names)
