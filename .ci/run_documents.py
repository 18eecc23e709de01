"""Runs the notebooks, the example scripts, and the Python blocks of the README and the docs.

    python .ci/run_documents.py [--keep FOLDER] [FILE ...]

Each file runs in a process and an empty folder of its own. The blocks of a page run in order and
share their names. The exit status is 1 if anything fails.
"""

from __future__ import annotations

import argparse
import os
import re
import subprocess
import sys
import tempfile
import textwrap
import time
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
PATTERNS = ("README.md", "docs/*.md", "examples/*.py", "examples/*.ipynb")
TIME_LIMIT = 1200

RUN_NOTEBOOK = """
import sys, nbclient, nbformat
notebook = nbformat.read(sys.argv[1], as_version=4)
if any(cell.get("outputs") for cell in notebook.cells):
    sys.exit("Notebooks are stored without outputs. Clear them.")
try:
    nbclient.NotebookClient(notebook, timeout=None).execute()
finally:
    nbformat.write(notebook, "executed.ipynb")
"""


def python_blocks(page: str) -> str:
    """The page's Python blocks as one script, each statement on the same line as in the page."""
    script = ""
    for block in re.finditer(r"^ *```python *\n(.*?)^ *```", page, re.MULTILINE | re.DOTALL):
        script += "\n" * (page.count("\n", 0, block.start(1)) - script.count("\n"))
        script += textwrap.dedent(block[1])
    return script


def run(path: Path, folder: Path) -> str | None:
    """What a file printed if it failed."""
    environment = os.environ | {"MPLBACKEND": "Agg"}
    arguments: list[str | Path] = [path]
    if path.suffix == ".ipynb":
        del environment["MPLBACKEND"]  # The kernel then draws figures into the notebook.
        arguments = ["-c", RUN_NOTEBOOK, path]
    elif path.suffix == ".md":
        script = folder / f"{path.name}.py"
        script.write_text(python_blocks(path.read_text(encoding="utf-8")), encoding="utf-8")
        arguments = [script]
    try:
        done = subprocess.run(
            [sys.executable, *arguments],
            cwd=folder,
            env=environment,
            capture_output=True,
            text=True,
            timeout=TIME_LIMIT,
        )
    except subprocess.TimeoutExpired:
        return f"Still running after {TIME_LIMIT} s."
    (folder / "printed.txt").write_text(done.stdout + done.stderr, encoding="utf-8")
    return done.stdout + done.stderr if done.returncode else None


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("files", nargs="*", type=Path, help="by default, all of them")
    parser.add_argument("--keep", type=Path, help="a folder in which to keep what they write")
    options = parser.parse_args()
    paths = options.files or [path for pattern in PATTERNS for path in sorted(ROOT.glob(pattern))]
    failed = 0
    with tempfile.TemporaryDirectory() as scratch:
        for path in paths:
            folder = (options.keep or Path(scratch)).resolve() / path.name.replace(".", "_")
            folder.mkdir(parents=True, exist_ok=True)
            start = time.perf_counter()
            failure = run(path.resolve(), folder)
            verdict = "ok" if failure is None else "FAILED"
            print(f"{verdict:6} {time.perf_counter() - start:5.0f} s  {path.name}", flush=True)
            if failure is not None:
                print(textwrap.indent(failure[-4000:], "    "), flush=True)
                failed += 1
    return int(failed > 0)


if __name__ == "__main__":
    sys.exit(main())
