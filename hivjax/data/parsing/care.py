"""Which step of the care cascade a phrase measures, and of whom it is a share.

A phrase is reduced to the groups that it mentions: people with HIV (HIV), those who know it
(AWARE), those on treatment (ART) and those with a suppressed viral load (VLS). The last of these
is the numerator. The denominator is an earlier one, which the words between them choose.
"""

import re
from typing import NamedTuple

_DRUGS = (
    "(?:art|arvs?|tarv?|antiretrovirals|antiretroviral (?:therapy|treatment)(?: art)?"
    "|(?:hiv )?treatment|(?:traitement|therapie)(?: antiretrovirale?| arv)?)"
)
_VIRAL = "(?:viral loads?|viral|virally|virologic(?:al(?:ly)?)?|vl)"
# In this order, so that "HIV-positive status" is not taken for people with HIV.
_GROUPS = {
    "VLS": f"(?:prevalence (?:of|de la) )?(?:{_VIRAL} (?:is )?suppress(?:ed|ion)(?: vls)?|vls"
    f"|suppress(?:ed|ion of) {_VIRAL}|suppression (?:de la charge )?virale"
    "|charge virale (?:est )?supprimee)(?: prevalence)?",
    "AWARE": "(?:know(?:s|ing|n)?|knew|(?:knowledge|aware|awareness) of) (?:their )?(?:hiv )?"
    "(?:positive )?status|(?:hiv )?status awareness|diagnosed with hiv"
    r"|connai\w+ (?:de |du )?(?:leur |son )?(?:statut|etat)(?: serologique)?(?: vih)?",
    "COVERAGE": f"{_DRUGS} coverage|coverage of {_DRUGS}|couverture (?:du |en |par le )?{_DRUGS}",
    "ART": f"(?:on|receiv(?:ing|es?)|taking|sous|recevant|recoivent) (?:un |le )?{_DRUGS}",
    "HIV": "(?:living )?with hiv(?: aids)?|pl(?:hiv|wha?|whiv)|pvvih|hiv (?:positives?|infected)"
    r"|vivant avec le vih|seropositi\w+",
}
# Words that have other meanings too, as in "figures from small samples are suppressed".
_SHORT = {
    "VLS": "suppress(?:ed|ion)",
    "AWARE": r"aware(?:ness)?|diagnosed|diagnostiquee?s?",
    "ART": "art|tarv?|treated",
}
# Those that name a step by themselves, without and with a % sign. Models call outputs by the rest.
_ENOUGH = re.compile("aware|suppressed"), re.compile("aware|suppressed|diagnos|treated")
_STEPS = ("AWARE", "ART", "VLS")
_OF_ALL = dict(zip(_STEPS, ("aware", "art_coverage", "viral_suppression"), strict=True))
_OF_PREVIOUS = dict(zip(_STEPS, ("aware", "art_among_aware", "suppression_on_art"), strict=True))
_ORDINALS = {
    "target1": "first|1st|premier|1er",
    "target2": "second|2nd|deuxi[eè]me|2e|2[eè]me",
    "target3": "third|3rd|troisi[eè]me|3e|3[eè]me",
}
_TARGETS = re.compile(r"(?<!\d)(9[05])[-_ ]\1[-_ ]\1(?!\d)")
_THRESHOLD = re.compile(r"(?:<|≤|below|under) ?1[,. ]?000 ?(?:copies|cp|c)(?: ?/ ?ml)?", re.I)
_OTHER_MEASURE = re.compile(
    r"\b(?:not|non|pas|ne|never|un(?:aware|diagnosed|suppressed|treated)|new(?:ly)?|initiat\w+"
    r"|start(?:ed|ing)|stopped|lost|interrupt\w+|eligible|in need|reta?[ei]n\w+|months|mois"
    r"|(?:among|of|with)(?: \w+){0,4} (?:tested|tests?|results?)|by (?:ART|AWARE)|deaths?|died"
    r"|pregnant|enceintes|mothers|pmtct|tb|tuberculosis)\b"
)
_PEOPLE = "HIV|people|persons|those|patients|clients|adults|children|women|men|personnes|adultes"
_LINKS = {
    *("people", "persons", "individuals", "those", "patients", "all", "who", "that", "are", "is"),
    *("were", "have", "has", "had", "with", "achieve", "achieved", "achieving", "currently"),
    *("coverage", "share", "target", "targets", "reported", "conditional", "unconditional"),
    *("personnes", "celles", "ceux", "qui", "dont", "sont", "ont", "ayant", "avec", "une", "a"),
    *("parmi", "toutes", "et", "objectif", "HIV", "COVERAGE", *_STEPS, *_ORDINALS),
}


class Step(NamedTuple):
    """What a phrase measures.

    Attributes:
        is_doubtful: It was taken as a share of all people with HIV, but does not say so.
        rest: The words that say something else, such as a sex.
    """

    indicator: str
    is_doubtful: bool
    rest: list[str]


def without_targets(text: str) -> str:
    """A text without the numbers in "95-95-95" or "second 90", which are not ages or levels."""
    for name, ordinal in _ORDINALS.items():
        text = re.sub(rf"(?i)(?<![^\W_])(?:{ordinal})[ _]?9[05](?![\d%])", f" {name} ", text)
    # Once its unit is taken out, "among those with HIV, % on ART" must still be two clauses.
    text = re.sub(r"(?i)([,:]) ?(?=%|percent|pourcent|proportion)", r"\1 the ", text)
    return _THRESHOLD.sub(" ", _TARGETS.sub(" ", text))


def care_step(words: str, *, is_share: bool, in_sentence: bool = False) -> Step | None:
    """The step that some folded words name, or None if it is not one that models give.

    Args:
        is_share: Their unit was percent or a proportion.
        in_sentence: Other words may stand among them, so one short word proves nothing.

    >>> care_step("of_people_on_art_who_achieve_viral_suppression", is_share=True)
    Step(indicator='suppression_on_art', is_doubtful=False, rest=['of'])
    """
    text = _marked(words.replace("_", " "), _GROUPS)
    short = _marked(text, _SHORT)
    has_company = len(re.findall("[A-Z]+|target[123]", text if in_sentence else short))
    if has_company > (not in_sentence) or (not in_sentence and _ENOUGH[is_share].search(text)):
        text = short
    tokens = text.split()
    is_share = is_share or bool({"COVERAGE", "coverage", "share"} & {*tokens})
    if _OTHER_MEASURE.search(text) or not (found := _measure(text, is_share)):
        return None
    is_count = not is_share and {"number", "nombre", "no"} & {*tokens} and "tested" not in tokens
    if is_count and found[0] != "on_art":
        return None
    return Step(*found, [token for token in tokens if token not in _LINKS])


def _marked(text: str, groups: dict[str, str]) -> str:
    for name, form in groups.items():
        text = re.sub(rf"\b(?:{form})\b", name, text)
    return text


def _measure(text: str, is_share: bool) -> tuple[str, bool] | None:
    """The indicator, and whether its denominator is in doubt."""
    names_all = re.search(r"\b(?:HIV|COVERAGE|unconditional)\b", text) is not None
    tokens = (text := text.replace("COVERAGE", "ART")).split()
    targets = [step for step, name in zip(_STEPS, _ORDINALS, strict=True) if name in tokens]
    steps = [step for step in _STEPS if step in tokens or step in targets]
    if not steps or targets not in ([], steps[-1:]):
        return None
    *earlier, last = steps
    if re.search(rf"\b(?:among|parmi|chez)(?: (?:{_PEOPLE}|all|les|who|are))* {last}\b", text):
        return None  # "Among those on ART" names only a denominator.
    if last == "AWARE":
        return "aware", False
    is_conditional = bool(targets) or "conditional" in tokens
    if not earlier and is_conditional:
        contradicts = "unconditional" in tokens or "HIV" in tokens
        return (_OF_ALL[last], True) if contradicts else (_OF_PREVIOUS[last], False)
    if not earlier:
        return (
            ("on_art", False) if last == "ART" and not is_share else (_OF_ALL[last], not names_all)
        )
    previous = earlier[-1]
    is_next = _STEPS.index(previous) + 1 == _STEPS.index(last)
    if "unconditional" in tokens:
        return _OF_ALL[last], False
    if is_conditional or _is_denominator(previous, last, text):
        return (_OF_PREVIOUS[last], False) if is_next else None
    if len(earlier) > 1 and _is_denominator(earlier[0], previous, text):
        return None
    return _OF_ALL[last], True


def _is_denominator(group: str, step: str, text: str) -> bool:
    """As ART is in "people on ART who are suppressed", but not in "on ART and suppressed"."""
    both = f"(?:{group}|{step})"
    if re.search(rf"{both} (?:and|et)(?: (?:who|are|is|have|with|qui|sont|ont|une))* {both}", text):
        return False
    before = rf"\b(?:among|of|parmi|chez|des|{_PEOPLE})(?: (?:who|that|are|qui|sont))* {group}"
    after = rf"{group} (?:who|that|qui|dont|{_PEOPLE})\b"
    return re.search(f"{before}|{after}|{step} .*{group}", text) is not None
