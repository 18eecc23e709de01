"""The length records (HL) of an ICES DATRAS exchange file, with the hauls (HH) if it has them."""

from __future__ import annotations

import io
import re
from typing import TYPE_CHECKING

import numpy as np

from spmjax._io.options import MUCH, Reading, listed
from spmjax._io.table import Column, Table

if TYPE_CHECKING:
    import pandas

_FORMER_NAMES = {
    "LengthCode": "LngtCode",
    "LengthClass": "LngtClass",
    "NumberAtLength": "HLNoAtLngt",
    "SubsamplingFactor": "SubFactor",
    "SpeciesCode": "SpecCode",
    "SpeciesValidity": "SpecVal",
    "Platform": "Ship",
    "StationName": "StNo",
    "HaulNumber": "HaulNo",
    "HaulDuration": "HaulDur",
    "HaulValidity": "HaulVal",
}
_HAUL = ["Survey", "Year", "Quarter", "Country", "Ship", "Gear", "StNo", "HaulNo"]
_SPECIES = ["ScientificName_WoRMS", "ValidAphiaID", "Valid_Aphia", "SpecCode"]
# By LngtCode, the millimetres in a unit of LngtClass and in a class.
_UNITS = {".": 1, "0": 1, "1": 10, "2": 10, "5": 10}
_WIDTHS = {".": 1, "0": 5, "1": 10, "2": 20, "5": 50}


def holds_lengths(heading: str) -> bool:
    return bool(re.search("LngtCode.*HLNoAtLngt|LengthCode.*NumberAtLength", heading))


def read(text: str, reading: Reading) -> Table | None:
    if not holds_lengths(text):  # Splitting a long file of another kind is slow.
        return None
    sections = list(filter(None, re.split(r'(?m)^(?="?Record(?:Type|Header)\b)', text)))
    if not any(holds_lengths(section.partition("\n")[0]) for section in sections):
        return None
    records = _records(sections, reading)
    if "Year" in records:
        quarter = " Q" + records["Quarter"] if "Quarter" in records else ""
        records["haul"] = list(map(" ".join, records.filter(_HAUL).to_numpy()))
        records["survey time"] = records["Year"] + quarter
    records = records.loc[_table(records).where(reading.where).lines]
    if reading.size_column and records["LngtCode"].map(_UNITS).nunique() > 1:
        raise ValueError("These DATRAS lengths are in both mm and cm. Leave size_column out.")
    if reading.size_column and len(sections) == 1:
        return None  # Whoever names the sizes in a lone table gets them as they stand.
    for name in [name for name in _SPECIES if name in records][: not reading.pool]:
        if len(species := records[name].value_counts().index) > 1:
            example = {**(reading.where or {}), name: species[0]}
            raise ValueError(
                f"This DATRAS file holds {len(species)} species ({listed(species)}). Pass "
                f"where={example} to pick one, or pool=True to add them together."
            )
    if not reading.clusters:
        reading.assume("the hauls of a sample are added together (clusters='haul')")
    table = _table(_with_sizes(records, reading))
    table.keywords = {
        "size_column": [column.name for column in table.columns[-2:]],
        "count_column": "caught",
        "sample_column": ["survey time"] * ("Year" in records),
        "sizes": "edges",
        "pool": True,
        "decimal": ".",
    }
    return table


def _records(sections: list[str], reading: Reading) -> pandas.DataFrame:
    """Each length record with the fields of its haul, and its line as the index."""
    import pandas

    lengths, hauls, line = [], [], 2
    for section in sections:
        heading = section.partition("\n")[0]
        separator = max(",;\t", key=heading.count)
        frame = pandas.read_csv(io.StringIO(section), sep=separator, dtype=str, na_filter=False)
        frame = frame.rename(columns=str.strip).rename(columns=_FORMER_NAMES).map(str.strip)
        if "HLNoAtLngt" in frame:
            lengths.append(frame.assign(line=line + np.arange(len(frame))))
        elif "HaulDur" in frame:
            hauls.append(frame)
        elif len(frame):
            reading.assume(f"left out {len(frame)} records of the type {frame.iloc[0, 0]!r}")
        line += section.count("\n")
    records = pandas.concat(lengths)
    if hauls:
        every = pandas.concat(hauls)
        keys = [name for name in _HAUL if name in records and name in every]
        every = every[keys + [name for name in every if name not in records]]
        records = records.merge(every.drop_duplicates(keys), "left", keys)
    if records.empty:
        raise ValueError("This DATRAS file has no length records (HL).")
    return records.fillna("-9").set_index("line")


def _with_sizes(records: pandas.DataFrame, reading: Reading) -> pandas.DataFrame:
    """The valid records, with the numbers caught and classes that all of them share."""
    field = lambda name: records.get(name, default=records["LngtCode"].str[:0] + "-9")
    number = lambda name: field(name).replace(["", "NA"], "-9").astype(float)
    millimetres = number("LngtClass") * field("LngtCode").map(_UNITS)
    # A subsample stands for SubFactor times as many, and hauls of type C are given per hour.
    hours = (number("HaulDur") / 60).where(field("DataType") == "C", 1)
    caught = number("HLNoAtLngt") * number("SubFactor").where(number("SubFactor") > 0, 1) * hours
    valid = (
        (millimetres >= 0) & (caught >= 0) & (field("HaulVal") != "I") & (field("SpecVal") != "0")
    )
    if not valid.any():
        raise ValueError("None of these DATRAS records is valid and has a length.")
    if not valid.all():
        note = f"left out {(~valid).sum()} of {len(valid)} records, as invalid or without a length"
        reading.assume(note, warn=(~valid).mean() > MUCH)
    if np.any((caught != number("HLNoAtLngt"))[valid]) and not reading.count_column:
        reading.assume(
            "subsamples are raised to the catch, so the counts overstate the number measured "
            "(count_column='HLNoAtLngt')"
        )
    records, millimetres = records.assign(caught=caught)[valid], millimetres[valid].astype(int)
    width = np.lcm.reduce(records["LngtCode"].map(_WIDTHS).unique())
    if millimetres.nunique() > 5:  # Whole centimetres are often sent as millimetres.
        width = np.lcm(width, np.gcd.reduce(millimetres.to_numpy()))
    unit, scale = ("cm", 10) if records["LngtCode"].map(_UNITS).min() == 10 else ("mm", 1)
    lower = millimetres // width * width // scale
    return records.assign(**{f"lower ({unit})": lower, f"upper ({unit})": lower + width // scale})


def _table(records: pandas.DataFrame) -> Table:
    columns = [Column(name, records[name].astype(str).to_numpy(object)) for name in records]
    return Table(columns, records.index.to_numpy())
