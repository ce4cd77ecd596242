"""Digests that tell whether two problems are the same, whichever process stated them."""

from __future__ import annotations

import hashlib
from typing import Any

import casadi as ca
import numpy as np

from ..model.arrays import column
from ..model.model import Model

_NAMES = {getattr(ca, name): name for name in dir(ca) if name.startswith("OP_")}


def digest(*parts: Any) -> str:
    """A short name for some arrays, and some values that ``repr`` spells out in full."""
    total = hashlib.sha256()
    for part in parts:
        flat = (np.asarray(part, "<f8") + 0.0).tobytes() if isinstance(part, np.ndarray) else None
        total.update(repr(part if flat is None else flat.hex()).encode())
    return total.hexdigest()[:32]


def _formulas(inputs: ca.SX, outputs: ca.SX) -> list[str]:
    """A digest of each output's graph, whatever order CasADi would evaluate it in."""
    function = ca.Function("formulas", [inputs], [outputs])
    held: dict[int, str] = {}
    found = [""] * outputs.numel()
    for k in range(function.n_instructions()):
        op, sources = function.instruction_id(k), function.instruction_input(k)
        places = function.instruction_output(k)
        if op == ca.OP_OUTPUT:
            found[places[1]] = held[sources[0]]
        elif op == ca.OP_INPUT:
            held[places[0]] = f"input {sources[1]}"
        elif op == ca.OP_CONST:
            held[places[0]] = function.instruction_constant(k).hex()
        elif op == ca.OP_CALL:  # the callee is more than its name
            return [digest(function.serialize())]
        else:
            held[places[0]] = digest(_NAMES[op], *(held[source] for source in sources))
    return found


def fingerprint(model: Model) -> str:
    """All that decides a model's answers, but for its parameters' values and its grids."""
    horizon, parts = model.horizon, list[Any]()
    shares = np.linspace(0, 1, 33)
    times = horizon.start + shares * ((horizon.guess or min(horizon.upper, 1e3)) - horizon.start)
    for item in model.declared:
        parts += [item.kind, item.name, item.symbol.shape, item.scale]
        parts += [item.guess(times, shares)] if item.guess else []
        parts += [item.curve.breaks, item.curve.values] if item.curve is not None else []
    along = column([model.flow, model.path_bodies, model.start, model.sides])
    return digest(
        *parts,
        (horizon.start, horizon.lower, horizon.upper, horizon.guess, model.sense),
        [(limit.label, limit.source) for limit in model.path + model.end],
        _formulas(column([model.point, model.theta]), along),
        _formulas(column([model.outcome, model.theta]), model.end_bodies),
    )
