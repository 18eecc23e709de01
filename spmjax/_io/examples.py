"""Small simulated tables to try the package on."""

from __future__ import annotations

from pathlib import Path

from spmjax._errors import unknown_name

_FOLDER = Path(__file__).with_name("tables")


def example_table(name: str) -> Path:
    """The path of a simulated table that comes with spmjax, for `read_histograms` and its like.

    Each was made by following individuals one by one, without spmjax, so the truth is known.

    | Name | What | Truth |
    |---|---|---|
    | "fish_lengths" | A year of monthly catches | Linf 60 cm, K 0.6 and Z 1.2 a year |
    | "cell_lengths" | 4,000 cells in balanced growth | Growth 1 an hour, division 4 (x / 4 µm)⁶ |
    | "snail_survey" | Snails in six quadrats on five days | Growth 0.02 (20 - x), mortality 0.015 |
    | "cell_cycles" | 300 tracked cells in 20 channels | An adder of 2 µm, with an sd of 0.3 |
    | "plant_census" | 250 plants a year apart | Logit of survival x - 2, next size 1.2 + 0.6 x |

    Example:
        >>> import spmjax as spm
        >>> spm.read_histograms(spm.example_table("fish_lengths")).counts.shape[0]
        12
    """
    known = sorted(path.stem for path in _FOLDER.glob("*.csv"))
    if name not in known:
        raise ValueError(unknown_name("table", name, known))
    return _FOLDER / f"{name}.csv"
