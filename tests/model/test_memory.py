"""What is too large for memory is refused before it is made."""

import os
import re
import subprocess
import sys
from pathlib import Path

import casadi as ca
import numpy as np
import pytest

import transcribe as tr
from transcribe.model import memory

linux = pytest.mark.skipif(sys.platform != "linux", reason="reads /proc, or needs RLIMIT_AS")


@pytest.fixture
def small(monkeypatch):
    monkeypatch.setattr(memory, "available", lambda: (20e6, "this machine"))


@pytest.mark.parametrize(
    ("size", "text"), [(25e6, "25.0 MB"), (640e6, "640 MB"), (3.24e9, "3.2 GB"), (8e15, "8,000 TB")]
)
def test_a_refusal_gives_the_need_and_the_room(small, size, text):
    memory.require(20e6, "This")
    with pytest.raises(tr.ModelError) as caught:
        memory.require(size, "This", "Take less.")
    assert (
        caught.value.what == f"This needs about {text} of memory, but this machine leaves 20.0 MB."
    )
    assert caught.value.hint == "Take less."


@linux
def test_the_room_is_within_the_machine():
    with open("/proc/meminfo") as file:
        total = 1024 * int(file.readline().split()[1])
    assert 0 < memory.available()[0] < total


def under_a_limit(code):
    """What a script prints when it may take 400 MB more than the library's import did."""
    prelude = """
import resource, numpy as np, transcribe as tr
from transcribe.model import memory
held = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize()
resource.setrlimit(resource.RLIMIT_AS, (held + 400_000_000,) * 2)
"""
    environment = os.environ | {"OPENBLAS_NUM_THREADS": "1"}
    return subprocess.check_output(
        [sys.executable, "-c", prelude + code], text=True, env=environment
    )


@linux
@pytest.mark.slow
def test_the_room_under_a_limit_on_address_space_is_what_can_be_taken():
    code = """
room, source = memory.available()
np.empty(int(0.95 * room), "u1")
try:
    np.empty(int(1.05 * room), "u1")
except MemoryError:
    print(source)
"""
    assert "ulimit -v" in under_a_limit(code)


def vector(size):
    p = tr.Problem(1)
    return p, p.state("x", initial=1, size=size)


def many_draws():
    p, x = vector(20)
    p.dynamics(x=p.parameter("k", 1) * np.ones((20, 20)) @ x)
    return tr.ensemble(p, [{"k": 2}] * 900)


TOO_LARGE = {
    "'x', of shape (100000,),": lambda x: vector(100_000),
    "'A', of shape (300, 200),": lambda x: tr.Problem(1).parameter("A", np.ones((300, 200))),
    "A formula of shape (500, 500), with its derivatives,": lambda x: x[:, None] * x,
    "A formula of shape (500, 499), with its derivatives,": lambda x: np.outer(x, x[1:]),
    "A formula of shape (400, 500), with its derivatives,": lambda x: np.ones((400, 500)) * x,
    "The product of shapes (500, 500) and (500,), with its derivatives,": lambda x: (
        np.ones((500, 500)) @ x
    ),
    "The product of shapes (500, 1) and (1, 500), with its derivatives,": lambda x: (
        np.zeros((500, 1)) @ x[None]
    ),
    "An ensemble of 900 draws": lambda x: many_draws(),
}


@pytest.mark.parametrize("what", TOO_LARGE)
def test_stating_refuses_what_cannot_fit(small, what):
    with pytest.raises(tr.ModelError, match=re.escape(what) + " needs about") as caught:
        TOO_LARGE[what](vector(500)[1])
    assert caught.value.origin.file == __file__


LINKS = {
    "product": lambda A, x: A @ x,
    "stacked product": lambda A, x: (A[None] @ x[None, :, None]).ravel(),
    "summed rows": lambda A, x: (A * x).sum(axis=1),
    "differences": lambda A, x: (x[:, None] - x).sum(axis=1),
    "outer": lambda A, x: np.subtract.outer(x, x).sum(axis=1),
}


@pytest.mark.parametrize("links", LINKS)
def test_what_could_be_stated_but_not_solved_is_refused_where_it_is_written(small, links):
    """The formula takes 5 MB, and a solve with it 400."""
    with pytest.raises(tr.ModelError, match="with its derivatives, needs about") as caught:
        LINKS[links](np.ones((140, 140)), vector(140)[1])
    assert caught.value.origin.file == __file__


@pytest.mark.parametrize("links", ["product", "stacked product", "summed rows"])
def test_the_same_size_with_few_links_is_accepted(small, links):
    A, at, x = np.eye(140, k=1) - 3 * np.eye(140), np.arange(140.0) ** 2, vector(140)[1]
    function = ca.Function("f", [x.sx], [LINKS[links](A, x).sx])
    assert function(at).full().ravel().tolist() == (A @ at).tolist()


@pytest.mark.parametrize("product", [np.matmul, np.dot, lambda A, x: np.inner(x, A)])
def test_the_zeros_of_a_matrix_need_no_memory(small, product):
    _, x = vector(500)
    A, at = np.eye(500, k=1) - 3 * np.eye(500, k=-2), np.arange(500.0) ** 2
    function = ca.Function("f", [x.sx], [product(A, x).sx])
    assert function(at).full().ravel().tolist() == (A @ at).tolist()


@linux
@pytest.mark.slow
def test_a_small_file_loads_under_a_limit_on_address_space():
    frozen = Path(__file__).parents[1] / "frozen"
    code = f"""
print(tr.load({str(frozen / "solution-v3.trs")!r}).cost, len(tr.load({str(frozen / "store-v1")!r})))
"""
    cost, cases = under_a_limit(code).split()
    assert (float(cost), int(cases)) == (tr.load(frozen / "solution-v3.trs").cost, 2)


@linux
@pytest.mark.slow
def test_a_dense_product_is_refused_under_a_limit_on_address_space():
    code = """
x = tr.Problem(1).state("x", size=10_000)
for make in (lambda: x[:, None] - x, lambda: np.outer(x, x), lambda: np.ones((900, 10_000)) @ x):
    try:
        make()
    except tr.ModelError as error:
        print(error.what)
"""
    assert len(re.findall(r"needs about .* GB of memory.*ulimit -v", under_a_limit(code))) == 3
