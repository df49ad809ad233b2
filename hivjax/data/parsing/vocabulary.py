"""The words that tables use for columns, indicators, groups of people, units and statistics."""

import difflib
import re
from functools import lru_cache

from hivjax.data.formats.text import fold
from hivjax.data.observation import CHOICES, COUNTS, INDICATORS
from hivjax.data.parsing.numbers import COUNT_UNITS, UNITS
from hivjax.errors import unknown_name


def synonyms(**groups: str) -> dict[str, str]:
    """A look-up from each name, and each of its space-separated synonyms, to the name."""
    return {word: name for name, words in groups.items() for word in (name, *words.split())}


PEOPLE = ("sex", "residence", "age_group")
DATES = ("year", "time", "survey")
KEYS = synonyms(
    year="years yr date period survey_year annee ano",
    time="day days week month t",
    quarter="qtr trimestre",
    survey="survey_name enquete",
    country="country_name pays pais",
    code="iso iso3 iso_code country_code",
    indicator="indicators measure indicateur indicador",
    sex="gender sexe sexo",
    residence="urban_rural residence_type place_of_residence milieu",
    age_group="age ages agegroup age_range age_band age_years age_group_years groupe_d_age",
    age_from="age_start age_min",
    age_to="age_end age_max",
    site="clinic facility",
    unit="units unite",
    kind="",
    use="",
    bound="",
    source="",
)
"""The columns that say what a row's figures are of."""

STATISTICS = synonyms(
    lower="low lo lb lcl lci ll inferieure",
    upper="high hi ub ucl uci ul superieure",
    interval="ci ic ui cri cl range bounds confidence_interval "
    "uncertainty_interval credible_interval",
    se="s_e standard_error std_error std_err stderr erreur_type",
    n="sample_size tested denominator effectif",
    design_effect="deff designeffect",
    value="values estimate estimates point_estimate central_estimate valeur valor",
)

POSITIVE = "positive"
WORDS = {
    "sex": synonyms(
        female="f w females woman women fmle femme femmes feminin mujeres mulheres",
        male="m males man men mle homme hommes masculin hombres homens",
        all="both both_sexes btsx total t persons men_and_women women_and_men m_f ensemble",
    ),
    "residence": synonyms(
        urban="u urb urbain urbano town",
        rural="r rur",
        all="both total totl national ensemble overall",
    ),
    "kind": synonyms(
        survey="surveys",
        estimate="estimates",
        programme="programmes program programs",
        antenatal="anc",
        count="counts",
    ),
    "use": synonyms(fit="", check=""),
    "bound": synonyms(below="", above=""),
}
INDICATOR_NAMES = synonyms(
    prevalence="hiv_prevalence prevalence_hiv prev hiv_prev prevalence_rate hiv_prevalence_rate "
    "prevalence_vih seroprevalence hiv_seroprevalence",
    incidence="hiv_incidence incidence_hiv incidence_rate hiv_incidence_rate incidence_vih",
    art_coverage="coverage_art arv_coverage treatment_coverage antiretroviral_therapy_coverage "
    "couverture_tar couverture_arv",
    on_art="people_on_art number_on_art people_receiving_art receiving_art",
    plhiv="people_living_with_hiv living_with_hiv people_with_hiv pvvih",
    population="",
    new_infections="new_hiv_infections nouvelles_infections",
    hiv_deaths="aids_deaths aids_related_deaths",
    aware="awareness aware_plhiv",
    art_among_aware="art_aware on_art_aware",
    viral_suppression="vls viral_load_suppression viral_suppression_plhiv",
    suppression_on_art="suppressed_on_art vls_on_art",
    pregnant_prevalence="prevalence_pregnant hiv_prevalence_pregnant prevalence_vih_enceintes",
    pmtct_coverage="coverage_pmtct couverture_ptme",
    circumcision_coverage="circumcision_prevalence prevalence_circumcision prevalence_circoncision",
    circumcisions="medical_circumcisions voluntary_medical_circumcisions circumcisions_performed "
    "vmmcs circoncisions",
)
KEY_POPULATIONS = synonyms(
    sex_workers="fsw sex_worker female_sex_workers professionnelles_du_sexe travailleuses_du_sexe",
    clients="clients_of_sex_workers clients_of_fsw",
    msm="men_who_have_sex_with_men hsh",
    pwid="people_who_inject_drugs idu udi",
)
OTHER_SUBJECTS = synonyms(
    positive="hiv_positive", urban_share="share population_share", fertility="fertility_rate asfr"
)
_PER = "(?:_(?:uninfected|adults?|person_years|py|people|persons|population))*"
_UNIT_WORDS = {
    unit: re.compile(rf"(?<![^_])(?:{words})(?![^_])")
    for unit, words in {
        "per_100000": f"(?:(?:per|pour)_100_?000|per_100k){_PER}",
        "per_1000": f"(?:(?:per|pour)_1_?000|per_thousand|per_mille){_PER}",
        "percent": f"(?:per_?cent|percentage|pourcentage|pct|per_100){_PER}",
        "proportion": f"(?:proportion|fraction){_PER}",
        "thousands": "(?:thousands?|milliers|milhares|miles$|"
        "(?:x_?)?1_?000_?s|x_?1_?000|(?<!\\d_)000_?s?)"
        "(?:(?:_of)?_(?:people|persons)$)?",
        "millions": "(?:millions?|millones)(?:(?:_of)?_(?:people|persons)$)?",
    }.items()
}
OTHER_UNITS = re.compile(
    r"\b(?:hundreds|lakhs?|crores?|billions?|bn|per (?:10[,. ]?000|million|ten thousand))\b",
    re.IGNORECASE,
)
ADULTS = {"adult", "adults", "adulte", "adultes"}
CHILDREN = {"children", "paediatric", "pediatric", "enfants"}
PLAIN_FILLERS = {"of", "in", "among", "age", "ages", "aged", "years", "total", "", *ADULTS}
FILLERS = PLAIN_FILLERS | {
    *("the", "and", "by", "for", "only", "all", "both", "sex", "sexes", "overall", "national"),
    *("number", "no", "count", "estimated", "year", "yrs", "residence", "group", "area", "areas"),
    *(
        "du",
        "de",
        "des",
        "la",
        "le",
        "les",
        "en",
        "chez",
        "ans",
        "et",
        "ensemble",
        "nombre",
        "taux",
    ),
    *("d", "bound", "limit", "borne", "weighted", "mean", "general"),
}
# Coverage is also "of people living with HIV", so the order matters.
MENTIONS = {
    "pmtct_coverage": r"pmtct coverage|coverage (?:for pmtct|of pregnant women who receive)",
    "circumcision_coverage": r"circumcision (?:coverage|prevalence)"
    r"|prevalence of (?:male )?circumc",
    "on_art": r"number .*(?:receiving|on) (?:art|antiretroviral)|^people on art",
    "art_coverage": r"(?:receiv(?:ing|e)|\bon) (?:art\b|antiretroviral)|coverage of art|couverture"
    r"|(?:art|arv|therapy|treatment) coverage",
    "prevalence": r"(?<!circumcision )(?<!suppression )(?<!vls )prevalence"
    r"(?! of (?:(?:male )?circumc|viral|vls)| de la (?:suppression|circonc))",
    "incidence": r"incidence",
    "hiv_deaths": r"deaths",
    "new_infections": r"newly infected|new (?:hiv )?infections",
    "plhiv": r"living with hiv|people with hiv|plhiv|pvvih",
    "population": r"(?<!000 )(?<!uninfected )population(?! based)",
}
# Steps of care that mention people with HIV or on ART, but count only some of them.
PART_OF_CARE = re.compile(
    r"initiat|\bstart(?:ed|ing)|new(?:ly)? (?:enrol|on |placed)|stopped|lost to|interrupt|eligible"
    r"|in need|suppress|viral load|\breta?[ei]n"
    r"|\bknow|aware|diagnosed|\bvls\b|pmtct|connai|charge virale|\bnot (?:on|receiv)"
)
ALONE = {"people", "persons", "rate", "unit", "units", "unweighted", "sample", "confidence"}


@lru_cache(maxsize=1024)
def standard_word(field: str, text: str) -> str:
    """The standard spelling of a sex, residence, kind, use or bound."""
    if fold(text) not in WORDS[field]:
        raise unknown_name(field, text, filter(None, CHOICES[field]))
    return WORDS[field][fold(text)]


@lru_cache(maxsize=1024)
def is_word(field: str, text: str, *, or_nearly: bool = False) -> bool:
    """Whether `standard_word` knows a text or, with `or_nearly`, one much like it."""
    cutoff = 0.8 if or_nearly else 1.0
    return bool(difflib.get_close_matches(fold(text), WORDS[field], cutoff=cutoff))


@lru_cache(maxsize=4096)
def column_key(title: str) -> str:
    """A column's standard name, without any unit."""
    words = split_unit(title)[0]
    return KEYS.get(words, words)


@lru_cache(maxsize=4096)
def split_unit(label: str) -> tuple[str, str | None]:
    """A label's folded words, and the unit among them.

    >>> split_unit("Incidence (per 1,000)"), split_unit("Lower 95% CI")
    (('incidence', 'per_1000'), ('lower_ci', None))
    """
    text = re.sub(r"(?<![\d.+-])[89]\d ?%", " ", label).replace("%", " percent ")
    text = re.sub(r"\(mn\)", " millions ", re.sub(r"\((?:1[,. ]?000|[kK])\)", " thousands ", text))
    words = fold(
        re.sub(r"‰|/(?= ?1[,. ]?00)", " per ", text.replace("‰", "/1000")).replace("×", "x")
    )
    for unit, pattern in _UNIT_WORDS.items():
        rest, found = pattern.subn("", words)
        if found:
            return fold(rest).removesuffix("_in"), unit
    return words, None


def standard_unit(text: str) -> str:
    """The standard name of a unit."""
    words, unit = split_unit(text)
    if unit is None and words not in ("persons", "people", "number", "count"):
        raise unknown_name("unit", text, UNITS)
    return unit or "persons"


def suits(unit: str, indicator: str) -> bool:
    """Whether an indicator can be stated in a unit."""
    if indicator in ("urban_share", "fertility"):
        return unit not in COUNT_UNITS
    return indicator not in INDICATORS or (unit in COUNT_UNITS) == (indicator in COUNTS)


def applies(unit: str, indicator: str) -> bool:
    """Whether a unit stated for several indicators is meant for this one."""
    if unit.startswith("per_") and indicator in (*INDICATORS, "urban_share"):
        return indicator == "incidence"
    return suits(unit, indicator)
