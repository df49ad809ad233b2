"""Countries by name or ISO code, in each publisher's spelling."""

import difflib
import re
from functools import cache, lru_cache

from hivjax.data.formats.text import fold

# Spellings of the World Bank, the UN and everyday use that ISO 3166 does not list.
_SPELLINGS = {
    "BRN": ["Brunei"],
    "CIV": ["Ivory Coast"],
    "COD": ["Congo, Dem. Rep.", "DR Congo", "DRC", "Congo-Kinshasa"],
    "COG": ["Congo, Rep.", "Congo-Brazzaville"],
    "CPV": ["Cape Verde"],
    "FSM": ["Micronesia", "Micronesia (country)", "Micronesia, Fed. Sts."],
    "GBR": ["UK"],
    "IRN": ["Iran, Islamic Rep."],
    "KOR": ["Korea, Rep."],
    "LAO": ["Lao PDR"],
    "MKD": ["Macedonia"],
    "MMR": ["Burma"],
    "PRK": ["Korea, Dem. People's Rep."],
    "PSE": ["Palestine", "West Bank and Gaza"],
    "RUS": ["Russia"],
    "SWZ": ["Swaziland"],
    "TLS": ["East Timor"],
    "TUR": ["Turkey"],
    "VEN": ["Venezuela, RB"],
}
_ABBREVIATIONS = {"st": "saint", "rep": "republic", "dem": "democratic"}


@lru_cache(maxsize=4096)
def country_key(name: str) -> str:
    """What all spellings of a place share: its ISO code if it has one.

    >>> {country_key(name) for name in ("tz", "Tanzania", "United Republic of Tanzania")}
    {'TZA'}
    """
    words = _words(name)
    return _codes().get(words, words)


def country_in(text: str) -> str | None:
    """The one country that a title names."""
    words = re.findall(r"[^\W\d]+", text)
    found = []
    while words:
        phrases = (" ".join(words[:length]) for length in range(min(len(words), 5), 0, -1))
        name = next((phrase for phrase in phrases if is_country(phrase)), "")
        found += [name] if name else []
        del words[: len(name.split()) or 1]
    return found[0] if len(set(map(country_key, found))) == 1 else None


def is_country(name: str) -> bool:
    """Whether a text is a country's name. Codes do not count: too many are also words."""
    return len(_words(name)) > 3 and name[0].isupper() and _words(name) in _codes()


def probably_meant(name: str) -> str | None:
    """The country whose name a text is nearly, if it is no country's name or code.

    >>> probably_meant("Malwi"), probably_meant("Malawi"), probably_meant("Nyanza")
    ('Malawi', None, None)
    """
    import pycountry

    if _words(name) in _codes():
        return None
    names = [words for words in _codes() if len(words) > 3]
    nearest = difflib.get_close_matches(_words(name), names, n=1, cutoff=0.8)
    country = pycountry.countries.get(alpha_3=_codes()[nearest[0]]) if nearest else None
    return dict(country).get("common_name", country.name) if country else None


def _words(name: str) -> str:
    """A name's words in a fixed order, since publishers write "Gambia, The" and "The Gambia"."""
    words = (_ABBREVIATIONS.get(word, word) for word in fold(name).split("_"))
    kept = sorted(word for word in words if word not in ("the", "of", "and"))
    return " ".join(kept) or name.casefold()  # AND is Andorra.


@cache
def _codes() -> dict[str, str]:
    import pycountry

    codes = {_words(name): code for code, names in _SPELLINGS.items() for name in names}
    for country in pycountry.countries:
        for field in ("alpha_2", "alpha_3", "name", "common_name", "official_name"):
            if name := dict(country).get(field):
                codes[_words(name)] = country.alpha_3
    return codes
