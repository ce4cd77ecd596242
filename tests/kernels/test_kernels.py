"""Native kernels against CasADi's interpreter."""

import casadi as ca
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from models import mass

import transcribe as tr
from transcribe.kernels import kernel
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
)
def test_random_programs_on_any_number_of_points(steps, points, seed):
    nodes = [*ca.vertsplit(X), *ca.vertsplit(THETA), ca.SX(1.5)]
    for name, a, b in steps:
        nodes.append(operation(name, nodes[a % len(nodes)], nodes[b % len(nodes)]))
    agree(ca.vertcat(*nodes), np.random.default_rng(seed).normal(size=(3, points)))


def test_what_has_no_native_form_is_interpreted():
    inputs = np.random.default_rng(0).uniform(0, 0.9, (3, 11))
    agree(ca.erfinv(X[0]) + X[1], inputs, native=False)
    table = ca.interpolant("table", "linear", [[0, 0.5, 1]], [0, 2, 1])
    agree(table(X[0]) * X[2], inputs, native=False)


@pytest.mark.parametrize("width", [2, 4, 8])
def test_every_vector_width(width, monkeypatch):
    host = kernel._host()
    monkeypatch.setattr(kernel, "_host", lambda: (*host[:3], width))
    agree(ca.exp(X) / X[0] + THETA[1], np.random.default_rng(0).normal(size=(3, 21)))


def test_the_code_compiles_for_arm():
    import llvmlite.binding as llvm

    llvm.initialize_all_targets()
    llvm.initialize_all_asmprinters()
    module = Module(2, lambda name: True)
    outputs = ca.vertcat(*(operation(name, X[0], X[1]) for name in OPERATIONS))
    module.add("kernel", Formula(X, THETA, outputs).function)
    try:
        machine = llvm.Target.from_triple("aarch64-unknown-linux-gnu").create_target_machine()
    except RuntimeError:
        pytest.skip("this build of LLVM has no ARM target")
    assert ".2d" in machine.emit_assembly(llvm.parse_assembly(str(module)))


def test_a_solve_needs_no_llvm(monkeypatch):
    def missing():
        raise OSError

    monkeypatch.setattr(kernel, "_host", missing)
    assert tr.solve(mass()).cost == pytest.approx(6, rel=1e-6)
