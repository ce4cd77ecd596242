"""How values and places in the source appear in IPython and Jupyter, neither of which is needed."""

from __future__ import annotations

import re
import sys

#: The file that a kernel says a cell is in. There is no such file.
_CELL = re.compile(r"<ipython-input-.*>|.*[/\\]ipykernel_\d+[/\\]\d+\.py")


class Summarized:
    """A value that a cell shows as ``print`` would. Within a list it keeps its one line."""

    def _repr_mimebundle_(self, include: object = None, exclude: object = None) -> dict[str, str]:
        return {"text/plain": str(self)}


def source_name(file: str) -> str:
    """A file's own name; or for a cell, what a traceback calls it."""
    shell = getattr(sys.modules.get("IPython"), "get_ipython", lambda: None)()
    namer = getattr(getattr(shell, "compile", None), "format_code_name", None)
    if namer and (name := namer(file)):
        return f"cell {name[1]}"
    # A sweep's workers have the problem, but not the shell that knows its cells.
    return "a notebook's cell" if _CELL.fullmatch(file) else file
