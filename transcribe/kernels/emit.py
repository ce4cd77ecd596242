"""LLVM IR for a CasADi function, with one point in each lane of a vector."""

from __future__ import annotations

import struct
from collections.abc import Callable

import casadi as ca


class Unsupported(Exception):
    """The function holds an operation that has no native form here."""


# Each template defines {r} from {a} and {b}. V is the vector type, M its mask.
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

# The last vector overlaps the one before, so that no lane reads or writes past the end.
_FUNCTION = """
define void @{name}(i64 %n, ptr noalias %in, i64 %ins, ptr noalias %shared, ptr noalias %out,
                    i64 %outs) nounwind {{
entry:
%last = sub i64 %n, {width}
br label %loop
loop:
%count = phi i64 [0, %entry], [%next, %loop]
%past = icmp sgt i64 %count, %last
%at = select i1 %past, i64 %last, i64 %count
%from = getelementptr double, ptr %in, i64 %at
%to = getelementptr double, ptr %out, i64 %at
{body}
%next = add i64 %count, {width}
%more = icmp slt i64 %next, %n
br i1 %more, label %loop, label %done
done:
ret void
}}"""


class Module:
    """The text of one LLVM module. ``available`` says whether the C library has a function."""

    def __init__(self, width: int, available: Callable[[str], bool]) -> None:
        self.width = width
        self.available = available
        self.vector = f"<{width} x double>"
        self.parts: dict[str, str] = {}
        self.templates = {op: self._expanded(text) for op, text in _ARITHMETIC.items()}

    def __str__(self) -> str:
        return "\n".join(self.parts.values())

    def add(self, name: str, function: ca.Function) -> None:
        """Define ``name`` for a function of (per-point inputs, shared inputs) with one output."""
        vector, lines = self.vector, []
        held: dict[int, str] = {}  # the value now in each of CasADi's registers
        for k in range(function.n_instructions()):
            op, r = function.instruction_id(k), f"%r{k}"
            if op == ca.OP_OUTPUT:
                value = held[function.instruction_input(k)[0]]
                lines.append(
                    f"{r}o = mul i64 %outs, {function.instruction_output(k)[1]}\n"
                    f"{r}p = getelementptr double, ptr %to, i64 {r}o\n"
                    f"store {vector} {value}, ptr {r}p, align 8"
                )
                continue
            if op == ca.OP_CONST:
                r = self._constant(function.instruction_constant(k))
            elif op == ca.OP_INPUT:
                lines.append(self._load(r, *function.instruction_input(k)))
            else:
                operands = [held[register] for register in function.instruction_input(k)]
                if op not in self.templates:
                    self.templates[op] = self._call(op, len(operands))
                lines.append(self.templates[op].format(r=r, a=operands[0], b=operands[-1]))
            held[function.instruction_output(k)[0]] = r
        self.parts[name] = _FUNCTION.format(name=name, width=self.width, body="\n".join(lines))

    def _constant(self, value: float) -> str:
        lane = f"double 0x{struct.pack('>d', value).hex()}"
        return f"<{', '.join([lane] * self.width)}>"

    def _expanded(self, text: str) -> str:
        for word, meaning in (
            ("TRUTH", "{r} = select M {r}m, V ONE, V ZERO"),
            ("BOTH", "{r}a = fcmp une V {a}, ZERO\n{r}b = fcmp une V {b}, ZERO"),
            ("ZERO", "zeroinitializer"),
            ("ONE", self._constant(1.0)),
            (" V ", f" {self.vector} "),
            (" M ", f" <{self.width} x i1> "),
        ):
            text = text.replace(word, meaning)
        return text

    def _load(self, r: str, argument: int, row: int) -> str:
        vector = self.vector
        if argument == 0:
            return (
                f"{r}o = mul i64 %ins, {row}\n{r}p = getelementptr double, ptr %from, i64 {r}o\n"
                f"{r} = load {vector}, ptr {r}p, align 8"
            )
        return (
            f"{r}p = getelementptr double, ptr %shared, i64 {row}\n{r}s = load double, ptr {r}p\n"
            f"{r}v = insertelement {vector} poison, double {r}s, i32 0\n"
            f"{r} = shufflevector {vector} {r}v, {vector} poison, "
            f"<{self.width} x i32> zeroinitializer"
        )

    def _call(self, op: int, arity: int) -> str:
        """The template for an operation that is a call, with the callee added to the module."""
        vector, names = self.vector, "ab"[:arity]
        if op in _INTRINSICS:
            callee = f"llvm.{_INTRINSICS[op]}.v{self.width}f64"
            self.parts[callee] = f"declare {vector} @{callee}({', '.join([vector] * arity)})"
        elif op in _LIBRARY and self.available(_LIBRARY[op]):
            callee = f"lanes.{_LIBRARY[op]}"
            self.parts[callee] = self._by_lane(_LIBRARY[op], names)
        else:
            raise Unsupported
        arguments = ", ".join(f"{vector} {{{name}}}" for name in names)
        return f"{{r}} = call {vector} @{callee}({arguments})"

    def _by_lane(self, scalar: str, names: str) -> str:
        vector, result = self.vector, "poison"
        lines = [
            f"declare double @{scalar}({', '.join('double' for _ in names)})",
            f"define internal {vector} @lanes.{scalar}"
            f"({', '.join(f'{vector} %{name}' for name in names)}) nounwind {{",
        ]
        for i in range(self.width):
            lines += [f"%{name}{i} = extractelement {vector} %{name}, i32 {i}" for name in names]
            arguments = ", ".join(f"double %{name}{i}" for name in names)
            lines.append(f"%s{i} = call double @{scalar}({arguments})")
            lines.append(f"%v{i} = insertelement {vector} {result}, double %s{i}, i32 {i}")
            result = f"%v{i}"
        return "\n".join([*lines, f"ret {vector} {result}", "}"])
