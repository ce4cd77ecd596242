"""Machine code for this processor, from the text of an LLVM module."""

from __future__ import annotations

import contextlib
import functools
import os
import threading
import weakref
from collections.abc import Sequence
from typing import Any

from ..model.clock import cores

#: Held while LLVM compiles. A fork waits for it, or the child would find LLVM locked for good.
_COMPILING = threading.RLock()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(
        before=_COMPILING.acquire,
        after_in_parent=_COMPILING.release,
        after_in_child=_COMPILING.release,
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


def callable_by_name(name: str) -> bool:
    """Whether native code can call a function of this process."""
    return bool(_host()[0].address_of_symbol(name))


class Code:
    """Some functions of a module. Their addresses are valid for as long as this lives.

    LLVM needs no Python while it compiles, so it does that on a second core, if there is one, until
    an address is asked for. A higher ``level`` compiles more slowly to faster code.
    """

    def __init__(self, text: str, names: Sequence[str], level: int) -> None:
        llvm, cpu, features, _ = _host()
        target = llvm.Target.from_triple(llvm.get_process_triple())
        machine = target.create_target_machine(cpu=cpu, features=features, opt=level, jit=True)
        context = llvm.create_context()
        self._engine = llvm.create_mcjit_compiler(llvm.parse_assembly(text, context), machine)
        weakref.finalize(self, _free, self._engine, context).atexit = False
        self._names, self._addresses = names, dict[str, int]()
        if cores() > 1:
            with contextlib.suppress(RuntimeError):  # the process may have no threads to spare
                threading.Thread(target=self._compile).start()

    def address(self, name: str) -> int:
        """That of one of the functions."""
        if not self._addresses:
            self._compile()
        return self._addresses[name]

    def _compile(self) -> None:
        with _COMPILING:
            if not self._addresses:
                self._engine.finalize_object()
                self._addresses = {n: self._engine.get_function_address(n) for n in self._names}


def _free(engine: Any, context: Any) -> None:
    # Left to the garbage collector, the context could go first, and that would crash.
    engine.close()
    context.close()
