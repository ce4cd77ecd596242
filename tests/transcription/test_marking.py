"""How many parts each interval of a mesh is cut into."""

import numpy as np
import pytest

from transcribe.transcription.marking import parts


@pytest.mark.parametrize("seed", range(5))
def test_the_target_is_met_with_at_least_the_parts_asked_for(seed):
    errors = np.random.default_rng(seed).lognormal(0, 3, 32)
    target = errors.sum() / 2
    fewest, more = (parts(errors, 4, target, 6, added) for added in (0, 8))
    assert (errors / fewest**4).sum() <= target
    assert fewest.sum() < 32 + 8 <= more.sum() < 32 + 12
    assert (more >= fewest).all()


def test_what_has_no_error_is_not_cut():
    assert parts(np.array([0, 1.0, 0]), 4, 0.1, 6, 8).tolist() == [1, 6, 1]
