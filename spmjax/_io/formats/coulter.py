"""A Coulter counter's own file (Z2, Multisizer), which lists bin edges and heights in sections."""

from __future__ import annotations

import re

import numpy as np

from spmjax._io.options import Reading
from spmjax._io.table import Column, Table


def read(text: str, reading: Reading) -> Table | None:
    if "[#Bin" not in text:
        return None
    (edges, _), (heights, line) = (_section(text, name) for name in ("#Bindiam", "#Binheight"))
    # The counter writes a height for the last edge too, which is 0 unless cells lie beyond it.
    if len(heights) == len(edges) and heights[-1] == "0":
        heights.pop()
    if len(edges) - len(heights) not in (0, 1):
        raise ValueError(
            f"This Coulter file has {len(edges)} bin edges but {len(heights)} heights, so it is "
            "damaged. Save it again from the counter's program."
        )
    if re.search(r"(?m)^\[Size0\]", text):
        raise ValueError("This laser sizer's file has shares of volume. Export numbers by size.")
    reading.assume("of this Coulter file's sections, only [#Bindiam] and [#Binheight] are read")
    count = len(heights)
    cells = {"lower (µm)": edges[:count], "upper (µm)": [*edges, "inf"][1:][:count], "n": heights}
    columns = [Column(name, np.array(each, object)) for name, each in cells.items()]
    keywords = {"size_column": list(cells)[:2], "count_column": "n"}
    if "," not in "".join(edges):
        keywords["decimal"] = "."
    return Table(columns, line + np.arange(count), keywords=keywords).where(reading.where)


def _section(text: str, name: str) -> tuple[list[str], int]:
    """The numbers under a heading in brackets, and the line of the first."""
    found = list(re.finditer(rf"(?m)^\[{name}\].*\n([^\[]*)\[", text))
    if len(found) != 1:
        raise ValueError(
            f"This Coulter file has {len(found)} whole sections [{name}], and needs just one. "
            "Save it again from the counter's program, with one run in a file."
        )
    return found[0][1].split(), text.count("\n", 0, found[0].start()) + 2
