"""Stands for a checkout's folder ``problems/``. In a wheel that is here, and Python prefers it."""

import sys as _sys
import typing as _typing
from importlib.machinery import SourceFileLoader as _Loader
from pathlib import Path as _Path

_folder = _Path(__file__).resolve().parents[1] / "problems"
__path__ = __spec__.submodule_search_locations = [str(_folder)]
__package__, __file__ = __name__, str(_folder / "__init__.py")
_Loader(__name__, __file__).exec_module(_sys.modules[__name__])

if _typing.TYPE_CHECKING:

    def __getattr__(name: str) -> _typing.Any: ...
