"""A formula as text, much as it would be written in Python."""

from __future__ import annotations

from collections.abc import Callable

import casadi as ca

#: How tightly each kind of term binds.
_LOGIC, _RELATION, _SUM, _PRODUCT, _SIGN, _POWER, _ATOM = range(7)
_OPERATORS = {
    ca.OP_AND: (" & ", _LOGIC),
    ca.OP_OR: (" | ", _LOGIC),
    ca.OP_LT: (" < ", _RELATION),
    ca.OP_LE: (" <= ", _RELATION),
    ca.OP_EQ: (" == ", _RELATION),
    ca.OP_NE: (" != ", _RELATION),
    ca.OP_ADD: (" + ", _SUM),
    ca.OP_SUB: (" - ", _SUM),
    ca.OP_MUL: ("*", _PRODUCT),
    ca.OP_DIV: ("/", _PRODUCT),
    ca.OP_POW: ("**", _POWER),
    ca.OP_CONSTPOW: ("**", _POWER),
}
#: CasADi's shorthands: the text, how tightly it binds, and how tightly its operand must.
_UNARY = {
    ca.OP_NEG: ("-{}", _PRODUCT, _PRODUCT),
    ca.OP_SQ: ("{}**2", _POWER, _ATOM),
    ca.OP_TWICE: ("2*{}", _PRODUCT, _PRODUCT),
    ca.OP_INV: ("1/{}", _PRODUCT, _SIGN),
    ca.OP_NOT: ("~{}", _SIGN, _ATOM),
}
_NAMES = {getattr(ca, name): name[3:].lower() for name in dir(ca) if name.startswith("OP_")}
_NAMES |= {ca.OP_FMAX: "maximum", ca.OP_FMIN: "minimum", ca.OP_FABS: "abs"}
#: More terms than fit on a few lines. Shared parts count each time, or the text could be endless.
_MOST_TERMS = 120
_MOST_SYMBOLS = 6


class _TooLong(Exception):
    """The formula is not worth spelling out."""


def text(formula: ca.SX, name: Callable[[ca.SX], str] = str) -> str:
    """A scalar formula, with each symbol under its ``name``; or if it is long, what it involves."""
    try:
        return _Writer(name).term(formula, _LOGIC)
    except _TooLong:
        symbols = ca.symvar(formula)
        more = ", ..." * (len(symbols) > _MOST_SYMBOLS)
        return f"a formula in {', '.join(map(name, symbols[:_MOST_SYMBOLS]))}{more}"


class _Writer:
    def __init__(self, name: Callable[[ca.SX], str]) -> None:
        self.name, self.terms = name, 0

    def term(self, node: ca.SX, least: int = _LOGIC) -> str:
        """Its text, in brackets unless it binds at ``least`` so tightly."""
        self.terms += 1
        if self.terms > _MOST_TERMS or node.is_output():  # that of a function in CasADi
            raise _TooLong
        written, binds = self._bare(node)
        return written if binds >= least else f"({written})"

    def _bare(self, node: ca.SX) -> tuple[str, int]:
        if node.is_constant():
            return f"{float(node):.7g}", _SIGN if float(node) < 0 else _ATOM
        if node.is_symbolic():
            return self.name(node), _ATOM
        op, parts = node.op(), [node.dep(i) for i in range(node.n_dep())]
        if choice := _choice(op, parts):
            return f"where({', '.join(map(self.term, choice))})", _ATOM
        if op in _UNARY:
            pattern, binds, least = _UNARY[op]
            return pattern.format(self.term(parts[0], least)), binds
        if op not in _OPERATORS:
            return f"{_NAMES[op]}({', '.join(map(self.term, parts))})", _ATOM
        sign, binds = _OPERATORS[op]
        left = binds if binds in (_SUM, _PRODUCT) else _SUM if binds == _RELATION else _ATOM
        right = binds if op == ca.OP_ADD else max(left, binds + 1)
        return self.term(parts[0], left) + sign + self.term(parts[1], right), binds


def _choice(op: int, parts: list[ca.SX]) -> list[ca.SX]:
    """The arguments of a ``where``, which CasADi holds as a sum of two terms that may be zero."""
    if op == ca.OP_IF_ELSE_ZERO:
        return [*parts, ca.SX(0)]
    if op == ca.OP_ADD and all(part.op() == ca.OP_IF_ELSE_ZERO for part in parts):
        condition, other = (part.dep(0) for part in parts)
        if other.op() == ca.OP_NOT and ca.is_equal(other.dep(0), condition):
            return [condition, *(part.dep(1) for part in parts)]
    return []
