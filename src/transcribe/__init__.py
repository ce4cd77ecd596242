"""Optimal control by direct transcription, with every answer verified on the true dynamics."""

from .model.errors import ModelError
from .model.expression import Expr
from .model.functions import (
    acos,
    acosh,
    asin,
    asinh,
    atan,
    atan2,
    atanh,
    between,
    ceil,
    clip,
    cos,
    cosh,
    erf,
    exp,
    expm1,
    floor,
    hypot,
    log,
    log1p,
    log10,
    maximum,
    minimum,
    sign,
    sin,
    sinh,
    sqrt,
    tan,
    tanh,
    where,
)
from .model.grids import Free, FreeTime, PiecewiseConstant
from .model.policy import Curve, Policy
from .model.problem import Problem
from .results.diagnosis import Diagnosis
from .results.solution import Infeasible, Solution, SolveError
from .solve import simulate, solve
from .transcription.methods import Collocation, Shooting
from .verification.certificate import Certificate, Check

__version__ = "0.1.0"

__all__ = [
    "Certificate",
    "Check",
    "Collocation",
    "Curve",
    "Diagnosis",
    "Expr",
    "Free",
    "FreeTime",
    "Infeasible",
    "ModelError",
    "PiecewiseConstant",
    "Policy",
    "Problem",
    "Shooting",
    "Solution",
    "SolveError",
    "acos",
    "acosh",
    "asin",
    "asinh",
    "atan",
    "atan2",
    "atanh",
    "between",
    "ceil",
    "clip",
    "cos",
    "cosh",
    "erf",
    "exp",
    "expm1",
    "floor",
    "hypot",
    "log",
    "log1p",
    "log10",
    "maximum",
    "minimum",
    "sign",
    "simulate",
    "sin",
    "sinh",
    "solve",
    "sqrt",
    "tan",
    "tanh",
    "where",
]
