"""Sweeps: here, in processes and on a Dask cluster; killed, resumed and stored."""

import contextlib
import json
import os
import shutil
import signal
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pandas as pd
import psutil
import pytest
from models import line, mass, sir
from pytest import approx

import transcribe as tr
from transcribe.cli import main
from transcribe.model.clock import OutOfTime

TESTS = Path(__file__).parents[1]
posix = pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals")


def cases(count):
    return [{"a": 1 + i / 8} for i in range(count)]


def right(results):
    return results["cost"].tolist() == approx((6 * results["a"] ** 2).tolist(), rel=1e-6)


@pytest.mark.parametrize(
    "options", [{"workers": 1}, {"workers": 2}, {"executor": ThreadPoolExecutor(2)}]
)
def test_rows_come_back_in_order_with_reasons(options):
    p = mass()
    p.subject_to(tr.between(-p.parameter("most", 20), p["u"], p["most"]), name="force")
    given = pd.DataFrame(
        {"note": list("wxyz"), "a": [2, 9, 1, 1], "most": [20, 20, -1, 20]}, [7, 5, 3, 1]
    )
    results = tr.sweep(p, given, **options)
    assert results[given.columns].equals(given)
    assert results["status"].tolist() == ["optimal", "infeasible", "failed", "optimal"]
    assert results["cost"].tolist() == approx([24, np.nan, np.nan, 6], rel=1e-6, nan_ok=True)
    assert results.loc[5, "force:relax"] == approx(16, rel=1e-3)
    assert "crossed" in results.loc[3, "message"]


def test_bad_cases_are_refused_before_any_is_solved():
    for bad, words in (
        ([{"b": 1}], "Unknown parameter 'b'"),
        ([{"a": 1}, {"a": np.nan}], "case 2"),
        ({"a": 1}, "list of dicts"),
    ):
        with pytest.raises(tr.ModelError, match=words):
            tr.sweep(mass(), bad)
    assert list(tr.sweep(mass(), []))[:2] == ["status", "cost"]


def test_a_policy_that_was_cut_short_is_solved_again_with_more_time(tmp_path, monkeypatch):
    def late(*_):
        raise OutOfTime

    with monkeypatch.context() as patch:
        patch.setattr("transcribe.search.optimum.examine", late)
        assert tr.sweep(mass(), cases(1), store=tmp_path, workers=1)["status"][0] == "feasible"
    assert tr.sweep(mass(), cases(1), store=tmp_path, workers=1)["status"][0] == "optimal"


def test_a_store_resumes_and_knows_its_problem(tmp_path):
    first, lines = tr.sweep(mass(), cases(3), store=tmp_path, workers=1), []
    Path(first["file"][1]).write_bytes(b"cut off")
    with pytest.warns(UserWarning, match="cut off"):
        second = tr.sweep(mass(), cases(4), store=tmp_path, workers=1, progress=lines.append)
    assert (len(lines), right(second)) == (2, True)
    assert second["seconds"][0] == first["seconds"][0]
    assert tr.load(second["file"][3])["q"](0) == -1.375
    assert tr.load(tmp_path).equals(second)
    stricter = mass()
    stricter.subject_to(stricter["v"] <= 9)
    for problem, options, what in (
        (stricter, {}, "problem"),
        (mass(sense=-1), {}, "problem"),
        (mass(), {"tol": 1e-4}, "tol"),
        (mass(), {"method": "collocation"}, "method"),
        (mass(), {"grid": tr.PiecewiseConstant(pieces=4)}, "grid"),
    ):
        with pytest.raises(tr.ModelError, match=f"another {what}"):
            tr.sweep(problem, cases(1), store=tmp_path, **options)
    assert tr.sweep(mass(5), [{}], store=tmp_path)["cost"][0] == approx(150)


def test_a_store_resumes_although_a_function_has_a_new_formula(tmp_path):
    """The sample's digest is from when ``%`` and ``np.interp`` were written in other operations."""

    def weekly(limit=3, price=2):
        p, x, u = line(14, final=7, grid=tr.PiecewiseConstant(every=1))
        p.subject_to(u <= limit + np.interp(x, [0, 7], [0, 1]), name="pace")
        p.minimize(p.integral(p.parameter("a", 1) * tr.where(p.t % 7 < 5, 1, price) * u**2))
        return p

    store = shutil.copytree(TESTS / "frozen" / "store-v1-formulas", tmp_path / "store")
    for other in (weekly(limit=4), weekly(price=2.01)):
        with pytest.raises(tr.ModelError, match="another problem"):
            tr.sweep(other, [{"a": 1}], store=store)
    lines = []
    found = tr.sweep(weekly(), [{"a": 1}], store=store, progress=lines.append)
    assert (found["cost"][0], lines) == (approx(49 / 12), [])


def test_the_frozen_store_opens_and_resumes(tmp_path):
    store, lines = shutil.copytree(TESTS / "frozen" / "store-v1", tmp_path / "store"), []
    assert right(tr.load(store))
    assert right(tr.sweep(mass(), cases(2), store=store, progress=lines.append))
    assert lines == []
    index = json.loads((store / "store.json").read_text())
    (store / "store.json").write_text(json.dumps(index | {"version": 99}))
    with pytest.raises(tr.ModelError, match="Upgrade"):
        tr.load(store)


def test_a_store_holds_a_lifted_limit_in_strict_json(tmp_path):
    """With a cap of 1 on x' = u, the most that x reaches is 1; with none, it is 2."""
    p, x, _ = line(bounds=(0, 2), grid=tr.PiecewiseConstant(pieces=1))
    p.subject_to(x <= p.parameter("cap", 1), name="cap")
    p.maximize(p.final(x))
    store, lines = shutil.copytree(TESTS / "frozen" / "store-v2", tmp_path / "store"), []
    old = tr.load(store)
    assert (old["cap"].tolist(), old["cost"].tolist()) == ([1, np.inf], approx([1, 2], rel=1e-5))
    new = tr.sweep(p, [{"cap": 1.0}, {"cap": np.inf}], store=store, progress=lines.append)
    assert (lines, new.equals(old), tr.load(store).equals(old)) == ([], True, True)
    json.loads((store / "store.json").read_text(), parse_constant=pytest.fail)


def wait_for(condition):
    deadline = time.monotonic() + 120
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.02)


SCRIPT = """
import signal, sys, transcribe as tr
from models import sir
signal.signal(signal.SIGINT, signal.default_int_handler)
cases = [{"cap": 0.1 + i / 1e4} for i in range(100)]
try:
    tr.sweep(sir(cap=0.1), cases, store=sys.argv[1], workers=2)
except KeyboardInterrupt as stop:
    print((stop.results["status"] == "optimal").sum())
"""


@posix
@pytest.mark.slow
@pytest.mark.parametrize("name", ["SIGKILL", "SIGINT"])
def test_27_a_stopped_sweep_loses_nothing_and_redoes_nothing(tmp_path, name):
    (tmp_path / "script.py").write_text(SCRIPT)
    command, store = [sys.executable, tmp_path / "script.py", tmp_path / "s"], tmp_path / "s"
    options = {"env": os.environ | {"PYTHONPATH": str(TESTS)}, "start_new_session": True}
    with subprocess.Popen(command, stdout=subprocess.PIPE, **options) as child:
        wait_for(lambda: len(list(store.glob("cases/*.trs"))) >= 4)
        (os.killpg if name == "SIGINT" else os.kill)(child.pid, getattr(signal, name))
        output = child.stdout.read()  # it ends only once the workers have gone too
    done, lines = tr.load(store).query("status == 'optimal'"), []
    assert 4 <= len(done) < 100
    assert name == "SIGKILL" or len(done) - int(output) in (0, 1)
    wanted = [{"cap": cap} for cap in [*done["cap"], 0.2]]
    results = tr.sweep(sir(cap=0.1), wanted, store=store, progress=lines.append)
    assert len(lines) == 1
    assert results["seconds"].tolist()[:-1] == done["seconds"].tolist()


@pytest.mark.slow
@posix
def test_a_local_worker_that_dies():
    def kill(text):
        if text.startswith("2 of"):
            children = psutil.Process().children()
            next(each for each in children if "popen_loky" in " ".join(each.cmdline())).kill()

    assert right(tr.sweep(mass(), cases(12), workers=2, progress=kill))


def ended(code, folder, **env):
    """A script's exit code, output and errors, which close only once its workers have gone too."""
    (script := folder / "script.py").write_text(
        "import os, transcribe as tr\nfrom models import mass\n" + code
    )
    path = os.pathsep.join(filter(None, [str(folder), str(TESTS), os.environ.get("PYTHONPATH")]))
    options = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "start_new_session": True}
    env = os.environ | {"PYTHONPATH": path} | env
    with subprocess.Popen([sys.executable, script], env=env, text=True, **options) as child:
        try:
            output, errors = child.communicate(timeout=120)
        except subprocess.TimeoutExpired:
            os.killpg(child.pid, signal.SIGKILL)
            raise
    return child.returncode, output, errors


@pytest.mark.slow
@posix
def test_workers_end_on_a_system_without_pgrep(tmp_path):
    code = 'print(tr.sweep(mass(), [{"a": 1}, {"a": 2}], workers=2)["cost"].round(4).tolist())'
    assert ended(code, tmp_path, PATH=str(tmp_path)) == (0, "[6.0, 24.0]\n", "")


@pytest.mark.slow
@posix
def test_workers_end_with_their_parent_although_its_id_stays(tmp_path):
    """As os.getppid() has it on Windows."""
    (tmp_path / "sitecustomize.py").write_text(
        "import os\nfirst = os.getppid()\nos.getppid = lambda: first\n"
    )
    code = f"tr.sweep(mass(), {cases(40)}, workers=2, progress=lambda _: os._exit(7))"
    assert ended(code, tmp_path)[0] == 7


@pytest.mark.parametrize("in_flight", [3, 512])
def test_an_executor_that_is_shut_down_leaves_the_rows_so_far(in_flight, tmp_path, monkeypatch):
    class OneJob(ThreadPoolExecutor):
        """Its only thread is held up after the first job, so that the others are still waiting."""

        def submit(self, *job):
            future = super().submit(*job)
            super().submit(released.wait, 120)
            return future

    def stop(_):
        pool.shutdown(wait=False, cancel_futures=True)
        released.set()

    monkeypatch.setattr("transcribe.studies.workers._IN_FLIGHT", in_flight)
    pool, released = OneJob(1), threading.Event()
    results = tr.sweep(mass(), cases(6), pool, tmp_path, progress=stop)
    assert results["status"].tolist() == ["optimal", *["failed"] * 5]
    assert right(results[:1])
    assert results["message"][1:].str.match("The executor .*shut ?down").all()
    assert tr.load(tmp_path)["status"].tolist() == ["optimal", *["pending"] * 5]


@pytest.mark.slow
@pytest.mark.parametrize("which", ["client", "scheduler"])
def test_a_dask_cluster_that_closes_says_so(which, tmp_path):
    code = f"""
from distributed import Client, LocalCluster
cluster = LocalCluster(n_workers=1, threads_per_worker=1, processes=False,
    protocol="tcp", host="127.0.0.1", dashboard_address=None)
client = Client(cluster.scheduler_address, timeout=2)
scheduler, first = cluster, iter([True])
stop = lambda _: next(first, False) and {which}.close()
rows = tr.sweep(mass(), {cases(600)}, client, progress=stop)
print(rows.groupby("status")["message"].agg(list).to_json(), flush=True)
os._exit(0)
"""
    status, output, errors = ended(code, tmp_path)
    assert status == 0, errors
    messages = json.loads(output)
    assert set(messages) == {"optimal", "failed"}
    assert any("client or scheduler has closed" in each for each in messages["failed"])
    assert all(each.startswith("The executor") for each in messages["failed"])


@pytest.fixture
def cluster(tmp_path):
    def start(*words):
        command = [sys.executable, "-m", *words, "--host", "127.0.0.1", "--no-dashboard"]
        command += ["--dashboard-address", "127.0.0.1:0", "--scheduler-file", tmp_path / "s.json"]
        process = stack.enter_context(
            subprocess.Popen(command, stderr=subprocess.DEVNULL, cwd=tmp_path)
        )
        stack.callback(process.kill)
        return process

    with contextlib.ExitStack() as stack:
        start("distributed.cli.dask_scheduler", "--port", "0")
        workers = [
            start("distributed.cli.dask_worker", "--nthreads", "1", "--no-nanny") for _ in "ab"
        ]
        wait_for(
            lambda: (
                (tmp_path / "s.json").exists() and (tmp_path / "s.json").read_text().endswith("}")
            )
        )
        yield json.loads((tmp_path / "s.json").read_text())["address"], workers


@pytest.mark.slow
@posix
def test_a_dask_cluster_that_loses_a_worker(cluster, capsys):
    from distributed import Client

    address, workers = cluster
    problem, given = sir(cap=0.1), [{"cap": 0.09 + i / 200} for i in range(12)]
    serial = tr.sweep(problem, given, workers=1)["cost"].tolist()
    with Client(address, set_as_default=False) as client:
        client.wait_for_workers(2, 120)
        assert tr.sweep(problem, given, client)["cost"].tolist() == approx(serial, rel=1e-6)
        found = tr.cross_check(
            problem, starts=1, evolution=tr.Evolution(generations=20), executor=client
        )
        assert (found.best.cost, found.skipped) == (approx(serial[2], rel=1e-5), {})
        results = tr.sweep(
            problem,
            given,
            client,
            progress=lambda text: text.startswith("3 of") and workers[0].kill(),
        )
        assert results["cost"].tolist() == approx(serial, rel=1e-6)
        assert workers[0].poll() is not None
    assert (
        main(["sweep", "vaccination", "--vary", "epsilon_V=0.7", "--scheduler", address, "--json"])
        == 0
    )
    assert json.loads(capsys.readouterr().out)["cases"][0]["cost"] == approx(0.0238630179, rel=1e-5)
