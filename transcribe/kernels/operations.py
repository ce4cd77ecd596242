"""LLVM IR for each of CasADi's operations on vectors."""

from __future__ import annotations

from collections.abc import Callable

import casadi as ca


class Unsupported(Exception):
    """The function holds an operation that has no native form here."""


# Each template defines {r} from {a} and {b}. V is the vector type, and M its mask.
_ARITHMETIC = {
    ca.OP_ADD: "{r} = fadd V {a}, {b}",
    ca.OP_SUB: "{r} = fsub V {a}, {b}",
    ca.OP_MUL: "{r} = fmul V {a}, {b}",
    ca.OP_DIV: "{r} = fdiv V {a}, {b}",
    ca.OP_NEG: "{r} = fneg V {a}",
    ca.OP_SQ: "{r} = fmul V {a}, {a}",
    ca.OP_TWICE: "{r} = fadd V {a}, {a}",
    ca.OP_INV: "{r} = fdiv V ONE, {a}",
    ca.OP_LT: "{r}m = fcmp olt V {a}, {b}\nTRUTH",
    ca.OP_LE: "{r}m = fcmp ole V {a}, {b}\nTRUTH",
    ca.OP_EQ: "{r}m = fcmp oeq V {a}, {b}\nTRUTH",
    ca.OP_NE: "{r}m = fcmp une V {a}, {b}\nTRUTH",
    ca.OP_NOT: "{r}m = fcmp oeq V {a}, ZERO\nTRUTH",
    ca.OP_AND: "BOTH\n{r}m = and M {r}a, {r}b\nTRUTH",
    ca.OP_OR: "BOTH\n{r}m = or M {r}a, {r}b\nTRUTH",
    ca.OP_IF_ELSE_ZERO: "{r}m = fcmp une V {a}, ZERO\n{r} = select M {r}m, V {b}, V ZERO",
    ca.OP_SIGN: "{r}a = fcmp ogt V {a}, ZERO\n{r}b = fcmp olt V {a}, ZERO\n"
    "{r}c = select M {r}a, V ONE, V {a}\n{r}d = fneg V ONE\n{r} = select M {r}b, V {r}d, V {r}c",
}
_INTRINSICS = {
    ca.OP_SQRT: "sqrt",
    ca.OP_FABS: "fabs",
    ca.OP_COPYSIGN: "copysign",
    ca.OP_FMIN: "minnum",
    ca.OP_FMAX: "maxnum",
}
_NAMES = "exp expm1 log log1p pow sin cos tan asin acos atan atan2 sinh cosh tanh asinh acosh"
_NAMES += " atanh erf hypot fmod remainder floor ceil"
#: The C library's functions, called lane by lane, so that results match the interpreter's.
_LIBRARY = {getattr(ca, f"OP_{name.upper()}"): name for name in _NAMES.split()}
_LIBRARY[ca.OP_CONSTPOW] = "pow"
_TWO_OPERANDS = "copysign fmin fmax pow constpow atan2 hypot fmod remainder"
_BINARY = {getattr(ca, f"OP_{name.upper()}") for name in _TWO_OPERANDS.split()}
#: What LLVM's fast selector of instructions takes. It gives up on the rest of a block otherwise.
PLAIN = frozenset((ca.OP_ADD, ca.OP_SUB, ca.OP_MUL, ca.OP_DIV, ca.OP_SQ, ca.OP_TWICE, ca.OP_NEG))
# The fast selector has no fneg for vectors. This flips the same bit, which %sign holds.
_FLIP = "{r}a = bitcast V {a} to I \n{r}b = xor I {r}a, %sign\n{r} = bitcast I {r}b to V "


class Operations:
    """The text of the operations that one module uses, in which ``%V`` is the vector type.

    Args:
        width: The number of lanes.
        level: How hard LLVM will work. From 2 it may fuse a product and a sum.
        available: Whether the C library has a function.
    """

    def __init__(self, width: int, level: int, available: Callable[[str], bool]) -> None:
        self.width, self.level, self.available = width, level, available
        #: By operation: its text, from the number of its result and its two operands.
        self.templates: dict[int, Callable[[int, str, str], str]] = {}
        #: The functions that the operations so far call, by name.
        self.callees: dict[str, str] = {}

    def prepare(self, operations: set[int]) -> None:
        """Make the templates of some operations, or raise ``Unsupported``."""
        self.templates |= {op: self._template(op).format for op in operations - set(self.templates)}

    def _template(self, op: int) -> str:
        text = _FLIP if op == ca.OP_NEG and not self.level else _ARITHMETIC.get(op)
        text = text or self._call(op)
        if self.level > 1:
            for name in ("fadd", "fsub", "fmul"):
                text = text.replace(f"= {name} ", f"= {name} contract ")
        for word, meaning in (
            ("TRUTH", "{r} = select M {r}m, V ONE, V ZERO"),
            ("BOTH", "{r}a = fcmp une V {a}, ZERO\n{r}b = fcmp une V {b}, ZERO"),
            ("ZERO", "zeroinitializer"),
            ("ONE", "splat (double 1.0)"),
            (" V ", " %V "),
            (" M ", f" <{self.width} x i1> "),
            (" I ", f" <{self.width} x i64> "),
            *((f"{{r}}{letter}", f"%{letter}{{0}}") for letter in "abcdm"),
            ("{r}", "%{0}"),
            ("{a}", "{1}"),
            ("{b}", "{2}"),
        ):
            text = text.replace(word, meaning)
        return text

    def _call(self, op: int) -> str:
        """The template for an operation that is a call, with its callee recorded."""
        names = "ab" if op in _BINARY else "a"
        if op in _INTRINSICS:
            callee = f"llvm.{_INTRINSICS[op]}.v{self.width}f64"
            self.callees[callee] = f"declare %V @{callee}({', '.join(['%V'] * len(names))})"
        elif op in _LIBRARY and self.available(_LIBRARY[op]):
            callee = f"lanes.{_LIBRARY[op]}"
            self.callees[callee] = self._by_lane(_LIBRARY[op], names)
        else:
            raise Unsupported
        arguments = ", ".join(f"%V {{{name}}}" for name in names)
        return f"{{r}} = call V @{callee}({arguments})"

    def _by_lane(self, scalar: str, names: str) -> str:
        result = "poison"
        lines = [
            f"declare double @{scalar}({', '.join('double' for _ in names)})",
            f"define internal %V @lanes.{scalar}"
            f"({', '.join(f'%V %{name}' for name in names)}) nounwind {{",
        ]
        for i in range(self.width):
            lines += [f"%{name}{i} = extractelement %V %{name}, i32 {i}" for name in names]
            arguments = ", ".join(f"double %{name}{i}" for name in names)
            lines.append(f"%s{i} = call double @{scalar}({arguments})")
            lines.append(f"%v{i} = insertelement %V {result}, double %s{i}, i32 {i}")
            result = f"%v{i}"
        return "\n".join([*lines, f"ret %V {result}", "}"])
