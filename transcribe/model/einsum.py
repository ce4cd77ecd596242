"""``np.einsum`` and ``np.tensordot``, as a chain of matrix products."""

from __future__ import annotations

import math
import string
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from .arrays import column
from .expression import Expr, as_numbers, in_order
from .labels import Axes, common, named
from .products import contract, remembering

#: Stand for the axes of an ellipsis, counted from the last. No user can write these.
_SPARE = "".join(map(chr, range(0x100, 0x140)))


class _Term(NamedTuple):
    """An array, and a different letter for each of its axes."""

    array: Expr
    letters: str

    def arranged(self, *groups: str) -> Any:
        """Its positions, with an axis for each group of letters."""
        lengths = dict(zip(self.letters, self.array.shape, strict=True))
        moved = self.array.positions().transpose([self.letters.index(k) for k in "".join(groups)])
        return moved.reshape([math.prod(lengths[k] for k in group) for group in groups])


def _einsum(subscripts: str, *operands: Expr, optimize: Any = False) -> Expr:
    inputs, output = _spelled(subscripts, [operand.ndim for operand in operands])
    lengths: dict[str, int] = {}
    for letters, operand in zip(inputs, operands, strict=True):
        for letter, length in zip(letters, operand.shape, strict=True):
            lengths[letter] = length if lengths.get(letter, 1) == 1 else lengths[letter]
    arrays, axes = _aligned(list(operands), inputs, output, lengths)
    if len(arrays) == 1 and set(inputs[0]) == set(output):  # NumPy gives a view
        result = arrays[0].moved(lambda positions: np.einsum(subscripts, positions))
        result.axes = axes
        return result
    terms = [_term(*pair, lengths) for pair in zip(arrays, inputs, strict=True)]
    total = _summed(terms[0], output + "".join(inputs[1:]))
    for i, term in enumerate(terms[1:], 2):
        total = _product(total, term, output + "".join(inputs[i:]), lengths)
    result = total.array.at(total.arranged(*output))
    result.axes = axes
    return result


def _aligned(
    arrays: list[Expr], inputs: list[str], output: str, lengths: dict[str, int]
) -> tuple[list[Expr], Axes]:
    """The operands with the axes of each letter in one order, and the axes of the result."""
    if not any(named(array.axes) for array in arrays):
        return arrays, None
    orders, shared = [list[Any]([None] * array.ndim) for array in arrays], {}
    for letter, length in lengths.items():
        places = [
            (i, k)
            for i, letters in enumerate(inputs)
            for k, own in enumerate(letters)
            if own == letter and arrays[i].shape[k] == length
        ]
        axes = [(arrays[i].axes or [None] * arrays[i].ndim)[k] for i, k in places]
        shared[letter], moves = common(axes)
        for (i, k), move in zip(places, moves, strict=True):
            orders[i][k] = move
    kept = [shared.pop(letter) for letter in output]
    return list(map(in_order, arrays, orders)), remembering(kept, list(shared.values()))


def _spelled(subscripts: str, dimensions: list[int]) -> tuple[list[str], str]:
    """A letter for every axis of each operand, and of the result."""
    left, arrow, right = subscripts.replace(" ", "").partition("->")
    inputs = []
    for letters, count in zip(left.split(","), dimensions, strict=True):
        hidden = max(count - len(letters.replace("...", "")), 0)
        inputs.append(letters.replace("...", _SPARE[:hidden][::-1]))
    every = "".join(inputs)
    spare = "".join(letter for letter in _SPARE[::-1] if letter in every)
    lone = "".join(sorted(k for k in every if every.count(k) == 1 and k not in _SPARE))
    return inputs, right.replace("...", spare) if arrow else spare + lone


def _term(array: Expr, letters: str, lengths: dict[str, int]) -> _Term:
    """An operand, spread along axes of length one, with diagonals where a letter is repeated."""
    own = "".join(dict.fromkeys(letters))
    positions = np.broadcast_to(array.positions(), [lengths[k] for k in letters])
    chosen = np.einsum(positions, list(map(own.index, letters)), list(range(len(own))))
    return _Term(as_numbers(array).at(chosen), own)


def _summed(term: _Term, needed: str) -> _Term:
    axes = tuple(i for i, letter in enumerate(term.letters) if letter not in needed)
    array = term.array.sum(axes) if axes else term.array
    return _Term(array, "".join(letter for letter in term.letters if letter in needed))


def _product(a: _Term, b: _Term, needed: str, lengths: dict[str, int]) -> _Term:
    """One matrix product for each value of the letters that are shared, and still needed."""
    a, b = _summed(a, needed + b.letters), _summed(b, needed + a.letters)
    stack = "".join(k for k in a.letters if k in b.letters and k in needed)
    inner = "".join(k for k in a.letters if k in b.letters and k not in needed)
    rows = "".join(k for k in a.letters if k not in b.letters)
    columns = "".join(k for k in b.letters if k not in a.letters)
    pairs = zip(a.arranged(stack, rows, inner), b.arranged(stack, inner, columns), strict=True)
    parts = (contract(a.array.at(left), b.array.at(right)).sx for left, right in pairs)
    letters = stack + rows + columns
    return _Term(Expr(column(parts), tuple(lengths[k] for k in letters)), letters)


def _tensordot(a: Expr, b: Expr, axes: Any = 2) -> Expr:
    paired = axes if np.iterable(axes) else (range(-axes, 0), range(axes))
    left = list(string.ascii_lowercase[: a.ndim])
    right = list(string.ascii_uppercase[: b.ndim])
    for i, j in zip(*(np.ravel(each).astype(int) for each in paired), strict=True):
        right[j] = left[i]
    kept = "".join(k for k in left + right if (k in left) != (k in right))
    return _einsum(f"{''.join(left)},{''.join(right)}->{kept}", a, b)


FUNCTIONS: dict[str, Callable[..., Any]] = {"einsum": _einsum, "tensordot": _tensordot}
