"""A cell that cannot be read stops the reader, wherever it is. No row is lost in its place."""

import io
import itertools

import pytest

import spmjax as spm

SIZES = ["10.3", "17.1", "11.8", "18.4", "12.2", "19.9", "13.5", "14.6"]
COUNTS = ["3", "14", "25", "41", "30", "12", "6", "2"]
MIDS = [f"{2.5 + 5 * k}" for k in range(8)]
DATES = ["2021-04-17"] * 4 + ["2021-05-23"] * 4
TEXT = ["S"] * 8

# The columns by heading. The last ones hold the numbers that are damaged.
TABLES = {
    "one column": ({"length": SIZES}, 1),
    "text and sizes": ({"site": TEXT, "length": SIZES}, 1),
    "dated individuals": ({"date": DATES, "site": TEXT, "length": SIZES}, 1),
    "individuals by year": ({"year": [date[:4] for date in DATES], "length": SIZES}, 1),
    "one sample": ({"mid": MIDS, "count": COUNTS}, 2),
    "long": ({"date": DATES, "mid": MIDS[:4] * 2, "count": COUNTS}, 2),
    "dates across": ({"mid": MIDS, "2021-04-17": COUNTS, "2021-05-23": COUNTS[::-1]}, 3),
    "years across": ({"mid": MIDS, "2020": COUNTS, "2021": COUNTS[::-1]}, 3),
    "sizes across": (
        {"date": [f"2021-04-1{k}" for k in range(8)], "0-5": COUNTS, "5-10": COUNTS},
        2,
    ),
    "individuals across": ({"2020": SIZES, "2021": SIZES[::-1]}, 2),
}


def read(rows):
    return spm.read_histograms(io.StringIO("\n".join(map(",".join, rows))))


@pytest.mark.parametrize("damage", ["about 12.3", "#DIV/0!", "12.3x", "1O", "inf", "broken"])
@pytest.mark.parametrize("name", TABLES)
def test_a_damaged_cell_is_named(name, damage):
    columns, numeric = TABLES[name]
    clean = [list(columns), *zip(*columns.values(), strict=True)]
    assert read(clean).counts.sum() >= 8
    # A word at either end of a single column is a heading or a note, and is shown as such.
    ends = [] if (name, damage) == ("one column", "broken") else [1, 8]
    for row, column in itertools.product([2, 3, 7, *ends], range(-numeric, 0)):
        rows = [list(each) for each in clean]
        rows[row][column] = damage
        with pytest.raises(ValueError, match=f"[Ll]ine {row + 1}\\b"):
            read(rows)


@pytest.mark.parametrize("damage", ["2021-04-1O", "17 Aprl 2021", "#REF!", "unknown"])
@pytest.mark.parametrize("name", ["dated individuals", "long", "sizes across"])
def test_a_damaged_date_is_named(name, damage):
    columns, _ = TABLES[name]
    for row in 1, 2, 3, 7, 8:
        rows = [list(columns), *map(list, zip(*columns.values(), strict=True))]
        rows[row][0] = damage
        with pytest.raises(ValueError, match=damage):
            read(rows)


@pytest.mark.parametrize("note", ["Measured by the north team in 2021", "Source: survey 4", "n 8"])
def test_a_note_under_one_column_is_no_damage(note):
    data = read([["length"], *zip(SIZES), [note]])
    assert data.counts.sum() == 8 and note in repr(data)
