"""IPOPT's statuses, and Ctrl-C while it runs."""

import signal
import subprocess
import sys
import time

import pytest
from claims import every, solve
from models import line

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
    from transcribe.optimizers import ipopt

    monkeypatch.delitem(ipopt._ENDINGS, "Solve_Succeeded")
    p, _, u = line(final=1, grid=every(0.5))
    p.minimize(p.integral(u**2))
    assert "status Solve_Succeeded" in solve(p).message
