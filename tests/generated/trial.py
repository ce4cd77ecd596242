"""One draw, solved and judged."""

import time
import traceback
from dataclasses import dataclass

import transcribe as tr

from .judge import Verdict, judge


@dataclass(frozen=True)
class Trial:
    """``status`` is the solution's, or "refused" for a ``ModelError``, or "crash" for any other."""

    status: str
    message: str
    seconds: float
    verdict: Verdict
    solution: tr.Solution | None = None


def trial(draw, time_limit):
    started = time.perf_counter()
    try:
        solution = tr.solve(draw.problem, draw.frame.method, strict=False, time_limit=time_limit)
    except tr.ModelError as error:
        return Trial("refused", str(error), time.perf_counter() - started, Verdict((), False))
    except Exception:
        message = traceback.format_exc()
        return Trial("crash", message, time.perf_counter() - started, Verdict((), False))
    seconds = time.perf_counter() - started
    return Trial(solution.status, solution.message, seconds, judge(draw, solution), solution)
