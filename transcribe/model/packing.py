"""Pickling for values that hold CasADi symbols, so that problems can reach other processes."""

from __future__ import annotations

import io
import pickle
from typing import Any

import casadi as ca


def packed(value: Any) -> tuple[bytes, str]:
    """The value without its formulas, and those in one piece, which keeps shared symbols shared."""
    import cloudpickle  # a guess may be a lambda

    formulas: list[ca.SX] = []

    def set_aside(_: Any, item: Any) -> int | None:
        if not isinstance(item, ca.SX):
            return None
        formulas.append(item)
        return len(formulas) - 1

    rest, serializer = io.BytesIO(), ca.StringSerializer()
    type("Pickler", (cloudpickle.Pickler,), {"persistent_id": set_aside})(rest).dump(value)
    serializer.pack(formulas)
    return rest.getvalue(), serializer.encode()


def unpacked(rest: bytes, text: str) -> Any:
    """The reverse of ``packed``."""
    formulas = ca.StringDeserializer(text).unpack()

    class Unpickler(pickle.Unpickler):
        def persistent_load(self, index: int) -> ca.SX:
            return formulas[index]

    return Unpickler(io.BytesIO(rest)).load()
