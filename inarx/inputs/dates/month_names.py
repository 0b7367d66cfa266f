"""The names of the months, in English or in another language."""

import unicodedata
from functools import cache

_ENGLISH = "january february march april may june july august september october november december"
# The languages of Babel in which names are sought. Loading all that it has would take seconds.
_LANGUAGES = (
    "af ar bg ca cs cy da de de_AT el es et eu fa fi fr ga gl he hr hu id is it lt lv ms nb nl pl pt ro ru sk sl sq "
    "sr sr_Latn sv sw tr uk"
)


def month_numbers(words: list[str]) -> dict[str, int]:
    """Each word's month, in the language that knows the most of them. A name may be cut short.

    A word has 0 if that language lacks it, or if two such languages disagree, as Polish and Croatian do on listopad.
    """
    english = tuple((name, number) for number, name in enumerate(_ENGLISH.split(), 1))
    readings = [_read(words, english)]
    if not all(readings[0]):
        readings += [_read(words, _names(language)) for language in _LANGUAGES.split()]
    fewest = min(reading.count(0) for reading in readings)
    best = [reading for reading in readings if reading.count(0) == fewest]
    return {word: months[0] if len(set(months)) == 1 else 0 for word, *months in zip(words, *best)}


def _read(words: list[str], names: tuple[tuple[str, int], ...]) -> list[int]:
    found = [{number for name, number in names if name.startswith(start)} for start in map(_plain, words)]
    return [months.pop() if len(months) == 1 else 0 for months in found]


@cache
def _names(language: str) -> tuple[tuple[str, int], ...]:
    from babel.dates import get_month_names

    # German spreadsheets shorten March in a way of their own.
    return (("mrz", 3),) * (language == "de") + tuple(
        (_plain(name), number)
        for width in ("wide", "abbreviated")
        for context in ("format", "stand-alone")
        for number, name in get_month_names(width, context, language).items()
    )


def _plain(word: str) -> str:
    """A word without its case, accents and full stop."""
    return "".join(letter for letter in unicodedata.normalize("NFKD", word.casefold()) if letter.isalpha())
