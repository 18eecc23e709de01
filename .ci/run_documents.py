"""Runs the notebooks, the example scripts, and the Python blocks of the README and the docs.

    python .ci/run_documents.py [--store] [--keep FOLDER] [FILE ...]

Each file runs in a process and an empty folder of its own. The blocks of a page run in order and
share their names. The exit status is 1 if anything fails.

With --store, what they produce is written back. A notebook gets its outputs. On a page, an `output`
block gets what the Python block before it printed, and a picture in a folder `drawn` gets the
figure which that block drew.
"""

from __future__ import annotations

import argparse
import base64
import io
import os
import re
import subprocess
import sys
import tempfile
import textwrap
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
PATTERNS = ("README.md", "docs/**/*.md", "examples/*.py", "examples/*.ipynb")
TIME_LIMIT = 1200
AT_ONCE = 2
BLOCK = re.compile(r"^ *```python *\n(.*?)^ *```", re.MULTILINE | re.DOTALL)
OUTPUT = re.compile(r"^```output\n.*?^```", re.MULTILINE | re.DOTALL)
PICTURE = re.compile(r"\]\(((?:[^)]*/)?drawn/[^)]+\.png)\)")
END_OF_BLOCK = "\x1e"

RUN_NOTEBOOK = """
import sys, nbclient, nbformat
notebook = nbformat.read(sys.argv[1], as_version=4)
try:
    nbclient.NotebookClient(notebook, timeout=None, record_timing=False).execute()
finally:
    nbformat.write(notebook, "executed.ipynb")
"""


def blocks(page: str) -> list[tuple[re.Match[str], str]]:
    """Each Python block, with the text between it and the next."""
    found = list(BLOCK.finditer(page))
    ends = [block.start() for block in found[1:]] + [len(page)]
    return [(block, page[block.end() : end]) for block, end in zip(found, ends, strict=False)]


def script_of(page: str) -> str:
    """The page's Python blocks as one script, each statement on the same line as in the page."""
    script = ""
    for k, (block, after) in enumerate(blocks(page)):
        script += "\n" * (page.count("\n", 0, block.start(1)) - script.count("\n"))
        script += textwrap.dedent(block[1]) + f"print(end={END_OF_BLOCK!r})"
        if PICTURE.search(after):
            script += f"; import matplotlib.pyplot as _plt; _plt.savefig('block_{k}.png', dpi=110)"
    return script


def run(path: Path, folder: Path) -> subprocess.CompletedProcess[str]:
    environment = os.environ | {"MPLBACKEND": "Agg", "PYTHONUTF8": "1"}
    arguments: list[str | Path] = [path]
    if path.suffix == ".ipynb":
        del environment["MPLBACKEND"]  # The kernel then draws figures into the notebook.
        arguments = ["-c", RUN_NOTEBOOK, path]
    elif path.suffix == ".md":
        script = folder / f"{path.name}.py"
        script.write_text(script_of(path.read_text(encoding="utf-8")), encoding="utf-8")
        arguments = [script]
    try:
        done = subprocess.run(
            [sys.executable, *arguments],
            cwd=folder,
            env=environment,
            capture_output=True,
            encoding="utf-8",
            timeout=TIME_LIMIT,
        )
    except subprocess.TimeoutExpired:
        return subprocess.CompletedProcess([], 1, "", f"Still running after {TIME_LIMIT} s.")
    (folder / "printed.txt").write_text(done.stdout + done.stderr, encoding="utf-8")
    return done


def small_png(content: bytes) -> bytes:
    """With a palette, which takes a third of the room and does a chart no harm."""
    from PIL import Image

    file = io.BytesIO()
    picture = Image.open(io.BytesIO(content)).convert("RGB")
    picture.quantize(256, dither=Image.Dither.NONE).save(file, "png", optimize=True)
    return file.getvalue()


def store_page(path: Path, folder: Path, printed: str) -> None:
    page, outputs = path.read_text(encoding="utf-8"), printed.split(END_OF_BLOCK)
    for k, (block, after) in reversed(list(enumerate(blocks(page)))):
        if picture := PICTURE.search(after):
            (path.parent / picture[1]).write_bytes(
                small_png((folder / f"block_{k}.png").read_bytes())
            )
        if output := OUTPUT.search(after):
            start, end = (block.end() + place for place in output.span())
            page = f"{page[:start]}```output\n{outputs[k].rstrip()}\n```{page[end:]}"
    path.write_text(page, encoding="utf-8")


def store_notebook(path: Path, folder: Path) -> None:
    """Without progress bars, animations or anything else that is large or tells of the machine."""
    import nbformat

    notebook = nbformat.read(folder / "executed.ipynb", as_version=4)
    notebook.metadata.pop("widgets", None)
    for cell in (cell for cell in notebook.cells if cell.cell_type == "code"):
        cell.outputs = [each for each in cell.outputs if each.get("name") != "stderr"]
        for data in (each.data for each in cell.outputs if "data" in each):
            if "image/png" in data:
                picture = small_png(base64.b64decode(data["image/png"]))
                data["image/png"] = base64.b64encode(picture).decode()
            if len(data.get("text/html", "")) > 20_000:
                del data["text/html"]
                data["text/plain"] = "Run the notebook to see this animation."
    nbformat.write(notebook, path)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("files", nargs="*", type=Path, help="by default, all of them")
    parser.add_argument("--store", action="store_true", help="write their outputs back into them")
    parser.add_argument("--keep", type=Path, help="a folder in which to keep what they write")
    options = parser.parse_args()
    paths = options.files or [path for pattern in PATTERNS for path in sorted(ROOT.glob(pattern))]

    def failed(path: Path, root: Path) -> bool:
        folder = root / f"{path.parent.name}_{path.name}".replace(".", "_")
        folder.mkdir(parents=True, exist_ok=True)
        start = time.perf_counter()
        done = run(path.resolve(), folder)
        outcome = "FAILED" if done.returncode else "ok"
        print(f"{outcome:6} {time.perf_counter() - start:5.0f} s  {path.name}", flush=True)
        if done.returncode:
            print(textwrap.indent((done.stdout + done.stderr)[-4000:], "    "), flush=True)
        elif options.store and path.suffix == ".ipynb":
            store_notebook(path, folder)
        elif options.store and path.suffix == ".md":
            store_page(path, folder, done.stdout)
        return bool(done.returncode)

    with tempfile.TemporaryDirectory() as scratch, ThreadPoolExecutor(AT_ONCE) as pool:
        root = (options.keep or Path(scratch)).resolve()
        return int(sum(pool.map(lambda path: failed(path, root), paths)) > 0)


if __name__ == "__main__":
    sys.exit(main())
