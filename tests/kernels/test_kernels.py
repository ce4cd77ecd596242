"""Native kernels against CasADi's interpreter."""

import os
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import casadi as ca
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from models import mass
from scipy.integrate import solve_ivp
from scipy.optimize import minimize_scalar

import transcribe as tr
from transcribe.kernels import emit, kernel, machine
from transcribe.kernels.emit import Module
from transcribe.model.formula import Formula

X, THETA = ca.SX.sym("x", 3), ca.SX.sym("theta", 2)
UNARY = """NEG EXP LOG SQRT SQ TWICE SIN COS TAN ASIN ACOS ATAN NOT FLOOR CEIL FABS SIGN ERF INV
SINH COSH TANH ASINH ACOSH ATANH LOG1P EXPM1"""
BINARY = """ADD SUB MUL DIV POW CONSTPOW LT LE EQ NE AND OR FMOD REMAINDER COPYSIGN IF_ELSE_ZERO
FMIN FMAX ATAN2 HYPOT"""
OPERATIONS = [*UNARY.split(), *BINARY.split()]
AWKWARD = [0.0, -0.0, 1.0, -1.0, 0.5, -2.5, 3.0, 1e-300, 1e300, np.inf, -np.inf, np.nan]


def operation(name, a, b):
    code = getattr(ca, f"OP_{name}")
    return ca.SX.unary(code, a) if name in UNARY.split() else ca.SX.binary(code, a, b)


def agree(outputs, inputs, shared=(0.3, -2.0), level=0, native=True):
    formula, shared = Formula(X, THETA, outputs), np.array(shared)
    (compiled,) = kernel.compiled([formula], level)
    assert (compiled.native is not None) == native
    expected = formula.function.map(inputs.shape[1])(inputs, shared).full()
    np.testing.assert_allclose(compiled(inputs, shared), expected, rtol=1e-14)


@pytest.mark.parametrize("level", [0, 2])
@pytest.mark.parametrize("name", OPERATIONS)
def test_each_operation_on_awkward_numbers(name, level):
    a, b = (grid.ravel() for grid in np.meshgrid(AWKWARD, AWKWARD))
    agree(operation(name, X[0], X[1]), np.array([a, b, a]), level=level)


@given(
    # Between zeros of both signs, C leaves the choice of minimum and maximum open.
    st.lists(
        st.tuples(
            st.sampled_from([name for name in OPERATIONS if name not in ("FMIN", "FMAX")]),
            st.integers(0, 99),
            st.integers(0, 99),
        ),
        max_size=25,
    ),
    st.integers(1, 37),
    st.integers(0, 2**32 - 1),
    st.sampled_from([2, 7, emit._PART]),
)
def test_random_programs_on_any_number_of_points(steps, points, seed, part):
    nodes = [*ca.vertsplit(X), *ca.vertsplit(THETA), ca.SX(1.5)]
    for name, a, b in steps:
        nodes.append(operation(name, nodes[a % len(nodes)], nodes[b % len(nodes)]))
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(emit, "_PART", part)
        agree(ca.vertcat(*nodes), np.random.default_rng(seed).normal(size=(3, points)))


def tangle(length):
    """Positive values, each from two that lie anywhere before it, so many cross between parts."""
    rng, nodes = np.random.default_rng(0), [*ca.vertsplit(X), THETA[0]]
    for k in range(length):
        a, b = (nodes[i] for i in rng.integers(len(nodes), size=2))
        nodes.append([(a + b) / 2, ca.sqrt(a * b), ca.fmax(a, 0.9 * b)][k % 3])
    return ca.vertcat(*nodes[::3], 0, -0.0, 2.5, nodes[-1], nodes[-1], THETA[1])


@pytest.mark.parametrize(("level", "width"), [(0, 2), (0, 8), (2, 4)])
def test_values_pass_between_parts_in_every_batch_and_thread(level, width, monkeypatch):
    host = machine._host()
    monkeypatch.setattr(machine, "_host", lambda: (*host[:3], width))
    for name, value in {"_PART": 16, "_RELOAD": 5, "_MOST_BEFORE": 3}.items():
        monkeypatch.setattr(emit, name, value)
    formula, shared = Formula(X, THETA, tangle(60) + THETA[1] * X[0]), np.array([0.3, -2.0])
    (compiled,) = kernel.compiled([formula], level)
    assert compiled.native is not None
    cases = [np.random.default_rng(n).uniform(1, 2, (3, n)) for n in [*range(1, 75), *[3000] * 6]]
    with ThreadPoolExecutor(3) as pool:
        results = list(pool.map(lambda inputs: compiled(inputs, shared), cases))
    for inputs, found in zip(cases, results, strict=True):
        assert np.abs(found - formula(inputs, shared)).max() < 1e-14


def test_without_memory_for_its_parts_a_kernel_gives_nan(monkeypatch):
    monkeypatch.setattr(emit, "_PART", 4)
    formula, module = Formula(X, THETA, tangle(6)), Module(2, lambda name: True)
    module.add("kernel", formula.function)
    text = str(module).replace("declare ptr @malloc(i64)", "define ptr @no(i64) { ret ptr null }")
    code = machine.Code(text.replace("@malloc", "@no"), ["kernel"], 0)
    inputs, out = np.ones((3, 5)), np.zeros((formula.size + 1, 6))
    source = inputs.ctypes.data
    kernel._SIGNATURE(code.address("kernel"))(5, source, 5, source, out.ctypes.data, 6)
    assert np.isnan(out[:-1, :5]).all()
    assert not out[-1].any()
    assert not out[:, 5].any()


def in_a_thread(code, stack):
    """What a script's ``main`` prints on a small stack. An overflow would end the process."""
    code += f"import threading; threading.stack_size({stack})\n"
    code += "thread = threading.Thread(target=main); thread.start(); thread.join()"
    return float(subprocess.check_output([sys.executable, "-c", code], timeout=300))


@pytest.mark.slow
@pytest.mark.parametrize("level", [0, 2])
def test_the_stack_does_not_grow_with_the_formula(level):
    code = f"""
import casadi as ca, numpy as np
from transcribe.kernels.kernel import compiled
from transcribe.model.formula import Formula
x = ca.SX.sym("x")
terms = x + np.arange(1.0, 10_001)  # all are live until their sum is known
(kernel,) = compiled([Formula(x, ca.SX(0, 1), terms / ca.sum1(terms))], {level})
assert kernel.native
def main():
    print(kernel(np.ones((1, 50)), np.zeros(0))[-1, -1])
"""
    assert in_a_thread(code, 1 << 18) == pytest.approx(10_001 / np.arange(2, 10_002).sum())


@pytest.mark.slow
def test_a_dense_model_on_a_small_stack():
    """One constant control, so SciPy's scalar search over solve_ivp gives the optimum."""
    n = 32
    C, start = np.random.default_rng(0).uniform(0, 2 / n, (n, n)), np.linspace(0.1, 0.9, n)

    def cost(u):
        def rates(_, y):
            x = y[:n]
            return [*((1 - u) * (1 - x) * (C @ x) / (1 + C.T @ x) - x), u**2 + x.mean()]

        return solve_ivp(rates, (0, 1), [*start, 0], rtol=1e-10, atol=1e-12).y[-1, -1]

    code = f"""
import numpy as np, transcribe as tr
n = {n}
C = np.random.default_rng(0).uniform(0, 2 / n, (n, n))
p = tr.Problem(1)
x = p.state("x", initial=np.linspace(0.1, 0.9, n), size=n)
u = p.control("u", bounds=(0, 1), grid=tr.PiecewiseConstant(pieces=1))
p.dynamics(x=(1 - u) * (1 - x) * (C @ x) / (1 + C.T @ x) - x)
p.minimize(p.integral(u**2 + x.sum() / n))
def main():
    print(tr.solve(p).cost)
"""
    best = minimize_scalar(cost, bounds=(0, 1)).fun
    assert in_a_thread(code, 1 << 20) == pytest.approx(best, rel=1e-5)


def test_what_has_no_native_form_is_interpreted():
    inputs = np.random.default_rng(0).uniform(0, 0.9, (3, 11))
    agree(ca.erfinv(X[0]) + X[1], inputs, native=False)
    table = ca.interpolant("table", "linear", [[0, 0.5, 1]], [0, 2, 1])
    agree(table(X[0]) * X[2], inputs, native=False)


@pytest.mark.parametrize("width", [2, 4, 8])
def test_every_vector_width(width, monkeypatch):
    host = machine._host()
    monkeypatch.setattr(machine, "_host", lambda: (*host[:3], width))
    agree(ca.exp(X) / X[0] + THETA[1], np.random.default_rng(0).normal(size=(3, 21)))


def test_the_code_compiles_for_arm(monkeypatch):
    import llvmlite.binding as llvm

    monkeypatch.setattr(emit, "_PART", 50)
    llvm.initialize_all_targets()
    llvm.initialize_all_asmprinters()
    module = Module(2, lambda name: True)
    outputs = ca.vertcat(*(operation(name, X[0], X[1]) for name in OPERATIONS))
    module.add("kernel", Formula(X, THETA, outputs).function)
    try:
        arm = llvm.Target.from_triple("aarch64-unknown-linux-gnu").create_target_machine()
    except RuntimeError:
        pytest.skip("this build of LLVM has no ARM target")
    assert ".2d" in arm.emit_assembly(llvm.parse_assembly(str(module)))


@pytest.mark.parametrize("trouble", ["one core", "no threads"])
def test_compiling_needs_no_second_thread(trouble, monkeypatch):
    def refuse(thread):
        raise RuntimeError("can't start new thread")

    monkeypatch.setattr(machine, "cores", lambda: 1 if trouble == "one core" else 2)
    monkeypatch.setattr(threading.Thread, "start", refuse)
    agree(ca.exp(X) / X[0] + THETA[1], np.random.default_rng(0).normal(size=(3, 21)))


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
def test_a_child_forked_while_compiling_can_compile():
    code = """
import os, signal, threading, casadi as ca, numpy as np
from transcribe.kernels.kernel import compiled
from transcribe.model.formula import Formula
threading.stack_size(1 << 18)
x = ca.SX.sym("x")
formula = Formula(x, ca.SX(0, 1), ca.cumsum(1 / (x + np.arange(300.0))))
(earlier,) = compiled([formula], 2)
if os.fork():
    raise SystemExit(os.wait()[1] != 0)
signal.alarm(100)
for kernel in (earlier, *compiled([formula])):
    print(kernel(np.ones((1, 8)), np.zeros(0))[1, 0])
"""
    assert subprocess.check_output([sys.executable, "-c", code]).split() == [b"1.5", b"1.5"]


def test_a_solve_needs_no_llvm(monkeypatch):
    def missing():
        raise OSError

    monkeypatch.setattr(machine, "_host", missing)
    assert tr.solve(mass()).cost == pytest.approx(6, rel=1e-6)
