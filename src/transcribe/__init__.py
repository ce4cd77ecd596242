"""Optimal control by direct transcription, with every answer verified on the true dynamics."""

from .formats.bocop import Bocop, read_bocop
from .load import load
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
from .optimizers.evolution import Evolution
from .reporting.report import Report
from .results.diagnosis import Diagnosis
from .results.solution import Infeasible, Interrupted, Solution, SolveError
from .results.versions import VERSION as __version__
from .solve import simulate, solve
from .studies.compare import Comparison, cross_check
from .studies.ensemble import ensemble
from .studies.scores import Scores, score
from .studies.sweep import sweep
from .transcription.methods import Collocation, Shooting
from .verification.certificate import Certificate, Check

__all__ = [
    "Bocop",
    "Certificate",
    "Check",
    "Collocation",
    "Comparison",
    "Curve",
    "Diagnosis",
    "Evolution",
    "Expr",
    "Free",
    "FreeTime",
    "Infeasible",
    "Interrupted",
    "ModelError",
    "PiecewiseConstant",
    "Policy",
    "Problem",
    "Report",
    "Scores",
    "Shooting",
    "Solution",
    "SolveError",
    "__version__",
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
    "cross_check",
    "ensemble",
    "erf",
    "exp",
    "expm1",
    "floor",
    "hypot",
    "load",
    "log",
    "log1p",
    "log10",
    "maximum",
    "minimum",
    "read_bocop",
    "score",
    "sign",
    "simulate",
    "sin",
    "sinh",
    "solve",
    "sqrt",
    "sweep",
    "tan",
    "tanh",
    "where",
]
