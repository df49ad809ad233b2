"""Names and notes, as a reader sees them."""

import re
import textwrap
from collections.abc import Iterable


def words(name: str) -> str:
    """A name such as `art_coverage` as a label: "ART coverage"."""
    capitals = {"art": "ART", "hiv": "HIV", "aids": "AIDS", "plhiv": "people with HIV"}
    capitals |= {"prep": "PrEP", "pmtct": "PMTCT", "vmmc": "VMMC"}
    label = re.sub("[a-z]+", lambda word: capitals.get(word[0], word[0]), name.replace("_", " "))
    return label[:1].upper() + label[1:]


def lower(heading: str) -> str:
    """A heading within a sentence, where an abbreviation keeps its capitals.

    Examples:
        >>> lower("Urban men"), lower("PrEP coverage")
        ('urban men', 'PrEP coverage')
    """
    rest = heading.partition(" ")[0][1:]
    return heading if rest != rest.lower() else heading[:1].lower() + heading[1:]


def upper(text: str) -> str:
    """A text as the start of a sentence."""
    return text[:1].upper() + text[1:]


def listing(items: Iterable[str]) -> str:
    *others, last = items
    return f"{', '.join(others)} and {last}" if others else last


def wrapped(notes: Iterable[str]) -> list[str]:
    """Notes as paragraphs to print."""
    return [textwrap.fill(f"Note: {note}", 100) for note in notes]


def figure(value: float | list[float] | None) -> str:
    """A number to read: whole from a thousand up, and four digits below."""
    if isinstance(value, list):
        return f"[{', '.join(map(figure, value))}]"
    if value is None:
        return ""
    return f"{value:,.0f}" if abs(value) >= 1000 else f"{value:.4g}"
