"""What a title, a heading or a row's name says of the figures under it."""

import difflib
import re
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any, Literal, Self

from hivjax.data.formats.text import fold
from hivjax.data.observation import INDICATORS
from hivjax.data.parsing.ages import age_group
from hivjax.data.parsing.care import Step, care_step, without_targets
from hivjax.data.parsing.dates import dates_in, parse_year
from hivjax.data.parsing.vocabulary import (
    ADULTS,
    ALONE,
    CHILDREN,
    FILLERS,
    INDICATOR_NAMES,
    MENTIONS,
    OTHER_SUBJECTS,
    PART_OF_CARE,
    PLAIN_FILLERS,
    POSITIVE,
    STATISTICS,
    WORDS,
    applies,
    split_unit,
    standard_word,
)
from hivjax.errors import InputError, unknown_name

Hint = Literal["adults", "year_end", "no_denominator"]

_LEVEL = re.compile(
    r"(?<![\d.+-])(8\d|9\d) ?%|(?:(?<=\bci)|(?<=\bic))[ _]?(9\d)\b|(?<![\d-])(95)(?![\d+-])", re.I
)
_PERCENTILES = {"2.5%": "lower", "97.5%": "upper"}
_AGES = re.compile(
    r"(?<![\d.,])\d\d?(?:(?: ?(?:-|to|à) ?|[_ ])\d\d(?![\d.,]?\d)| ?\+"
    r"|(?: years| ans)? (?:(?:and|or) (?:over|above|older)|et plus))|(?:≥|>=) ?\d\d\b(?![.,]\d| ?%)"
    r"|(?<![\d.,])\d ?- ?\d(?![\d.,])|\b100\+|all[ _]ages",
    re.IGNORECASE,
)
_UNDER = re.compile(r"(?:<|\bunder|\bmoins de) ?(\d\d?)\b(?![.,]\d| ?cop)", re.IGNORECASE)
_YEAR_END = re.compile(
    r"\b(?:(?:at|as of) )?(?:the )?(?:end[- ]of[- ](?:the |each )?year|year[- ]end"
    r"|(?:en )?fin d.ann[ée]e|(?:end(?: of)?|fin)(?=[- ](?:19|20)\d\d\b))",
    re.IGNORECASE,
)


@dataclass(frozen=True)
class Label:
    """What a title, a heading or a row's name says of the figures under it. None is unstated.

    Attributes:
        statistic: One of `STATISTICS`.
        level: An interval's level of confidence, in percent.
        unknown: The text, if some of its words were not understood.
        hints: What matters only if nothing says more, or only to some indicators.
    """

    indicator: str | None = None
    unit: str | None = None
    sex: str | None = None
    residence: str | None = None
    age_group: str | None = None
    year: float | None = None
    survey: str | None = None
    country: str | None = None
    statistic: str | None = None
    level: int | None = None
    stratum: tuple[tuple[str, str], ...] = ()
    unknown: str | None = None
    hints: frozenset[Hint] = frozenset()

    def __or__(self, inner: "Label") -> Self:
        """This label, narrowed by one that stands nearer to the figure."""
        if not (stated := inner.stated()) and inner.hints <= self.hints:
            return self
        stated["hints"] = self.hints | inner.hints
        if inner.indicator not in (None, self.indicator) and self.unit and not inner.unit:
            keeps_unit = self.indicator is None and applies(self.unit, inner.indicator or "")
            stated["unit"] = self.unit if keeps_unit else None
        if self.stratum and inner.stratum:
            stated["stratum"] = tuple((dict(self.stratum) | dict(inner.stratum)).items())
        return type(self)(**vars(self) | stated)

    def settled(self) -> Self | None:
        """Those who tested positive are a prevalence in percent. As a number they are of no use."""
        if self.indicator != POSITIVE:
            return self
        is_share = self.unit == "percent" or self.statistic not in (None, "value")
        return replace(self, indicator="prevalence") if is_share and self.statistic != "n" else None

    def as_people(self) -> Self:
        """In a row's label, "General population" says whom a figure is of, not what it is."""
        return replace(self, indicator=None) if self.indicator == "population" else self

    def stated(self) -> dict[str, Any]:
        said = vars(self).items()
        return {name: value for name, value in said if value not in (None, ()) and name != "hints"}


def indicators_in(text: str) -> list[str]:
    """The standard indicators that a sentence mentions, its likeliest subject first."""
    words = fold(text).replace("_", " ")
    named = [name for name, form in MENTIONS.items() if re.search(form, words)]
    step = step_in(text)
    treated = {"on_art", "art_coverage"}
    is_plain = not step or (step.indicator in treated and treated & {*named})
    if is_plain and not PART_OF_CARE.search(words):
        return named
    steps = [step.indicator] if step else []
    return steps + [name for name in named if name not in (*treated, "plhiv")]


@lru_cache(maxsize=4096)
def step_in(sentence: str) -> Step | None:
    """The step of the care cascade that a sentence is about."""
    words, unit = split_unit(without_targets(sentence))
    return care_step(words, is_share=unit in ("percent", "proportion"), in_sentence=True)


def hints_in(text: str) -> frozenset[Hint]:
    step = step_in(text)
    found: dict[Hint, object] = {
        "adults": ADULTS & {*fold(text).split("_")},
        "year_end": _YEAR_END.search(text),
        "no_denominator": step and step.is_doubtful,
    }
    return frozenset(hint for hint, is_there in found.items() if is_there)


def ages_in(label: str) -> str | None:
    """The one age group that a label mentions."""
    label = without_targets(label)
    groups = {f"0-{int(age) - 1}" for age in _UNDER.findall(label)} | set(_AGES.findall(label))
    if len(groups) == 1:
        with suppress(InputError):
            group = age_group(re.sub(r"à|(?<=\d) (?=\d)", "-", groups.pop()).replace("l_a", "l a"))
            return None if group.isdecimal() and group != "0" else group  # Not "95-95".
    return None


@lru_cache(maxsize=4096)
def read_label(text: str) -> Label:
    """What a text such as "HIV prevalence, women 15-49 (%)" says.

    >>> read_label("Prevalence, urban men, 2016-17: lower 95% CI").stated()
    ... # doctest: +NORMALIZE_WHITESPACE
    {'indicator': 'prevalence', 'sex': 'male', 'residence': 'urban', 'year': 2016.5,
     'statistic': 'lower', 'level': 95}
    """
    if text in _PERCENTILES:
        return Label(statistic=_PERCENTILES[text])
    if text in ("F", "W", "M"):
        return Label(sex=standard_word("sex", text))
    found: dict[str, Any] = {"hints": hints_in(text) - {"no_denominator"}}
    rest = _take_numbers(_YEAR_END.sub(" ", without_targets(text)), found)
    words, found["unit"] = split_unit(rest)
    if step := _care_label(words, dict(found)):
        # The standard name has one meaning.
        return replace(step, hints=found["hints"]) if "viral_suppression" in text else step
    others = _take_people(words.split("_"), found)
    subject = "_".join(word for word in _take_statistic(others, found) if word not in FILLERS)
    indicator = INDICATOR_NAMES.get(subject) or OTHER_SUBJECTS.get(subject)
    if indicator in ("plhiv", "on_art") and words.startswith(("among_", "chez_")):
        indicator = None  # A denominator.
    if (subject, found["unit"]) in (("circumcised", "percent"), ("circoncis", "percent")):
        indicator = "circumcision_coverage"
    if (indicator, found["unit"], found.get("residence")) == ("population", "percent", "urban"):
        indicator = "urban_share"
    if indicator == "urban_share" and found.pop("residence", None) != "urban":
        indicator = None
    if indicator or set(subject.split("_")) <= ALONE | {""}:
        return Label(indicator, **found)
    if "year" in found and re.fullmatch(
        r"(?:[A-Z][A-Za-z]*[A-Z]+|[Ss]urvey)", rest.strip(" ,()*_")
    ):
        return Label(year=found["year"], survey=text)
    return Label(unknown=text, **found)


def _care_label(words: str, found: dict[str, Any]) -> Label | None:
    """The label of a step of the care cascade, if all the words are understood."""
    if not (step := care_step(words, is_share=found["unit"] in ("percent", "proportion"))):
        return None
    if {*_take_statistic(_take_people(step.rest, found), found)} - FILLERS - ALONE:
        return None
    found["hints"] |= {"no_denominator"} if step.is_doubtful else set()
    return Label(step.indicator, **found)


def _take_numbers(text: str, found: dict[str, Any]) -> str:
    """Move a date, ages and a level of confidence from a text to `found`."""
    if len(dates := dates_in(text)) == 1:
        with suppress(InputError):
            found["year"] = parse_year(dates[0])
            text = text.replace(dates[0], " ")
    if ages := ages_in(text):
        found["age_group"] = ages
        text = _UNDER.sub(" ", _AGES.sub(" ", text))
    if (level := _LEVEL.search(text)) and re.search("[a-z]{2}", text, re.IGNORECASE):
        found["level"] = int("".join(level.groups("")))
        text = _LEVEL.sub(" ", text)
    return text


def _take_people(words: list[str], found: dict[str, Any]) -> list[str]:
    """Move sex, residence and single ages from some words to `found`."""
    others = []
    for word in words:
        field = next((f for f in ("sex", "residence") if WORDS[f].get(word, "all") != "all"), None)
        if field and len(word) > 2:
            group = WORDS[field][word]
            found[field] = group if found.get(field, group) == group else "all"
        elif word in CHILDREN:
            found.setdefault("age_group", "all" if ADULTS & {*words} else "0-14")
        elif word.isdecimal() and "age_group" not in found and _is_age(word, words, found):
            found["age_group"] = str(int(word))
        else:
            others.append(word)
    return others


def _is_age(number: str, words: list[str], found: dict[str, Any]) -> bool:
    """As in "aged 15" or "women_15". In "Prevalence, women 1" it is a footnote's mark."""
    is_called_so = "age" in words or "aged" in words
    after_sex = "sex" in found and (len(number) == 2 or len(words) == 2)
    return len(number) <= 3 and int(number) <= 100 and (is_called_so or after_sex)


def _take_statistic(words: list[str], found: dict[str, Any]) -> list[str]:
    """Move the statistic from some words to `found`. In "lower CI" the more exact one counts."""
    text = f"_{'_'.join(words)}_"
    named = set()
    for phrase in sorted(STATISTICS, key=len, reverse=True):
        if f"_{phrase}_" in text:
            text = text.replace(f"_{phrase}_", "_")
            named.add(STATISTICS[phrase])
    if {"lower", "upper"} <= named:
        named = {"interval"}
    if named:
        found["statistic"] = next(name for name in STATISTICS if name in named)
    # A weighted size is not the number of people tested.
    return [*text.split("_"), "weights" if "weighted" in words and "n" in named else ""]


@lru_cache(maxsize=1024)
def named_indicator(name: str) -> Label:
    """A standard indicator in any spelling, or else the output of a user's own model."""
    label = read_label(name)
    words, unit = split_unit(name)
    # A model may have outputs of its own such as `prevalence_urban` or `mean_incidence`.
    plain = "_".join(word for word in words.split("_") if word not in PLAIN_FILLERS)
    target = without_targets(name).strip()
    if label.indicator in (*INDICATORS, "urban_share", "fertility") and (
        not name.isidentifier() or plain in INDICATOR_NAMES or re.match("target[123]$", target)
    ):
        return label
    names = INDICATOR_NAMES.keys() - {"aware"}  # A model's `unaware` is no misspelling.
    alike = [known for known in names if len(known) > 4 and abs(len(known) - len(words)) < 3]
    if nearest := difflib.get_close_matches(words, alike, n=1, cutoff=0.8):
        raise InputError(
            f"Unknown indicator '{name}'. Did you mean '{INDICATOR_NAMES[nearest[0]]}'?"
        )
    if name.isidentifier():
        return Label(name)
    # A phrase around a standard indicator is about that one, in some way that was not understood.
    if not re.fullmatch(r"[a-z]\w*", words, re.ASCII) or any(word in words for word in INDICATORS):
        raise unknown_name("indicator", name, INDICATORS)
    return Label(words, unit)
