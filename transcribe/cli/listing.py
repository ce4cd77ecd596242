"""``transcribe list``."""

from __future__ import annotations

import inspect
import sys
import textwrap

from .common import Json, finish
from .targets import ready_made


def problems(as_json: Json = False) -> None:
    """List the ready-made problems and their scenarios."""
    from transcribe.problems.calibrations import CALIBRATIONS
    from transcribe.problems.classics import CLASSICS

    found: dict[str, dict[str, object]] = {}
    lines = []
    for name, build in ready_made().items():
        about = (inspect.getdoc(build) or "").partition("\n")[0]
        entry = found.setdefault(name, {"description": about})
        lines += [name, f"    {about}"]
        if name in CLASSICS:
            classic = CLASSICS[name]
            entry |= {"cost": classic.verified, "source": classic.source}
            more = f"Best known cost {classic.verified:.8g}. Source: {classic.source}."
        else:
            scenarios = list(sys.modules[build.__module__].SCENARIOS)
            default = inspect.signature(build).parameters["scenario"].default
            entry |= {"scenarios": scenarios, "default": default}
            more = f"Scenarios: {', '.join(scenarios)}. The default is {default}."
        lines += textwrap.wrap(
            more, 100, initial_indent="    ", subsequent_indent="    ", break_on_hyphens=False
        )
    fits = {
        name: (inspect.getdoc(build) or "").partition("\n")[0]
        for name, build in CALIBRATIONS.items()
    }
    lines += [
        "",
        "For `transcribe calibrate`:",
        *(f"{name}\n    {text}" for name, text in fits.items()),
    ]
    finish("\n".join(lines), {"problems": found, "calibrations": fits}, as_json)
