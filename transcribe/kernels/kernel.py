"""Compile formulas for this processor, and run them on arrays."""

from __future__ import annotations

import ctypes
import functools
import weakref
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from ..model.arrays import Floats
from ..model.formula import Formula
from .emit import Module
from .operations import Unsupported

_SIZE, _POINTER = ctypes.c_int64, ctypes.c_void_p
_SIGNATURE = ctypes.CFUNCTYPE(None, _SIZE, _POINTER, _SIZE, _POINTER, _POINTER, _SIZE)


class Kernel:
    """A formula over many points: native code if it could be compiled, else interpreted."""

    def __init__(self, formula: Formula) -> None:
        self.formula = formula
        self.size = formula.size
        self.shape = (formula.function.nnz_in(0), formula.function.nnz_in(1))
        self.native: Callable[..., None] | None = None
        self.width = 1
        self.owner: Any = None  # keeps the machine code alive

    def __call__(self, inputs: Floats, shared: Floats, out: Floats | None = None) -> Floats:
        """Map (input, point) to (output, point). In ``out``, a row's points must be adjacent."""
        points = inputs.shape[1]
        out = np.empty((self.size, points)) if out is None else out
        if (len(inputs), len(shared)) != self.shape or out.shape != (self.size, points):
            raise ValueError("the arrays do not fit this kernel")
        if self.native is None or not points:
            out[:] = self.formula(inputs, shared)
        elif points < self.width:
            padded = inputs[:, np.minimum(np.arange(self.width), points - 1)]
            out[:] = self(padded, shared)[:, :points]
        elif out.strides[1] != 8 or out.dtype != float:
            out[:] = self(inputs, shared)
        else:
            if inputs.strides[1] != 8 or inputs.dtype != float:
                inputs = np.ascontiguousarray(inputs, dtype=float)
            shared = np.ascontiguousarray(shared, dtype=float)
            source, target = (inputs.ctypes.data, inputs.strides[0] // 8), out.ctypes.data
            self.native(points, *source, shared.ctypes.data, target, out.strides[0] // 8)
        return out

    def bound(self, inputs: Floats, shared: Floats, out: Floats) -> Callable[[int, int], object]:
        """A quicker way to map ``inputs[i, j]`` to ``out[i, j]``. The caller keeps the arrays."""
        native, points, arrays = self.native, inputs.shape[3], (inputs, shared, out)
        fits = (inputs.shape[2], len(shared), out.shape[2:]) == (*self.shape, (self.size, points))
        plain = all((a.strides[-1] == 8 or not a.size) and a.dtype == float for a in arrays)
        if native is None or points < self.width or not (fits and plain):
            return lambda i, j: self(inputs[i, j], shared, out[i, j])
        source, common, target = (each.ctypes.data for each in arrays)
        (a, b, c, _), (d, e, f, _) = inputs.strides, out.strides
        return lambda i, j: native(
            points, source + a * i + b * j, c // 8, common, target + d * i + e * j, f // 8
        )


@functools.cache
def _host() -> tuple[Any, str, str, int]:
    """LLVM's bindings, and this processor's name, features and number of lanes."""
    import llvmlite.binding as llvm

    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    try:
        features = llvm.get_host_cpu_features().flatten()
    except RuntimeError:  # not every platform reports them
        features = ""
    llvm.check_jit_execution()
    # Making an engine lets LLVM see the symbols of this process, such as exp.
    machine = llvm.Target.from_triple(llvm.get_process_triple()).create_target_machine()
    llvm.create_mcjit_compiler(llvm.parse_assembly(""), machine).close()
    flags = features.split(",")
    width = 8 if "+avx512f" in flags else 4 if "+avx" in flags else 2
    return llvm, llvm.get_host_cpu_name(), features, width


def vector_width() -> int:
    """The lanes of this processor's vectors; or zero, if no native code can be made here."""
    try:
        return _host()[3]
    except (ImportError, OSError, RuntimeError):  # no LLVM here, or no executable memory
        return 0


def compiled(formulas: Sequence[Formula], level: int = 0) -> list[Kernel]:
    """Kernels for some formulas. A higher ``level`` compiles more slowly to faster code.

    From level 2 a product and a sum may be fused, and so rounded only once.
    """
    kernels = [Kernel(formula) for formula in formulas]
    try:
        llvm, _, _, width = _host()
    except (ImportError, OSError, RuntimeError):  # no LLVM here, or no executable memory
        return kernels
    module = Module(width, lambda name: bool(llvm.address_of_symbol(name)), level)
    names = {}
    for i, kernel in enumerate(kernels):
        try:
            if kernel.size:
                module.add(f"kernel{i}", kernel.formula.function)
                names[f"kernel{i}"] = kernel
        except Unsupported:
            continue
    addresses, code = linked(str(module), list(names), level)
    for address, kernel in zip(addresses, names.values(), strict=True):
        kernel.native, kernel.width, kernel.owner = _SIGNATURE(address), width, code
    return kernels


def linked(text: str, names: Sequence[str], level: int) -> tuple[list[int], object]:
    """The addresses of some functions of a module, and an object that keeps them valid."""
    llvm, cpu, features, _ = _host()
    target = llvm.Target.from_triple(llvm.get_process_triple())
    machine = target.create_target_machine(cpu=cpu, features=features, opt=level, jit=True)
    context = llvm.create_context()
    engine = llvm.create_mcjit_compiler(llvm.parse_assembly(text, context), machine)
    engine.finalize_object()
    code = _Code()
    weakref.finalize(code, _free, engine, context).atexit = False
    return [engine.get_function_address(name) for name in names], code


class _Code:
    """Stands for some machine code, which is freed with the last kernel that uses it."""


def _free(engine: Any, context: Any) -> None:
    # Left to the garbage collector, the context could go first, and that would crash.
    engine.close()
    context.close()
