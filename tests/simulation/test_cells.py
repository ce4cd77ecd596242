"""The cells of a simulation, against closed forms."""

import numpy as np
import pytest

import transcribe as tr
from transcribe.simulation.cells import Cells


@pytest.mark.parametrize("stiffness", [0, 1e6])
def test_cells_that_are_halved_follow_the_states_as_closely_as_any(stiffness, monkeypatch):
    real, counts = Cells.run, []

    def run(*arguments):
        parts, error = real(*arguments)
        counts.append(0 if parts is None else len(parts))
        return parts, error

    monkeypatch.setattr(Cells, "run", run)
    p = tr.Problem(40)
    x, y = p.state("x", initial=1e-6), p.state("y", initial=1e-6)
    p.dynamics(x=x * (1 - x), y=x * (1 - x) + stiffness * (x - y))
    times, found = np.linspace(0, 40, 4001), tr.simulate(p)
    assert 2 in counts
    for name in "xy":
        assert found[name](times) == pytest.approx(1 / (1 + 999_999 * np.exp(-times)), rel=2e-9)
