"""What the words in a heading say about its column."""

from __future__ import annotations

import functools
import itertools
import re
import unicodedata


def _any_of(text: str) -> frozenset[str]:
    return frozenset(text.split())


MARKS = {
    "mid": _any_of(
        "mid mids midpoint midpoints midpt midlength midlengths lmid lmids middle centre center "
        "centres centers mitte klassenmitte marca milieu tengah"
    ),
    "lower": _any_of("lo low lower lowerlength min lmin from left start von desde bawah"),
    "upper": _any_of("hi high upper upperlength max lmax to right end bis hasta atas"),
}
_LENGTH = _any_of(
    "length lengths len lngt lngth size sizes ml tl fl sl cl cw lt diameter diam dbh lange laenge "
    "grosse longueur taille talla tallas longitud comprimento lunghezza lengte lengde langd "
    "panjang длина размер"
)
_OTHER_SIZE = _any_of(
    "volume vol area mass weight wt w bw biomass carbon width height age peso poids"
)
_CLASS = _any_of("class classes bin bins interval range edge edges l x klasse clase classe kelas")
_COUNT = _any_of(
    "count counts n freq frequency frequencies number numbers num no nb nr abundance catch "
    "individuals ind cells qty quantity total anzahl haufigkeit frecuencia frequencia frequence "
    "numero cantidad effectif nombre aantal antall antal jumlah frekuensi количество"
)
_SHARE = _any_of("% percent percentage pct proportion prop fraction share relative rel density per")
DERIVED = _any_of("cum cumulative cumul mean avg average median sd std se cv")
_SAMPLE = _any_of("sample samples replicate rep muestra probe")
_SERIAL = _any_of("id index idx row rowid obs record tag serial specimen")
_PLACE = _any_of("haul station site tow trip cruise set net vessel")
_SERIAL_OR_COUNT = _any_of("no nr number #")

MEAN = _any_of("mean average median")
BIRTH = _any_of("cohort class yearclass yc birth born brood hatch planted")
CLASSES = _CLASS - {"l", "x"}

YEAR = _any_of("year years yr jahr ano annee anno tahun год")
MONTH = _any_of("month months monat mes mois mese bulan месяц")
DAY = _any_of("day days dia jour giorno")
DATE = _any_of("date dates datum fecha tanggal datetime timestamp дата")
HOUR = _any_of("hour hours hr hrs h clock time times t zeit hora heure")
_TIME = YEAR | MONTH | DAY | DATE | HOUR | _any_of("week weeks minute minutes seconds elapsed")

# Words that may stand beside those for a role without changing what the heading means.
_BESIDE_MARK = _any_of("point points pt limit limits bound bounds boundary value of de da")
_BESIDE_COUNT = _any_of(
    "of at de in the fish animals specimens particles events caught measured observed sampled "
    "counted raised diff value values"
)
_BESIDE_TIME = _any_of(
    "of de the no nr number id name sampling sampled survey capture catch collection collected "
    "# start point min mins s sec d wk"
)

SIZE_UNIT = r"(?:[cmnuμµ]?m(?:\^?[23])?|[kmuμµnpf]?g|[fpn]l|in|inch|inches|microns?|lbs?)"
TIME_UNIT = r"(?:h|hrs?|hours?|d|days?|wk|weeks?|months?|yrs?|years?|min|s)"
MISSING = _any_of("na n/a n.a. nan null none nd n.d. #n/a <na> ?")
BLANK = _any_of("- -- .") | {""}
_SUMMARY = re.compile(
    r"(.* |sub-?)?(totals?|totale|totaal|sum|summe|suma|somme|gesamt|jumlah|итого|σ|all)"
    r"( ?\(.*\)| n| count| catch| numbers?| result)?:?",
    re.IGNORECASE,
)
_STATISTIC = DERIVED | _any_of("n all min max total sum sample samples stdev")


@functools.lru_cache(maxsize=4096)
def _ordered_words(heading: str) -> tuple[str, ...]:
    spaced = re.sub(r"(?<=[a-z]{2})(?=[A-Z])|(?<=[A-Za-z]{2})(?=[A-Z][a-z])", " ", heading).replace(
        "^", ""
    )
    letters = unicodedata.normalize("NFKD", spaced.casefold())
    bare = "".join(letter for letter in letters if not unicodedata.combining(letter))
    return tuple(re.findall(r"[^\W\d_]+(?:(?<=m)[23]\b|(?<=m)[23](?=_))?|[%#]", bare))


def has(heading: str, vocabulary: frozenset[str]) -> bool:
    return not vocabulary.isdisjoint(_ordered_words(heading))


def mark(heading: str) -> str | None:
    """Whether a heading says that its sizes are midpoints, lower edges or upper edges."""
    found = [name for name, vocabulary in MARKS.items() if has(heading, vocabulary)]
    if not found and _ordered_words(heading)[:1] == ("ml",):
        return "mid"
    return found[0] if len(found) == 1 else None


@functools.lru_cache(maxsize=4096)
def size_rank(heading: str) -> int:
    """How surely a heading names sizes; 0 if it does not."""
    if has(heading, DERIVED | _SHARE | _SAMPLE | _SERIAL | _PLACE | {"diff", "mesh"}):
        return 0
    if has(heading, _COUNT - {"total", "cells", "catch"}):
        return 0
    bare = {word for word in _ordered_words(heading) if not re.fullmatch(SIZE_UNIT, word)}
    # "Mid" and "class midpoint" name sizes, but "mid shore" does not.
    only_mark = bare <= _CLASS.union(_BESIDE_MARK, *MARKS.values())
    if has(heading, _LENGTH) or (has(heading, MARKS["mid"]) and only_mark):
        return 3
    if has(heading, _OTHER_SIZE):
        return 2
    if is_time(heading):
        return 0
    if not bare:
        return int(_has_size_unit(heading))
    return int(has(heading, _CLASS | MARKS["mid"] - {"mid", "middle"}) or only_mark)


def count_rank(heading: str) -> int:
    """How surely a heading names counts: 2 for numbers, 1 for shares, 0 for neither."""
    if size_rank(heading) or has(heading, DERIVED | _SERIAL):
        return 0
    if has(heading, _SERIAL_OR_COUNT) and has(heading, _SAMPLE | _PLACE | _TIME | _CLASS):
        return 0
    if has(heading, _SHARE):
        return int(has(heading, _COUNT | _SHARE - {"per"}))
    return 2 * has(heading, _COUNT) or int(heading.lower() in ("value", "values"))


def says_only_counts(heading: str) -> bool:
    """True of "n" and "number of fish", but not of "number of eggs" or "tree number"."""
    words = set(_ordered_words(heading)) - _BESIDE_COUNT - _LENGTH
    return count_rank(heading) > 0 and words <= _COUNT | _SHARE


def says_only_time(heading: str) -> bool:
    """True of "year" and "sampling time (h)", but not of "soak time" or "age in years"."""
    words = _ordered_words(heading)
    # In "days after hatching" the rest only says when the clock started.
    head = itertools.takewhile(lambda word: word not in ("after", "since", "post"), words)
    return set(head) <= _TIME | _SAMPLE | _BESIDE_TIME and has(heading, _TIME | _SAMPLE)


def is_time(heading: str) -> bool:
    other = has(heading, _SHARE | _COUNT - _SERIAL_OR_COUNT) or _has_size_unit(heading)
    return has(heading, _TIME) and not other


def _has_size_unit(heading: str) -> bool:
    return len((unit(heading) or "").rstrip("23")) > 1


def is_sample(heading: str) -> bool:
    return has(heading, _SAMPLE) and not has(heading, _LENGTH | _OTHER_SIZE)


def is_serial(heading: str, rows: int) -> bool:
    """Whether a heading over 1, 2, 3, ... names row numbers. A few counts may run so by chance."""
    certain = has(heading, _SERIAL) or heading.lower().rstrip(".") in ("no", "nr", "#")
    return not is_time(heading) and (certain or (rows > 4 and has(heading, _SERIAL_OR_COUNT)))


def is_total(cell: str) -> bool:
    return _SUMMARY.fullmatch(cell) is not None


def is_statistic(cell: str) -> bool:
    return is_total(cell) or has(cell, _STATISTIC)


def unit(text: str) -> str | None:
    """The unit of size that a heading or a title names."""
    found = [word for word in _ordered_words(text) if re.fullmatch(SIZE_UNIT, word)]
    # As words, "in" is seldom inches, and FL is the fork length unless it measures a volume.
    if not re.search(r"[(\[_]in\b", text, re.IGNORECASE):
        found = [word for word in found if word != "in"]
    if not has(text, _any_of("volume vol")):
        found = [word for word in found if word != "fl"]
    return found[-1].replace("\u03bc", "\u00b5") if found else None
