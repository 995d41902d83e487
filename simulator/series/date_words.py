"""The names of months and weekdays in the languages in which exports come."""

import re

_MONTHS = {
    name: english
    for english, names in (
        ("jan", "januar jänner jän janvier janv januari gennaio gen enero ene janeiro"),
        ("feb", "februar février févr fév februari febbraio febrero fevereiro fev"),
        ("mar", "märz mär mrz mars maart mrt marzo março marts"),
        ("apr", "avril avr aprile abril abr"),
        ("may", "mai mei maggio mag mayo maio maj"),
        ("jun", "juni juin giugno giu junio junho"),
        ("jul", "juli juillet juil luglio lug julio julho"),
        ("aug", "août augustus augusti agosto ago"),
        ("sep", "septembre settembre set septiembre setembro"),
        ("oct", "oktober okt octobre ottobre ott octubre outubro out"),
        ("nov", "novembre noviembre novembro"),
        ("dec", "dezember dez décembre déc dicembre dic diciembre dezembro"),
    )
    for name in names.split()
}
_WORD = re.compile(r"[^\W\d_]{3,}")
# A word before a whole date is its weekday, which says nothing more.
_WEEKDAY = re.compile(r"^[^\W\d_]{2,10}\.?,? (?=\d+[-/.]\d+[-/.]\d|\d\d?\.? [^\W\d_]{3,}\.? \d)")


def without_weekday(date: str) -> str:
    return _WEEKDAY.sub("", date)


def in_english(date: str) -> str:
    """For a date in lower case: `do., 20. märz 2025` becomes `20. mar 2025`."""
    date = without_weekday(date.replace(" de ", " "))
    return _WORD.sub(lambda word: _MONTHS.get(word[0], word[0]), date)
