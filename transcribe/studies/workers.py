"""Jobs run here, in local processes, or on someone's executor; results come as they finish."""

from __future__ import annotations

import collections
import concurrent.futures as futures
import functools
import os
import pickle
import signal
import threading
import time
from collections.abc import Callable, Generator, Iterator, Sequence
from typing import Any

from ..model.errors import ModelError
from ..model.problem import Problem

#: A function of the problem and of one job's arguments. It must be importable, to reach a worker.
Task = Callable[..., Any]

_IN_FLIGHT = 512
_ONE_THREAD = dict.fromkeys(("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS"), "1")


@functools.lru_cache(maxsize=2)
def _problem(pickled: bytes) -> Any:
    """Kept from one job to the next, so that a worker builds and compiles only once."""
    return pickle.loads(pickled)


def _remote(task: Task, pickled: bytes, job: tuple[Any, ...]) -> Any:
    return task(_problem(pickled), *job)


def _serve(parent: int) -> None:
    """Set up a local worker: leave Ctrl-C to the parent, and do not outlive it."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)

    def watch() -> None:
        while os.getppid() == parent:
            time.sleep(0.5)
        os._exit(1)

    threading.Thread(target=watch, daemon=True).start()


def check(executor: Any) -> None:
    """Raise unless it is None, an executor or a Dask client."""
    if executor is not None and not hasattr(executor, "submit"):
        raise ModelError(f"executor must be an Executor or a Dask Client, not {executor!r}.")


def results(
    task: Task, problem: Problem, jobs: Sequence[tuple[Any, ...]], executor: Any, workers: int
) -> Generator[tuple[int, Any], None, None]:
    """Each job's number and its result, or the exception if a worker failed to give one."""
    if executor is None and min(workers, len(jobs)) <= 1:
        yield from ((i, task(problem, *job)) for i, job in enumerate(jobs))
        return
    call = functools.partial(_remote, task, pickle.dumps(problem))
    waiting = collections.deque(range(len(jobs)))
    if executor is not None:
        pool = executor.get_executor(pure=False) if hasattr(executor, "get_executor") else executor
        yield from _gathered(pool, call, jobs, waiting, _IN_FLIGHT)
        return
    suspects: list[int] = []
    while waiting:
        for i, result in _local(call, jobs, waiting, min(workers, len(waiting))):
            if isinstance(result, futures.BrokenExecutor):
                suspects.append(i)
            else:
                yield i, result
    # A worker that dies takes the others' jobs with it, so each of those gets a process alone.
    for i in suspects:
        yield from _local(call, jobs, collections.deque([i]), 1)


def _local(
    call: Task, jobs: Sequence[Any], waiting: collections.deque[int], workers: int
) -> Iterator[tuple[int, Any]]:
    # Unlike multiprocessing, loky does not run the user's script again in each worker.
    import loky

    pool = loky.ProcessPoolExecutor(
        workers, initializer=_serve, initargs=(os.getpid(),), env=_ONE_THREAD
    )
    try:
        yield from _gathered(pool, call, jobs, waiting, 2 * workers, patient=False)
    finally:
        pool.shutdown(kill_workers=True)


def _gathered(
    pool: Any,
    call: Task,
    jobs: Sequence[Any],
    waiting: collections.deque[int],
    most: int,
    patient: bool = True,
) -> Iterator[tuple[int, Any]]:
    """Unless ``patient``, leave the rest waiting once the pool is broken."""
    running: dict[futures.Future[Any], int] = {}
    try:
        while waiting or running:
            try:
                while waiting and len(running) < most:
                    future = pool.submit(call, jobs[waiting[0]])
                    running[future] = waiting.popleft()
            except futures.BrokenExecutor as error:
                if patient:
                    yield waiting.popleft(), error
                elif not running:
                    return
            for future in futures.wait(running, 0.5, futures.FIRST_COMPLETED).done:
                failure = futures.CancelledError() if future.cancelled() else future.exception()
                yield running.pop(future), failure or future.result()
    finally:
        for future in running if patient else ():
            future.cancel()
