"""JSON that strict readers accept, although it holds numbers that are not finite."""

from __future__ import annotations

import json
import math
from collections.abc import Callable
from typing import Any

#: The only key of an object that stands for such a number, and that key's values.
_KEY, _WORDS = "$number", ("inf", "-inf", "nan")


def dumps(record: Any, other: Callable[[Any], Any]) -> str:
    """The text of a record. ``other`` gives a plainer value for one that JSON has no type for."""

    def strict(value: Any) -> Any:
        if isinstance(value, float) and not math.isfinite(value):
            return {_KEY: str(float(value))}
        if isinstance(value, dict):
            return {key: strict(item) for key, item in value.items()}
        return list(map(strict, value)) if isinstance(value, list | tuple) else value

    return json.dumps(strict(record), default=lambda value: strict(other(value)), skipkeys=True)


def loads(text: str | bytes) -> Any:
    """The reverse. It also reads the bare ``Infinity`` and ``NaN`` of earlier versions."""

    def number(found: dict[str, Any]) -> Any:
        return float(found[_KEY]) if len(found) == 1 and found.get(_KEY) in _WORDS else found

    return json.loads(text, object_hook=number)
