"""200 vaccination cases against the plain Opti script, and memory over 1000 solves.

Run it with OPENBLAS_NUM_THREADS=1, so that one worker means one core.
"""

import gc
from pathlib import Path

import numpy as np
from common import fresh, machine, timed, verdict

import transcribe as tr
from transcribe.problems import vaccination


def resident():
    """Pages of memory in use now."""
    gc.collect()
    return int(Path("/proc/self/statm").read_text().split()[1])


if __name__ == "__main__":
    print(machine())
    rng, options = np.random.default_rng(0), {"grid": tr.PiecewiseConstant(every=1)}
    cases = [
        {"epsilon_V": e, "coverage": c} for e, c in rng.uniform([0.7, 0.4], [0.95, 0.6], (200, 2))
    ]
    plain = np.median(
        [fresh("runners.py", "opti", "vaccination, daily", 1)["seconds"] for _ in range(5)]
    )
    results, one = timed(lambda: tr.sweep(vaccination(), cases, workers=1, **options))
    again, two = timed(lambda: tr.sweep(vaccination(), cases, workers=2, **options))
    assert (results["status"] == "optimal").all()
    assert np.allclose(results["cost"], again["cost"], rtol=1e-6, atol=0)
    print(
        f"a case: Opti {plain:.2f} s, transcribe {one / 200:.3f} s; two workers {two:.1f} s in all"
    )
    verdict("Opti over transcribe, per case", plain / (one / 200), 8)
    verdict("one worker over two, start-up included", one / two, 1.7)
    kept, coarse = vaccination("scn1"), tr.PiecewiseConstant(every=30)
    for what, build in (
        ("one problem", lambda: kept),
        ("fresh problems", lambda: vaccination("scn1")),
    ):
        pages = []
        for i in range(1000):
            tr.solve(build(), grid=coarse, values={"epsilon_V": 0.5 + i / 3000})
            pages += [resident()] if i in (299, 999) else []
        verdict(
            f"memory after 1000 solves over after 300, {what}", pages[1] / pages[0], 1.05, False
        )
