"""What the benchmarks share: fresh processes, and the ways that results are shown."""

import json
import os
import platform
import subprocess
import sys
import time
from pathlib import Path

HERE = Path(__file__).resolve().parent
SHARED = HERE.parents[1] / "shared" / "reference"
ONE_THREAD = dict.fromkeys(("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS"), "1")


def fresh(script, *arguments, python=sys.executable, timeout=None):
    """What a script prints last, as JSON, when run in a new process; or why there is nothing."""
    command = [str(python), str(HERE / script), *map(str, arguments)]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    with subprocess.Popen(
        command, env=os.environ | ONE_THREAD, start_new_session=True, **pipes
    ) as child:
        try:
            out, errors = child.communicate(timeout=timeout)
        except subprocess.TimeoutExpired:
            return {"failure": f"stopped at {timeout:g} s", "seconds": timeout}
        finally:
            if child.poll() is None:  # a solver that it started would slow every later run
                os.killpg(child.pid, 9) if hasattr(os, "killpg") else child.kill()
    if child.returncode:
        lines = errors.strip().splitlines() or [f"exit code {child.returncode}"]
        return {"failure": lines[-1][:120]}
    return json.loads(out.splitlines()[-1])


def timed(call):
    """A call's result, and the seconds that it took."""
    started = time.perf_counter()
    return call(), time.perf_counter() - started


def megabytes():
    """The most memory that this process has held, where Linux says so."""
    status = Path("/proc/self/status")
    lines = status.read_text().splitlines() if status.exists() else []
    return next((int(line.split()[1]) / 1e3 for line in lines if line.startswith("VmHWM")), None)


def machine():
    """The hardware, in a few words."""
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    names = [line.partition(":")[2].strip() for line in lines if line.startswith("model name")]
    return f"{os.cpu_count()} cores, {names[0] if names else platform.machine()}"


def verdict(what, ratio, target, at_least=True):
    """Print a ratio beside its target."""
    met = ratio >= target if at_least else ratio <= target
    bound = "at least" if at_least else "at most"
    print(
        f"{what}: {ratio:.3g} (target: {bound} {target:g}; {'met' if met else 'MISSED'})",
        flush=True,
    )
