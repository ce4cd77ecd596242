"""``transcribe study``."""

from __future__ import annotations

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from ..model.errors import unknown
from . import common as c


def study(
    name: Annotated[str, Argument(metavar="vaccination|lockdown", help="Which paper.")],
    out: Annotated[Path, Option(metavar="DIR", help="Where to write the report.")] = Path("out"),
    as_json: c.Json = False,
) -> None:
    """Reproduce a paper's study."""
    from transcribe.problems._studies import STUDIES

    from ..reporting import summary

    if name not in STUDIES:
        raise unknown("study", name, STUDIES)
    c.writable(out)
    with c.working("Studying") as progress:
        page, claims = STUDIES[name](progress)
    text = "\n".join(summary.aligned(summary.cells(claims.drop(columns="reason")), 4))
    record = {"status": "finished", "claims": summary.records(claims)}
    c.finish(
        text, record, as_json, out, lambda folder: page.write(folder / "report.html", beside=True)
    )
