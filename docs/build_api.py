"""Writes docs/api.md from the docstrings. With --check, fails if the page is out of date."""

from __future__ import annotations

import argparse
import collections
import enum
import importlib
import inspect
import re
import sys
import textwrap
from collections.abc import Iterator
from pathlib import Path
from typing import Any

PAGE = Path(__file__).with_name("api.md")
MODULES = (
    "spmjax",
    "spmjax.models",
    "spmjax.models.formulas",
    "spmjax.matrices",
    "spmjax.diffusion",
    "spmjax.plot",
)
LISTS = ("Args", "Attributes", "Raises")


def public_names(module: Any) -> list[tuple[str, Any]]:
    names = set(module.__all__)
    if module.__name__ == "spmjax":
        origin = lambda thing: getattr(thing, "__module__", "")
        names |= {name for name, it in vars(module).items() if origin(it).startswith("spmjax.")}
    public = sorted(
        (name for name in names if name[0] != "_"), key=lambda name: (name.lower(), name)
    )
    return [(name, getattr(module, name)) for name in public]


def signature(name: str, thing: Any) -> str:
    """The call without annotations, since the docstring says what each argument takes."""
    parameters = []
    for parameter in inspect.signature(thing).parameters.values():
        if parameter.name in ("self", "cls"):
            continue
        parameter = parameter.replace(annotation=inspect.Parameter.empty)
        # Such a default prints as an address or a placeholder.
        if parameter.default is not parameter.empty and "<" in repr(parameter.default):
            parameter = parameter.replace(default=...)
        parameters.append(parameter)
    call = f"{name}{inspect.Signature(parameters)}".replace("=Ellipsis", "=...")
    return textwrap.fill(call, 96, subsequent_indent="    ", break_long_words=False)


def markdown(docstring: str) -> str:
    """A Google-style docstring as Markdown."""
    parts = re.split(r"^(\w+(?: \w+)?):\n((?:(?:    .*)?(?:\n|$))+)", docstring, flags=re.MULTILINE)
    pieces = [parts[0]]
    for title, indented, after in zip(parts[1::3], parts[2::3], parts[3::3], strict=True):
        body = textwrap.dedent(indented).strip()
        if title in LISTS:
            body = re.sub(r"^(\S.*?):", r"- `\1`:", body, flags=re.MULTILINE)
        elif title not in ("Returns", "Note"):
            body = f"```text\n{body}\n```"
        pieces += [f"**{title}**", body, after]
    return "\n\n".join(piece.strip() for piece in pieces if piece.strip())


def own_docstring(thing: Any) -> str:
    text = inspect.getdoc(thing) or ""
    # A dataclass without a docstring is given its signature as one.
    return "" if text.startswith(f"{getattr(thing, '__name__', '')}(") else text


def members(cls: type) -> Iterator[str]:
    """The documented methods and properties, with those that come from private base classes."""
    seen = set()
    for base in cls.__mro__:
        public = base.__name__ in sys.modules["spmjax"].__all__
        if not base.__module__.startswith("spmjax") or (public and base is not cls):
            break
        for name, member in vars(base).items():
            function = getattr(member, "__func__", member)
            method = inspect.isfunction(function)
            if (
                name.startswith("_")
                or name in seen
                or not (method or inspect.isdatadescriptor(member))
            ):
                continue
            seen.add(name)
            if function.__doc__ and not function.__doc__.startswith("Alias for field"):
                call = " ".join(signature(name, function).split()) if method else name
                text = textwrap.indent(markdown(inspect.cleandoc(function.__doc__)), "  ")
                yield f"- `{call}`: {text.lstrip()}"


def entry(prefix: str, name: str, thing: Any) -> Iterator[str]:
    yield f"### {prefix}.{name}"
    docstring = own_docstring(thing)
    # Results, errors and flags are received rather than built.
    received = inspect.isclass(thing) and (
        issubclass(thing, Exception | enum.Enum)
        or (hasattr(thing, "to_xarray") and "Args:" not in docstring)
    )
    if callable(thing) and not received:
        yield f"```py\n{signature(name, thing)}\n```"
    yield markdown(docstring)
    if inspect.isclass(thing) and issubclass(thing, enum.Enum):
        yield ", ".join(f"`{flag}`" for flag in thing.__members__)
    if inspect.isclass(thing) and (listed := "\n".join(members(thing))):
        yield f"**Methods and properties**\n\n{listed}"


def page() -> str:
    pieces = [
        "# API reference",
        "Built from the docstrings by `python docs/build_api.py`. `spm` stands for `spmjax`.",
    ]
    for module in map(importlib.import_module, MODULES):
        prefix, names = module.__name__.replace("spmjax", "spm"), public_names(module)
        links, seen = [], collections.Counter[str]()
        for name, _ in names:
            # Of two headings that differ only in case, the second gets a number in its anchor.
            anchor = f"{prefix}{name}".replace(".", "").lower()
            links.append(f"[{name}](#{anchor}{f'-{seen[anchor]}' if seen[anchor] else ''})")
            seen[anchor] += 1
        pieces += [f"## {module.__name__}", markdown(own_docstring(module)), ", ".join(links)]
        pieces += [piece for name, thing in names for piece in entry(prefix, name, thing)]
    return "\n\n".join(filter(None, pieces)) + "\n"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--check", action="store_true", help="compare instead of writing")
    if not parser.parse_args().check:
        PAGE.write_text(page(), encoding="utf-8")
    elif not PAGE.exists() or PAGE.read_text(encoding="utf-8") != page():
        sys.exit("docs/api.md is out of date. Run `python docs/build_api.py`.")


if __name__ == "__main__":
    main()
