"""IPOPT's statuses, and Ctrl-C while it runs."""

import re
import signal
import subprocess
import sys
import time

import pytest
from claims import every, solve
from models import line, mass

from transcribe.optimizers import ipopt
from transcribe.optimizers.result import Options

LONG_SOLVE = """
import signal, transcribe as tr
from transcribe.problems import lockdown
signal.signal(signal.SIGINT, signal.default_int_handler)
try:
    tr.solve(lockdown(), "collocation", grid=tr.PiecewiseConstant(every=0.25),
             progress=lambda text: print(text, flush=True))
except KeyboardInterrupt:
    print("interrupted", signal.getsignal(signal.SIGINT) is signal.default_int_handler)
"""


@pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals")
def test_ctrl_c_passes_through_ipopt():
    with subprocess.Popen([sys.executable, "-c", LONG_SOLVE], stdout=subprocess.PIPE) as child:
        assert child.stdout.readline().startswith(b"programme 1")
        time.sleep(1)
        child.send_signal(signal.SIGINT)
        assert child.stdout.read().strip() == b"interrupted True"


def test_an_unexpected_status_of_ipopt_is_named(monkeypatch):
    monkeypatch.delitem(ipopt._ENDINGS, "Solve_Succeeded")
    p, _, u = line(final=1, grid=every(0.5))
    p.minimize(p.integral(u**2))
    assert "status Solve_Succeeded" in solve(p).message


@pytest.mark.slow
def test_an_ipopt_that_refuses_to_begin_is_named(monkeypatch):
    """CasADi's IPOPT knows of HSL's solvers, but has no library to load them from."""
    monkeypatch.setitem(ipopt._OPTIONS, "linear_solver", "ma27")
    monkeypatch.setitem(ipopt._OPTIONS, "hsllib", "no-such-library")
    found = solve(mass())
    assert (found.status, found.stats.iterations) == ("failed", 0)
    assert "status Invalid_Option" in found.message


@pytest.mark.parametrize("monotone", [False, True])
def test_ipopt_reads_every_option_of_a_warm_start(monotone, tmp_path, monkeypatch):
    def logged(nlp, asked, _, options=ipopt._options):
        log = {"output_file": str(tmp_path / "log"), "print_user_options": "yes"}
        return options(nlp, Options(asked.tol, 50, monotone), True) | log | {"file_print_level": 5}

    monkeypatch.setattr(ipopt, "_options", logged)
    solve(mass(bounds=(-9, 9)))
    used = dict(re.findall(r"^ *(\w+) = .* (yes|no)$", (tmp_path / "log").read_text(), re.M))
    assert ("mu_init" in used) == monotone
    assert {name for name, answer in used.items() if answer == "no"} == set()
