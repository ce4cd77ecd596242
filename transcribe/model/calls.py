"""The arguments of a NumPy call on symbols, checked by NumPy itself on arrays of ones."""

from __future__ import annotations

import functools
import inspect
import math
import operator
from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np

from .arrays import Floats
from .dates import is_pandas
from .errors import ModelError
from .expression import Condition, Expr, as_conditions, as_numbers, counted, symbolic, wrap
from .hints import FILL_IT, HINTS
from .labels import Axes, forgotten
from .memory import require_formula

#: An operand of a product. A matrix of numbers stays as it is, so that its zeros cost nothing.
Factor: TypeAlias = Expr | Floats


def factor(value: Any) -> Factor:
    """A value as an operand of a product."""
    plain = type(value) is np.ndarray and value.ndim == 2 and value.dtype.kind in "fiu"
    return value if plain and value.size else wrap(value)


#: These leave each label of their first operand where it is, whatever comes to stand there.
_IN_PLACE = ("interp", "roll", "triu", "tril")
_signature = functools.cache(inspect.signature)
#: How an argument is read, by its parameter's annotation. Any other must be free of symbols.
_READERS: dict[str, Callable[[Any], Any]] = {
    "Expr": wrap,
    "Factor": factor,
    "Expr | None": lambda value: None if value is None else wrap(value),
    "Sequence[Expr]": lambda values: [wrap(value) for value in values],
}


def original(name: str) -> Any:
    """NumPy's function of a name. SciPy's ``erf`` takes and gives what ``tanh`` does."""
    return operator.attrgetter("tanh" if name == "erf" else name)(np)


def checked(name: str, function: Callable[..., Any]) -> Callable[..., Any]:
    """A function that rejects what NumPy's rejects, and gives conditions where that gives booleans.

    It deals with ``out`` and ``dtype``, and wraps the arguments that are annotated as expressions.
    """

    def call(*args: Any, **options: Any) -> Any:
        if (out := options.pop("out", None)) is not None:
            return _stored(call(*args, **options), out)
        if isinstance(ufunc := original(name), np.ufunc) and len(args) != ufunc.nin:
            raise ModelError(f"numpy.{name} takes {ufunc.nin} operand(s), not {len(args)}.")
        args = tuple(counted(args))
        # Binding comes first, or NumPy would write into an `out` that is given by position.
        typed = "dtype" in _signature(function).parameters
        bound = _bound(
            name, function, args, {k: v for k, v in options.items() if typed or k != "dtype"}
        )
        _require_room(name, bound)
        wanted, operands = _trial(name, args, options), bound.args
        if options.get("dtype") is not None and not typed:
            if np.dtype(options["dtype"]) != float:
                raise ModelError(f"On symbols, numpy.{name} takes no dtype but float.")
            operands = tuple(as_numbers(v) if isinstance(v, Expr) else v for v in operands)
        result = function(*operands, **bound.kwargs)
        if not isinstance(result, Expr):
            return result
        if any(result is operand for operand in operands):
            result = result.copy()
        if result.shape and (name in _IN_PLACE or result.axes is None):
            result.axes = _axes(name, result, operands)
        if wanted.dtype == bool:
            return as_conditions(result)
        return as_numbers(result) if isinstance(result, Condition) else result

    return call


def _require_room(name: str, bound: inspect.BoundArguments) -> None:
    """Refuse a result far larger than its operands, since even the trial would be as large."""
    if name.endswith("outer"):
        sizes = tuple(value.size for value in bound.args)
        require_formula(sizes, math.prod(sizes))
    elif name in ("tile", "repeat"):
        counts = (*bound.args, bound.kwargs.get("reps" if name == "tile" else "repeats"))[1]
        counts = counts if name == "tile" and isinstance(counts, list | tuple) else [counts]
        copies = math.prod(int(each) for each in counts if isinstance(each, int | np.integer))
        require_formula((bound.args[0].size * copies,), 0)


def _axes(name: str, result: Expr, operands: tuple[Any, ...]) -> Axes:
    """Those of a result that has been given none: it remembers the order of its operands'."""
    if name in _IN_PLACE and operands[0].shape == result.shape:
        axes: Axes = operands[0].axes
        return axes
    arrays = (each for value in operands for each in (value if type(value) is list else [value]))
    rest = forgotten(axis for each in arrays if isinstance(each, Expr) for axis in each.axes or ())
    return (rest,) * result.ndim if rest else None


def _stored(result: Any, out: Any) -> Any:
    """The array ``out``, once a result is in it."""
    target = out[0] if isinstance(out, tuple) and len(out) == 1 else out
    if not (isinstance(target, Expr) or getattr(target, "dtype", None) == np.object_):
        raise ModelError(
            "A symbol cannot be stored in an existing NumPy array of numbers.",
            f"Write a = a + b in place of a += b. {FILL_IT}",
        )
    target[...] = result
    return target


def direct(name: str, function: Callable[..., Any]) -> Callable[..., Any]:
    """The same for a ufunc that checks its own operands, which keeps plain arithmetic quick."""
    operands, careful = original(name).nin, checked(name, function)

    def call(*args: Any, **options: Any) -> Any:
        return careful(*args, **options) if options or len(args) != operands else function(*args)

    return call


def _bound(
    name: str, function: Callable[..., Any], args: tuple[Any, ...], options: dict[str, Any]
) -> inspect.BoundArguments:
    signature = _signature(function)
    try:
        bound = signature.bind(*args, **options)
    except TypeError as error:
        what = f"On symbols, numpy.{name} does not take these arguments: {error}."
        raise ModelError(what) from None
    for key, value in bound.arguments.items():
        parameter = signature.parameters[key]
        if parameter.kind == parameter.VAR_POSITIONAL and parameter.annotation == "Expr":
            bound.arguments[key] = tuple(map(wrap, value))
        elif reader := _READERS.get(parameter.annotation):
            bound.arguments[key] = reader(value)
        elif symbolic(list(value.values()) if isinstance(value, dict) else value):
            raise ModelError(f"The {key} of numpy.{name} must be numeric, not symbolic.")
    return bound


def _trial(name: str, args: tuple[Any, ...], options: dict[str, Any]) -> Any:
    """NumPy's result with ones in place of the symbols."""
    args, options = _ones(args), {key: _ones(value) for key, value in options.items()}
    try:
        with np.errstate(all="ignore"):
            return original(name)(*args, **options)
    except Exception as error:  # NumPy rejects in many ways, and a warning may be set to raise
        reason = str(error).rstrip(". ")
        raise ModelError(
            f"numpy.{name} rejects these arguments: {reason}.", HINTS.get(name, "")
        ) from None


def _ones(value: Any) -> Any:
    if not symbolic(value):
        return np.asarray(value) if is_pandas(value, "Series", "DataFrame") else value
    if isinstance(value, list | tuple):
        return tuple(map(_ones, value))
    value = wrap(value)
    return np.ones(value.shape, bool if isinstance(value, Condition) else float)
