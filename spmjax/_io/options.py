"""What the user said about a file, and what had to be assumed or asked while reading it."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field

from numpy.typing import ArrayLike

from spmjax._errors import unknown_name

# Far above real tables, and low enough that the wrong file is refused within seconds.
MAX_BYTES = 50_000_000
MAX_CELLS = 5_000_000
# To leave out more than this share of what may be data is worth a warning.
MUCH = 0.2

SECONDS = {"year": 365.25 * 86400, "week": 7 * 86400, "day": 86400, "hour": 3600, "minute": 60}

_CHOICES = {
    "sizes": ("mid", "lower", "upper"),
    "layout": ("sizes_down", "sizes_across", "individuals"),
    "decimal": (".", ","),
    "time_unit": tuple(SECONDS),
}


@dataclass
class Reading:
    """The keywords of `read_histograms`, and the record of one call."""

    sizes: str | None = None
    edges: ArrayLike | None = None
    dayfirst: bool | None = None
    wrap: float | None = None
    time_unit: str | None = None
    where: Mapping[str, object] | None = None
    pool: bool = False
    layout: str | None = None
    size_column: str | Sequence[str] | None = None
    count_column: str | Sequence[str] | None = None
    sample_column: str | Sequence[str] | None = None
    missing_as_zero: bool = False
    decimal: str | None = None
    sheet: str | None = None
    encoding: str | None = None
    missing: Sequence[float | str] = ()
    clusters: str | Sequence[str] | None = None
    times: ArrayLike | None = None
    assumed: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    questions: list[str] = field(default_factory=list)
    separator: str | None = None

    def __post_init__(self) -> None:
        if isinstance(self.missing, str) or not isinstance(self.missing, Iterable):
            self.missing = [self.missing]
        for keyword, choices in _CHOICES.items():
            value = getattr(self, keyword)
            if value is not None and value not in choices:
                raise ValueError(unknown_name(keyword, value, choices))
        if self.wrap is True or (self.wrap or 0) < 0:
            raise ValueError("wrap is the period of the clock, such as wrap=24, or False.")
        if not isinstance(self.where, Mapping | None):
            raise ValueError("where maps columns to values, as in where={'site': 'north'}.")

    def assume(self, note: str, warn: bool = False) -> None:
        if note not in self.assumed:
            self.assumed.append(note)
            self.warnings += [note] * bool(warn)

    def ask(self, question: str) -> None:
        """The call will fail, but goes on with a guess so that one message has every question."""
        if question not in self.questions:
            self.questions.append(question)


def listed(items: Iterable[object], most: int = 6) -> str:
    """The first few distinct items, quoted, for a message."""
    distinct = list(dict.fromkeys(map(str, items)))
    shown = [repr(item if len(item) < 50 else item[:47] + "...") for item in distinct[:most]]
    return ", ".join(shown + ["..."] * (len(distinct) > most))


def line_numbers(lines: Iterable[int]) -> str:
    """Such as "line 3" or "lines 1-4, 9", for a message."""
    numbers = list(lines)
    ends = [k for k, line in enumerate(numbers) if numbers[k + 1 : k + 2] != [line + 1]]
    runs = [(numbers[i + 1], numbers[j]) for i, j in zip([-1, *ends], ends, strict=False)]
    shown = [f"{first}" + f"-{last}" * int(last > first) for first, last in runs[:12]]
    return f"line{'s' * (len(numbers) > 1)} {', '.join(shown + ['...'] * (len(runs) > 12))}"


def check_cells(cells: int) -> None:
    if cells > MAX_CELLS:
        raise ValueError(
            f"The table is past the limit of {MAX_CELLS:,} cells. Count it with numpy.histogram "
            "and pass the result to Histograms."
        )


def check_bytes(size: int) -> None:
    if size > MAX_BYTES:
        raise ValueError(
            f"The file holds more than the limit of {MAX_BYTES // 10**6} MB. Count it with "
            "numpy.histogram and pass the result to Histograms."
        )
