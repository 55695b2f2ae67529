"""What the words in a column's name say about it."""

import re
import unicodedata
from functools import lru_cache


def _set(text: str) -> frozenset[str]:
    return frozenset(text.split())


# From the smallest kind of place to the largest, which is the order of a label.
_PLACE_LEVELS = (
    _set("zip zipcode postcode zcta tract neighbourhood neighborhood facility site school village"),
    _set("city town municipality municip municipio commune borough"),
    _set("county counties admin2 parish district subregion ltla utla council authority"),
    _set("place location area locality geography geo jurisdiction entity name department board orgunit"),
    _set("state states province admin1 prefecture canton prname"),
    _set("region"),
    _set("country countries nation territory territories"),
)
_UNKNOWN_LEVEL = 3
_CODE_WORDS = _set(
    "fips code id uid iso iso2 iso3 code3 geoid key abbr abbrev abbreviation nuts nuts2 nuts3 countyfips "
    "statefips countryterritory"
)
_PLACE_FILLERS = _set("and or of the res residence reporting health local combined type alpha 1 2 3 us sub")
_PLACE_WORDS = frozenset().union(*_PLACE_LEVELS, _CODE_WORDS)

_STREAM_WORDS = {
    "imported": _set("imported imports importations"),
    "deaths": _set("deaths death dead deceased died fatalities fatal"),
    "cases": _set(
        "cases case confirmed positive positives pos infections infected incidence ilitotal confirm casos"
    ),
}
_GENERIC_COUNTS = _set(
    "count counts n i value number num total new daily weekly cumulative cum observation metric"
)
_NEW_WORDS = _set(
    "new daily weekly incidence incident incid inc increase change ilitotal today "
    "nuovi nuevos novos nouveaux neue nye nya nieuwe"
)
_CUMULATIVE_WORDS = _set("cumulative cum cumul accumulated running acumulados acumulado kumulativ")
_TOTAL_WORDS = _set("total totals tot totale totali totales")
_COUNT_FILLERS = _set(
    "covid covid19 19 cov sars 2 of no reported report lab laboratory by publish published specimen date to "
    "all flu influenza measles dengue cholera ebola mpox ili disease"
)
_PLAIN_COUNT_WORDS = frozenset().union(
    *_STREAM_WORDS.values(), _GENERIC_COUNTS, _NEW_WORDS, _CUMULATIVE_WORDS, _TOTAL_WORDS, _COUNT_FILLERS
)
_DATE_WORDS = _set("date dates day time timestamp datetime week daterep data datum fecha jour dato dt")
_WEEK_WORDS = _set("wk se semana semaine woche meldewoche kw uke settimana")
_PERIOD_WORDS = _set("period pe periodid month months yearmonth mes mois monat")
_VERSION_WORDS = _set("asof version vintage issue release snapshot datenstand")
_REPORT_WORDS = _set("report reported reporting notification notified received entered publication published")


@lru_cache(maxsize=1 << 14)
def fold(text: str) -> str:
    """Text without case, accents or punctuation, for comparing names."""
    if not text.isascii():
        text = "".join(c for c in unicodedata.normalize("NFKD", text) if not unicodedata.combining(c))
    return " ".join(re.findall(r"[^\W_]+", text.casefold().replace("'", "").replace("\u2019", "")))


@lru_cache(maxsize=4096)
def words(name: str) -> frozenset[str]:
    """The words of `newCases`, `NEW_CASES`, `New cases` or `NEWCASES`."""
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])|(?<=[A-Z])(?=[A-Z][a-z]{2})", " ", name)
    return frozenset(part for word in fold(spaced).split() for part in _split_compound(word))


def _split_compound(word: str) -> list[str]:
    known = _PLACE_WORDS | _PLAIN_COUNT_WORDS | {"and", "date", "year", "week", "pop", "data", "ending"}
    if word in known or len(word) > 40:
        return [word]
    for cut in range(len(word) - 2, 2, -1):
        if word[:cut] in known:
            rest = _split_compound(word[cut:])
            if all(part in known or part.isdigit() for part in rest):
                return [word[:cut], *rest]
    return [word]


def names_places(name: str) -> bool:
    found = words(name)
    if fold(name) in ("ou", "organisation unit"):  # DHIS2's.
        return True
    return bool(found & _PLACE_WORDS) and found <= _PLACE_WORDS | _PLACE_FILLERS


def names_codes(name: str) -> bool:
    return bool(words(name) & _CODE_WORDS)


def names_fips(name: str) -> bool:
    return bool(words(name) & {"fips", "countyfips", "statefips"})


def place_level(name: str) -> int:
    """Lower for smaller places."""
    found = words(name) - {"name"}
    return next((level for level, known in enumerate(_PLACE_LEVELS) if found & known), _UNKNOWN_LEVEL)


def names_dates(name: str) -> bool:
    return bool(words(name) & _DATE_WORDS)


def names_weeks(name: str) -> bool:
    return "week" in fold(name) or bool(words(name) & _WEEK_WORDS)


def names_periods(name: str) -> bool:
    """Periods that may be months."""
    return bool(words(name) & _PERIOD_WORDS)


def names_population(name: str) -> bool:
    found = {re.sub(r"\d+$", "", word) for word in words(name)}
    subject = {"population", "pop", "popestimate", "inhabitants", "residents"}
    return bool(found & subject) and found <= subject | {"", "data", "total", "estimate", "est", "size"}


def says_total(cell: str) -> bool:
    """Whether a cell labels a row that sums the others."""
    return bool(re.fullmatch(r"(grand |sub ?)?(totals?|sum|gesamt|summe|totale)", fold(cell)))


def streams_mentioned(text: str) -> list[str]:
    return [stream for stream, known in _STREAM_WORDS.items() if words(text) & known]


def stream_of(name: str) -> str | None:
    """The stream that a column holds in full. Rates and parts such as `probable_cases` hold none."""
    mentioned = streams_mentioned(name)
    if not mentioned or "%" in name or not words(name) <= _PLAIN_COUNT_WORDS:
        return None
    # In `confirmed_deaths` and `imported_cases`, the word for cases only qualifies the other.
    return mentioned[0] if mentioned[:2] != ["imported", "deaths"] else None


def is_generic_count(name: str) -> bool:
    return bool(words(name) - {"metric"}) and words(name) <= _GENERIC_COUNTS and "%" not in name


def kind_hint(name: str) -> str | None:
    """`new`, `cumulative`, or `total`, which can also mean a sum over groups."""
    found = words(name)
    for hint, known in (("cumulative", _CUMULATIVE_WORDS), ("new", _NEW_WORDS), ("total", _TOTAL_WORDS)):
        if found & known:
            return hint
    return None


def names_versions(name: str) -> bool:
    """Whether a column of dates tells one release of a table from another."""
    return {"as", "of"} <= words(name) or bool(words(name) & _VERSION_WORDS)


def names_report_dates(name: str) -> bool:
    return names_versions(name) or bool(words(name) & _REPORT_WORDS)


def split_measure(name: str) -> tuple[str, str]:
    """("Deaths", "Ash") of Deaths_Ash or of Ash deaths, and no measure for the name of a place alone."""
    cuts = [found.span() for found in re.finditer(r"[\s_.:-]+", name)]
    pairs = [pair for start, end in cuts for pair in ((name[:start], name[end:]), (name[end:], name[:start]))]
    # The shortest measure, since New is also how many places begin.
    found = [
        (measure, place)
        for measure, place in pairs
        if stream_of(measure) and not words(place) <= _PLAIN_COUNT_WORDS
    ]
    return min(found, key=lambda pair: len(pair[0]), default=("", name))
