"""A MkDocs hook that adds a page for each notebook, and a reference that follows `__all__`."""

from __future__ import annotations

import base64
import importlib
import json
import sys
from collections.abc import Iterator
from pathlib import Path

import griffe
from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files

ROOT = Path(__file__).resolve().parents[1]
# The names of `spmjax` itself are sorted onto pages by the folder that defines them.
SUBJECTS = {
    "Model language": ["_language"],
    "Solving": ["_solving", "_results"],
    "Schemes": ["_schemes"],
    "Analysis": ["_analysis"],
    "Data and files": ["_data", "_io"],
    "Fitting": ["_inference"],
}
OTHERS = "Errors and warnings"
MODULES = ("recipes", "plot", "models", "models.formulas", "matrices", "diffusion")

# By its path in the site, the content of each page or picture that is made here.
made: dict[str, str | bytes] = {}


def on_config(config: MkDocsConfig) -> None:
    sys.path.insert(0, str(ROOT))
    notebooks = [notebook_page(path) for path in sorted(ROOT.glob("examples/*.ipynb"))]
    made.update({f"examples/{path.name}": path.read_bytes() for path in ROOT.glob("examples/*.py")})
    config.nav.insert(1, {"Notebooks": notebooks})
    config.nav.insert(-1, {"Reference": list(reference_pages())})


def on_files(files: Files, config: MkDocsConfig) -> None:
    for path, content in made.items():
        files.append(File.generated(config, path, content=content))


def on_page_markdown(markdown: str, **_: object) -> str:
    """Links to the example scripts lead to copies of them within the site."""
    return markdown.replace("](../examples/", "](examples/")


class Doctests(griffe.Extension):
    """Shows a docstring's "Example" as code, which Griffe does only under the title "Examples"."""

    def on_instance(self, *, obj: griffe.Object, **_: object) -> None:
        if obj.docstring:
            obj.docstring.value = obj.docstring.value.replace("\nExample:\n", "\nExamples:\n")


def reference_pages() -> Iterator[str]:
    package = importlib.import_module("spmjax")
    subject_of = {folder: title for title, folders in SUBJECTS.items() for folder in folders}
    names: dict[str, list[str]] = {title: [] for title in [*SUBJECTS, OTHERS]}
    for name in package.__all__:
        folder = getattr(package, name).__module__.split(".")[1]
        names[subject_of.get(folder, OTHERS)].append(name)
    for title, listed in names.items():
        yield reference_page(title, "spmjax", listed, "")
    for name in MODULES:
        module = importlib.import_module(f"spmjax.{name}")
        yield reference_page(module.__name__, module.__name__, module.__all__, module.__doc__)


def reference_page(title: str, module: str, names: list[str], introduction: str | None) -> str:
    path = f"reference/{title.lower().replace(' ', '-')}.md"
    paged = {f"spmjax.{name}" for name in MODULES}
    entries = [f"{module}.{name}" for name in sorted(names, key=lambda n: (n[0].isupper(), n))]
    # A gallery entry takes its parameters as keywords, which the decorated source does not show.
    options = "\n    options: {show_signature: false, separate_signature: false}"
    options *= module == "spmjax.models"
    entries = [f"::: {entry}{options}" for entry in entries if entry not in paged]
    made[path] = "\n\n".join([f"# {title}", introduction or "", *entries])
    return path


def notebook_page(source: Path) -> str:
    """The notebook with its stored outputs, less the cell that installs spmjax."""
    parts = []
    for cell in json.loads(source.read_text(encoding="utf-8"))["cells"]:
        text = "".join(cell["source"])
        if "install" in cell["metadata"].get("tags", []):
            continue
        parts.append(text if cell["cell_type"] == "markdown" else f"```python\n{text}\n```")
        for output in cell.get("outputs", []):
            data = output.get("data", {"text/plain": output.get("text", "")})
            if "image/png" in data:
                picture = f"{source.stem}_{len(parts)}.png"
                made[f"notebooks/{picture}"] = base64.b64decode("".join(data["image/png"]))
                parts.append(f"![The figure that this cell draws]({picture})")
            elif printed := "".join(data.get("text/plain", "")).rstrip():
                parts.append(f"```text\n{printed}\n```")
    made[f"notebooks/{source.name}"] = source.read_bytes()
    parts.insert(1, f"[Download this notebook]({source.name}) to run it in Jupyter or Colab.")
    made[f"notebooks/{source.stem}.md"] = "\n\n".join(parts)
    return f"notebooks/{source.stem}.md"
