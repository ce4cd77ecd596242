"""Imports run one way, and importing the library is light."""

import ast
import re
import subprocess
import sys
from pathlib import Path

import transcribe as tr

ROOT = Path(__file__).parents[1]
SOURCE = ROOT / "transcribe"
#: As the architecture page lists them.
ORDER = re.findall(
    r"^\| `(\w+)(?:/|\.py)`", (ROOT / "docs/architecture.md").read_text("utf-8"), re.M
)


def test_the_architecture_page_lists_the_folders():
    assert sorted(ORDER) == sorted(
        path.stem for path in SOURCE.glob("[a-z]*") if path.suffix != ".typed"
    )


def test_imports_run_one_way():
    for path in (
        path for path in SOURCE.rglob("*.py") if path.parent != SOURCE or path.stem[0] != "_"
    ):
        parts = path.relative_to(SOURCE).with_suffix("").parts
        # Imports inside functions are how a result's methods reach the files and the plots.
        for node in ast.parse(path.read_text("utf-8")).body:
            if isinstance(node, ast.ImportFrom) and node.level == len(parts):
                for name in [node.module] if node.module else [each.name for each in node.names]:
                    if (other := name.partition(".")[0]) in ORDER:
                        assert ORDER.index(other) <= ORDER.index(parts[0]), (path, name)


def test_the_problems_use_the_public_interface():
    for path in (ROOT / "problems").rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.ImportFrom) and (node.module or "").startswith("transcribe."):
                assert node.module in ("transcribe.epidemic", "transcribe.problems"), path


def test_a_solve_loads_no_heavy_library():
    script = (
        "import sys, transcribe.studies.sweep, transcribe as tr;"
        "tr.solve(tr.problems.vaccination());"
        "print({'pandas', 'scipy', 'matplotlib'} & set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", script]).strip() == b"set()"


def test_every_public_name_is_documented():
    manual = "".join(path.read_text("utf-8") for path in (ROOT / "docs").glob("*.md"))
    for module in (tr, tr.epidemic):
        for name in (name for name in module.__all__ if name[0] != "_"):
            assert getattr(module, name).__doc__, name
            assert re.search(rf"[`.]{name}\b", manual), name
