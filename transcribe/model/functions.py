"""Mathematical functions of expressions, and the table that lets NumPy's own call them."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from . import einsum, elementwise, filling, indexing, products, rearranging, reductions, tables
from .calls import checked, direct
from .expression import NUMPY, Between, Expr, symbolic

NUMPY.update(indexing.METHODS)
for _module in (einsum, elementwise, filling, products, rearranging, reductions, tables):
    NUMPY.update({name: checked(name, function) for name, function in _module.FUNCTIONS.items()})
for _module in (elementwise, products):
    NUMPY.update({name: direct(name, function) for name, function in _module.UFUNCS.items()})


def _public(name: str, numeric: Callable[..., Any] | None = None) -> Callable[..., Any]:
    def function(*args: Any, **options: Any) -> Any:
        if symbolic((*args, *options.values())):
            return NUMPY[name](*args, **options)
        return (numeric or getattr(np, name))(*args, **options)

    function.__name__ = function.__qualname__ = name
    function.__doc__ = f"``{name}``, element by element, of symbols or of numbers."
    return function


exp = _public("exp")
expm1 = _public("expm1")
log = _public("log")
log1p = _public("log1p")
log10 = _public("log10")
sqrt = _public("sqrt")
sin = _public("sin")
cos = _public("cos")
tan = _public("tan")
asin = _public("arcsin")
acos = _public("arccos")
atan = _public("arctan")
atan2 = _public("arctan2")
sinh = _public("sinh")
cosh = _public("cosh")
tanh = _public("tanh")
asinh = _public("arcsinh")
acosh = _public("arccosh")
atanh = _public("arctanh")
hypot = _public("hypot")
erf = _public("erf", np.vectorize(math.erf))
sign = _public("sign")
floor = _public("floor")
ceil = _public("ceil")
maximum = _public("maximum")
minimum = _public("minimum")
where = _public("where")
clip = _public("clip")


def between(lower: Any, value: Any, upper: Any) -> Expr:
    """``lower <= value <= upper``, as one constraint or as a condition for ``where``."""
    return Between(lower, value, upper)
