"""Which columns hold the sizes, the counts and the times.

One rule serves for each role. Headings nominate columns, and the cells must bear them out (see
`evidence`). If just one column is left it is taken, and otherwise the reader asks. A question lists
the columns that are plausible and picks none of them, since a wrong pick gives a wrong total.
"""

from __future__ import annotations

import itertools
import re
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from spmjax._io import vocabulary
from spmjax._io.cells import is_value
from spmjax._io.layouts import evidence
from spmjax._io.numbers import in_hours, is_duration, is_quantity, is_range
from spmjax._io.options import Reading
from spmjax._io.table import Column, Table, names
from spmjax._io.times import is_date, is_month, is_stamp, is_year

OR_INDIVIDUALS = "layout='individuals' if each row is one individual"


class Roles(NamedTuple):
    """Without `sizes`, the headings of `counts` are the sizes. Without `counts`, a size is one
    individual, and `lists` says that each column of sizes is a sample."""

    sizes: list[Column]
    samples: list[Column]
    counts: list[Column]
    lists: bool = False

    @property
    def used(self) -> list[Column]:
        return self.sizes + self.samples + self.counts

    @property
    def sample_headings(self) -> list[str]:
        """The headings that name samples."""
        if self.lists:
            return [census_label(column.name) for column in self.sizes]
        labels = [count_label(column.name) for column in self.counts if self.sizes]
        return labels if len(labels) > 1 or any(map(is_stamp, labels)) else []

    @property
    def size_heading(self) -> str:
        """The heading that may give the unit of the sizes, and their place in a class."""
        name = (self.sizes or self.samples or self.counts)[0].name
        if self.lists:
            return name * (census_label(name) != name)
        return name * bool(self.sizes or (self.samples and vocabulary.size_rank(name)))

    @property
    def stamp_heading(self) -> str:
        headed = all(is_stamp(name) and not is_month(name) for name in self.sample_headings or [""])
        return self.samples[0].name if self.samples and not headed else ""


def numbers_rows(column: Column, columns: list[Column]) -> bool:
    if column.name.lower() in ("", "x"):
        # Under an empty corner, 1, 2, 3 are the sizes or times unless another column has them.
        has_role = lambda c: vocabulary.size_rank(c.name) or vocabulary.is_time(c.name) or c.dated
        if not any(has_role(other) for other in columns if other is not column):
            return False
    elif not vocabulary.is_serial(column.name, len(column.cells)):
        return False
    steps = np.diff(column.values)
    return column.numeric and (not len(steps) or np.mean(steps == 1) > 0.6)


def size_candidates(columns: list[Column]) -> list[Column]:
    """The columns that may be the size: one, a pair of edges, or several to choose from."""
    found = [
        column
        for column in columns
        if column.numeric and vocabulary.size_rank(column.name)
        if not is_stamp(size_label(column.name)) and not is_range(size_label(column.name))
    ]
    if found and not any(column.filled for column in found):
        raise ValueError("The column of sizes is empty. Fill it in, or pass size_column=.")
    # A column that is the same in every row, such as the length of a net, gives no histogram.
    found = [c for c in found if c.varies or (c.filled and len(c.cells) < 3)]
    marked = lambda mark, among: [c for c in among if vocabulary.mark(c.name) == mark]
    numeric = [column for column in columns if column.numeric and column.filled]
    # Edges are marked as such, or stand side by side, as under a heading merged over both.
    pairs = {(a, b) for a in marked("lower", found) for b in marked("upper", found)} | {
        (a, b)
        for a, b in itertools.pairwise(numeric)
        if a in found and (not b.name or vocabulary.mark(b.name) == "upper")
    }
    if len(edges := [list(pair) for pair in pairs if evidence.are_edges(*pair)]) == 1:
        return edges[0]
    classes = list(filter(evidence.holds_classes, found))
    best = _best([c for c in found if c.mostly(is_range)] or found, vocabulary.size_rank)
    # Beside counts the sizes are classes, so a column of them rivals a better heading.
    counted = any(vocabulary.count_rank(c.name) or is_stamp(c.name) for c in columns)
    if counted and not set(best) & set(classes):
        best += list(filter(evidence.is_ladder, classes))
    for first in (marked("mid", best) or marked("lower", best))[:1]:
        best = [column for column in best if column is first or not _same_classes(first, column)]
    return best


def _same_classes(one: Column, other: Column) -> bool:
    """Whether the other column only numbers the classes of the one, or stays within them."""
    if len(one.values) != len(other.values) or not evidence.holds_classes(one):
        return False
    numbered = np.array_equal(np.unique(other.values), np.arange(len(set(other.values))) + 1)
    width = np.diff(np.unique(one.values)).max(initial=0)
    return numbered or bool(np.all(np.abs(one.values - other.values) <= width))


def size_columns(found: list[Column], rest: list[Column]) -> list[Column]:
    """The column of sizes or the pair of edges, from the candidates or else from the rest."""
    if len(found) > 1 and len({column.name for column in found}) == 1:
        raise ValueError(f"Several columns are called {names(found)}. Keep one table in a file.")
    if len(found) > 2 or (len(found) == 2 and not evidence.are_edges(*found)):
        raise ValueError(
            f"Columns {names(found)} may each be the size. Pass size_column= with the right one."
        )
    numeric = [c for c in rest if c.numeric and c.filled and not vocabulary.count_rank(c.name)]
    numeric = [column for column in numeric if not is_stamp(column.name)]
    ladders = [c for c in numeric if evidence.is_monotone(c) or evidence.is_ladder(c)]
    ladders = ladders or list(filter(evidence.is_grid, numeric))
    return found or ladders[:1] or numeric * (len(numeric) == 1)


def sample_columns(table: Table, columns: list[Column], reading: Reading) -> list[Column]:
    """The column that tells samples apart, or those that together give a date."""
    if reading.sample_column is not None:
        return table.named(reading.sample_column)
    # A heading such as sample2 or "day 3" names one sample, and so stands over counts.
    names_one = lambda c: c.numeric and (re.search(r"\d", c.name) or is_stamp(c.name))
    columns = [c for c in columns if c.filled and (not names_one(c) or c.mostly(is_year, 0.9))]
    timed = [c for c in columns if vocabulary.is_time(c.name) and c.mostly(is_stamp)]
    dated = [c for c in columns if c.dated and not is_month(c.filled[0])]
    plain = [column for column in timed if vocabulary.says_only_time(column.name)]
    parts = [
        [column for column in plain or timed if vocabulary.has(column.name, part)]
        for part in (vocabulary.YEAR, vocabulary.MONTH, vocabulary.DAY)
    ]
    clocks = [c for c in timed if ":" in c.filled[0] and not (c.dated or is_duration(c.filled[0]))]
    if len(dated) == 1:
        return dated + clocks[:1]
    if not dated and len(parts[0]) == len(parts[1]) == 1:
        return parts[0] + parts[1] + parts[2][:1]
    found = dated or timed or [column for column in columns if column.dated]
    # Durations under another heading may be those of hauls, unless the user expects times.
    if reading.time_unit and not found:
        found = [c for c in columns if is_duration(c.filled[0]) and evidence.has_few_values(c)]
    varied = [column for column in found if column.varies]
    if len(varied) > 1:
        raise ValueError(
            f"Columns {names(varied)} may each be the time. Pass sample_column= with the right one."
        )
    named = [c for c in columns if vocabulary.is_sample(c.name) or vocabulary.is_time(c.name)]
    if sum(column.numeric for column in named) > 1:
        named = [column for column in named if not column.numeric]
    return (varied or found or [c for c in named if not vocabulary.count_rank(c.name)])[:1]


def confirm_samples(samples: list[Column], size: Column, counted: bool, reading: Reading) -> None:
    """Asks about a column that would cut the table into samples which its rows do not show."""
    if reading.sample_column is not None or len(samples) != 1 or not samples[0].varies:
        return
    [column] = samples
    rows, repeats = len(column.cells), evidence.has_few_values(column)
    several = len(set(column.cells)) < 0.8 * rows
    if counted:
        # Samples of classes have several rows each, and classes in common.
        shared = len(set(size.cells)) < len(size.cells) and (several or rows < 10)
        confirmed = shared or (repeats and evidence.runs_forward(column))
    elif vocabulary.says_only_time(column.name) or column.dated:
        confirmed = several or not column.numeric or rows < 10
    else:
        ordered = evidence.runs_forward(column) and not vocabulary.size_rank(column.name)
        confirmed = repeats and ordered
    if not confirmed:
        raise ValueError(
            f"{column.name!r} may tell the samples apart, but the rows do not show that it does. "
            "Pass sample_column= with the column that does, or sample_column=[] if none does."
        )


def count_columns(
    table: Table, sizes: list[Column], samples: list[Column], rest: list[Column], reading: Reading
) -> list[Column]:
    """The columns of counts; none if each row is an individual."""
    if reading.layout == "individuals":
        return []
    if reading.count_column is not None:
        return table.named(reading.count_column)
    size = sizes[0]
    plausible = [
        column
        for column in rest
        if evidence.may_count(column, samples) and not vocabulary.size_rank(column.name)
        if not vocabulary.has(column.name, vocabulary.DERIVED)
    ]
    found, plain = _headed_as_counts(rest, plausible)
    once, marked = evidence.comes_once(size, samples), vocabulary.mark(size.name) or reading.sizes
    classes = len(sizes) == 2 or reading.layout or evidence.holds_classes(size, samples)
    if marked and once:
        classes = classes or evidence.is_in_order(size, samples) or evidence.is_evenly_spaced(size)
    # Where a heading says counts and nothing else, less is needed to bear it out.
    suggestive = marked or reading.pool or (once and evidence.is_evenly_spaced(size))
    suggestive = suggestive or evidence.is_monotone(size)
    unknown = [
        c for c in plausible if not vocabulary.is_statistic(c.name) or vocabulary.is_sample(c.name)
    ]
    if (classes and (found or unknown)) or (plain and suggestive):
        whole = lambda c: evidence.is_whole(c) or not evidence.is_whole((found or unknown)[0])
        rivals = [c for c in unknown if c not in found and c.varies and whole(c)]
        if not found:
            found, ambiguous = unknown, bool(samples) and len(unknown) > 1
        elif not (ambiguous := len({_kind(column.name) for column in found}) > 1):
            ambiguous = bool(rivals) and not (plain and (len(found) > 1 or found[0] in plausible))
        if ambiguous:
            reading.ask(
                f"Columns {names(found + rivals)} may each be the counts. Pass count_column= with "
                "the right one, or with a list to read each as a sample."
            )
        return found[:1] if ambiguous else found
    if not found and (reading.layout or evidence.is_ladder(size) or (marked and classes)):
        raise ValueError(
            f"{size.name!r} looks like size classes, but no column holds counts. Pass "
            f"count_column=, or {OR_INDIVIDUALS}, or size_column= if the sizes are elsewhere."
        )
    named = marked or vocabulary.has(size.name, vocabulary.CLASSES)
    possible = found or (unknown if evidence.is_monotone(size) or (named and once) else [])
    if any(set(column.filled) != {"1"} for column in possible):
        raise ValueError(
            f"{names(possible)} may hold counts, but {size.name!r} does not look like size "
            f"classes. Pass {OR_INDIVIDUALS}, or else count_column=."
        )
    return []


def _headed_as_counts(columns: list[Column], plausible: list[Column]) -> tuple[list[Column], bool]:
    """The columns headed by a time or as counts, and whether the headings can mean nothing else."""
    calendar = lambda column: _kind(column.name) in ("date", "year")
    stamped = [column for column in columns if is_stamp(count_label(column.name))]
    stamped = [
        c for c in stamped if is_value(c.name) or calendar(c) or c in plausible or not c.numeric
    ]
    for column in columns if stamped else ():
        if column not in stamped and column in plausible and re.search(r"\d\d", column.name):
            raise ValueError(
                f"The heading {column.name!r} cannot be read as a time, as "
                f"{stamped[0].name!r} can. Correct it, or list the samples in count_column=."
            )
    alike = len({_kind(column.name) for column in stamped}) == 1
    if (len(stamped) > 1 and alike) or any(map(calendar, stamped)):
        return stamped, True
    numeric = [column for column in columns if column.numeric]
    worded = [c for c in numeric if c in plausible or vocabulary.says_only_counts(c.name)]
    best = _best(worded, vocabulary.count_rank)
    best = [column for column in best if column in plausible] or best
    found = best + [column for column in stamped if column not in best]
    # Beside other counts, a total that is not their sum may be a sample, and a share is derived.
    sure = [c.name for c in found if vocabulary.says_only_counts(c.name)]
    weak = lambda name: vocabulary.is_total(name) or vocabulary.count_rank(name) == 1
    return found, any(len(plausible) < 2 or not weak(name) for name in sure)


def _kind(heading: str) -> str:
    """What headings must share to be samples of one series."""
    label = in_hours(count_label(heading))
    if is_date(label) or is_year(label):
        return "date" if is_date(label) else "year"
    if is_stamp(label):
        # A bare 0 goes with any unit, and most often with hours.
        return "time in " + (re.findall("[a-z]", re.sub("^t(ime)?", "", label.lower())) or "h")[0]
    return re.sub(r"\d+$", "", heading)


def size_headed(columns: list[Column]) -> list[Column]:
    """Those headed by a number or a range, unless it is a date or a time such as 24 h."""
    timed = lambda name: is_date(name) or (is_stamp(name) and in_hours(name)[-1].isalpha())
    return [c for c in columns if is_quantity(size_label(c.name)) and not timed(c.name)]


def size_label(heading: str) -> str:
    """The size in a heading such as L10 or size_10-15."""
    return re.sub(r"(?i)^(x|l|[tfs]l|len|length|size|age)[ _.]?(?=[\d<>])", "", heading)


def count_label(heading: str) -> str:
    """The time in a heading such as n_2010 or "Jan 2020 count"."""
    noun = r"(n|count|counts|freq|frequency|catch)"
    label = re.sub(rf"(?i)^{noun}(?:[ _.]+|(?=\d))|[ _.(]+{noun}\)?$", "", heading)
    return label if is_year(label) or not label.isdigit() else heading


def census_label(heading: str) -> str:
    """The time in a heading such as dbh_2008, or else the heading."""
    for match in re.finditer(r"[ _.]+|(?<=[^\W\d])(?=\d)", heading):
        size, label = heading[: match.start()], heading[match.end() :]
        if vocabulary.size_rank(size) and is_stamp(label):
            return label if is_year(label) or not label.isdigit() else heading
    return heading


def _best(columns: list[Column], rank: Callable[[str], int]) -> list[Column]:
    top = max((rank(column.name) for column in columns), default=0)
    return [column for column in columns if top and rank(column.name) == top]
