"""Time limits, signals and callbacks, while the engine is in a call that cannot be stopped."""

import os
import signal
import subprocess
import sys
import textwrap
import threading
import time
from functools import partial

import numpy as np
import pytest
from models import mass, sir
from pytest import approx

import transcribe as tr
from transcribe.evolution import repair, run
from transcribe.model import freeze, worker
from transcribe.optimizers.ipopt import Ipopt
from transcribe.search import optimum
from transcribe.search.refinement import Refinement
from transcribe.simulation.cells import Cells

#: Only a guard against a hang.
LONG = 120
posix = pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals")


@pytest.fixture
def stuck(monkeypatch):
    """Makes a function wait, as one long native call would, until the test ends or says so."""
    released, reached = threading.Event(), []

    def release():
        assert reached
        released.set()
        for each in worker.abandoned():
            each.join()

    def stick(owner, name):
        def waiting(*arguments):
            reached.append(name)
            assert released.wait(LONG)
            return original(*arguments)

        original = getattr(owner, name)
        monkeypatch.setattr(owner, name, waiting)
        return release

    yield stick
    release()


def bounded():
    return mass(bounds=(-10, 10))


def test_a_long_factorisation_is_abandoned_and_the_next_solve_is_sound(stuck):
    problem, release = bounded(), stuck(Ipopt, "minimize")
    solution = tr.solve(problem, time_limit=1, strict=False)
    assert (solution.status, len(worker.abandoned())) == ("limit", 1)
    assert solution.cost == approx(tr.simulate(problem, solution).cost)
    release()
    assert tr.solve(problem).cost == approx(6)


@pytest.mark.parametrize(("owner", "name"), [(freeze._Freezer, "model"), (Cells, "run")])
def test_with_no_time_to_build_or_simulate_there_is_still_a_solution(stuck, tmp_path, owner, name):
    stuck(owner, name)
    with pytest.raises(tr.SolveError, match=r"time limit of 0\.5 s.*No policy") as caught:
        tr.solve(bounded(), time_limit=0.5)
    solution = caught.value.solution
    assert (solution.status, solution.certificate.ok, solution.tf) == ("limit", False, 1)
    assert np.isnan(solution.cost)
    solution.save(tmp_path / "s.trs")
    solution.report(tmp_path / "s.html")
    assert str(tr.load(tmp_path / "s.trs")) == str(solution)
    assert list(solution.to_frame()) == ["t"]


def test_an_abandoned_build_does_not_outlast_a_change_to_the_problem(stuck, monkeypatch):
    problem, release = bounded(), stuck(freeze, "_fitting")
    assert tr.solve(problem, time_limit=0.5, strict=False).status == "limit"
    problem.variable("extra", bounds=(1, 1))
    release()
    assert "extra" in tr.solve(problem).variables


def test_a_certified_policy_is_returned_with_its_gap(stuck):
    problem = bounded()
    tr.solve(problem)  # so that no time goes on building
    stuck(optimum, "examine")
    solution = tr.solve(problem, time_limit=2)
    assert (solution.status, solution.certificate.ok) == ("feasible", True)
    assert "time limit of 2 s" in solution.message
    assert "estimated gap" in solution.message
    assert solution.cost == approx(6, rel=1e-6)
    assert 0 <= solution.stats.gap < 1e-6


def test_a_policy_whose_breaks_are_still_off_its_grid_is_not_returned_as_feasible(stuck):
    """The first mesh lets every break stretch with a free final time."""
    problem = tr.Problem(tr.FreeTime(1, 20))
    x = problem.state("x", initial=0)
    u = problem.control("u", bounds=(0, 1), grid=tr.PiecewiseConstant(every=1))
    problem.dynamics(x=u)
    problem.subject_to(problem.final(x) >= 3.7)
    problem.minimize(problem.tf)
    assert tr.solve(problem).policy.breaks == approx([0, 1, 2, 3, 3.7])
    stuck(Refinement, "mark")
    assert tr.solve(problem, time_limit=2, strict=False).status == "limit"


ENDLESS = {"strategy": "paper", "population": 20, "generations": 10**8}


@pytest.mark.parametrize("polish", [False, True])
@pytest.mark.parametrize(("cap", "status"), [(1, "feasible"), (1e-3, "limit")])
@pytest.mark.slow
def test_evolution_with_no_time_for_its_winner_returns_an_earlier_one(stuck, cap, status, polish):
    problem = sir(cap=cap)
    tr.solve(problem, tr.Evolution(generations=1), strict=False)  # no time goes on building
    stuck(run._Run, "repaired")
    solution = tr.solve(problem, tr.Evolution(**ENDLESS, polish=polish), time_limit=2, strict=False)
    assert (solution.status, solution.raw) == (status, None)
    assert "time limit of 2 s" in solution.message
    assert solution.cost == approx(tr.simulate(problem, solution).cost)
    assert solution.stats.seconds >= 2


def endless_repair(monkeypatch, begin):
    """The winner breaks its limit, and its first repair goes on for as long as it may."""

    def step(population, point, *_):
        begin()
        for _ in range(20 * LONG):
            population.secants(point)
            time.sleep(0.05)

    monkeypatch.setattr(repair, "_step", step)
    problem, method = sir(most=0.25, cap=0.05), tr.Evolution(population=20, generations=2)
    return partial(tr.solve, problem, method, strict=False)


@pytest.mark.slow
def test_the_repair_of_a_winner_stops_at_the_time_limit(monkeypatch):
    solution = endless_repair(monkeypatch, lambda: None)(time_limit=3)
    assert (solution.status, worker.abandoned()) == ("limit", [])
    assert "beds is broken" in solution.message
    assert "stopped by the time limit at generation 2" in solution.message


def ctrl_c():
    os.kill(os.getpid(), signal.SIGINT)


def interrupted(solve):
    """The solution that a solve leaves at Ctrl-C."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt) as caught:
            solve()
    finally:
        signal.signal(signal.SIGINT, before)
    assert isinstance(caught.value, tr.Interrupted)
    return caught.value.solution


@posix
def test_the_repair_of_a_winner_stops_at_ctrl_c(monkeypatch):
    solution = interrupted(endless_repair(monkeypatch, ctrl_c))
    assert "stopped by Ctrl-C at generation 2" in solution.message


@posix
def test_ctrl_c_while_the_winner_is_simulated_keeps_it(monkeypatch):
    def winner(population, clock):
        monkeypatch.setattr(run, "winner", repair.winner)
        ctrl_c()
        for _ in range(20 * LONG):
            clock.check()
            time.sleep(0.05)

    monkeypatch.setattr(run, "winner", winner)
    method = tr.Evolution(population=20, generations=2)
    assert interrupted(partial(tr.solve, sir(cap=1), method)).certificate.ok


def test_an_earlier_winner_is_not_called_the_best_of_later_candidates(monkeypatch):
    """The first winner is certified, and each later one does nothing about the beds."""
    counts = []

    def winner(population, clock):
        counts.append(population.evaluations)
        point = np.full(population.points.shape[1], float(len(counts) == 1))
        return repair._simulated(population, point, clock)

    monkeypatch.setattr(run, "_KEEP_EVERY", 0)
    monkeypatch.setattr(run, "winner", winner)
    monkeypatch.setattr(repair, "_STEPS", 0)
    solution = tr.solve(sir(cap=0.1), tr.Evolution(population=20, generations=3))
    assert solution.certificate.ok
    assert solution.stats.evaluations == counts[-1] > counts[0]
    assert f"The best of {counts[0]} candidates" in solution.message


def test_progress_runs_in_the_calling_thread_and_may_raise_or_solve():
    threads, costs = set(), []

    def progress(_):
        threads.add(threading.current_thread())
        costs.append(tr.solve(mass()).cost)
        raise LookupError

    with pytest.raises(LookupError):
        tr.solve(bounded(), progress=progress)
    assert (threads, costs) == ({threading.current_thread()}, [approx(6)])
    assert not worker.abandoned()


@pytest.mark.slow
def test_a_policy_may_itself_call_the_engine():
    inner = []

    def push(t):
        inner.append(inner[0] if inner else tr.solve(mass()))
        return inner[0]["u"](t)

    assert tr.simulate(mass(), {"u": push}).cost == approx(6)


def test_a_process_that_can_start_no_thread_still_solves(monkeypatch):
    def refuse(_):
        raise RuntimeError("can't start new thread")

    lines = []
    monkeypatch.setattr(threading.Thread, "start", refuse)
    assert tr.solve(bounded(), progress=lines.append).cost == approx(6)
    assert lines


def output(code):
    command = [sys.executable, "-c", "import signal, transcribe as tr\n" + textwrap.dedent(code)]
    done = subprocess.run(command, capture_output=True, text=True, timeout=LONG, check=False)
    return done.returncode, done.stdout + done.stderr


@posix
def test_an_exception_from_a_signal_handler_is_not_lost():
    """Python raises a handler's exception in the main thread; SIGTERM and job timeouts need it."""
    code = """
        class Stop(BaseException):
            pass

        def stop(*_):
            raise Stop

        def arm(_):
            if delays:
                signal.setitimer(signal.ITIMER_REAL, delays.pop())

        signal.signal(signal.SIGALRM, stop)
        big = tr.problems.lockdown()
        for delay in (0.03, 0.05, 0.07, 0.1, 0.13, 0.16):
            delays = [delay]
            try:
                tr.solve(big, "collocation", tol=1e-8, strict=False, progress=arm)
                if not delays and not signal.setitimer(signal.ITIMER_REAL, 0)[0]:
                    raise SystemExit(print("lost"))
            except Stop:
                pass
        print("all raised")
    """
    assert output(code) == (0, "all raised\n")


@posix
@pytest.mark.slow
def test_at_ctrl_c_the_command_does_not_wait_for_a_long_call():
    code = """
        import os, sys, threading
        from transcribe.cli import main
        from transcribe.optimizers.ipopt import Ipopt

        def endless(*_):
            os.kill(os.getpid(), signal.SIGINT)
            threading.Event().wait()

        signal.signal(signal.SIGINT, signal.default_int_handler)
        Ipopt.minimize = endless
        sys.argv[1:] = ["solve", "vaccination"]
        sys.exit(main())
    """
    assert output(code)[0] == 130
