"""Writing a commented study file to start from."""

import os
import tomllib
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path

import numpy as np

from hivjax import files
from hivjax.core import Model, simulate
from hivjax.core.model import strata_of
from hivjax.core.outputs import outputs_of
from hivjax.data import BUNDLED, Observation, overlap_warnings, read_data, read_demography
from hivjax.data.parsing.ages import age_range
from hivjax.data.parsing.labels import indicators_in
from hivjax.data.strata import match_strata
from hivjax.errors import InputError, warn
from hivjax.inference.likelihood import ESTIMATE_SD, error_models
from hivjax.inference.observation import describe
from hivjax.json_types import Json
from hivjax.models.catalogue import DEFAULT_MODEL, load_model
from hivjax.study.country import STUDY, study_files
from hivjax.study.file import FORMAT_VERSION
from hivjax.study.sources import ADULTS, Rule
from hivjax.study.spectrum import study_files as spectrum_files
from hivjax.study.toml import assignments
from hivjax.study.window import is_survey
from hivjax.study.workbook import to_workbook

File = str | os.PathLike[str]

# From this line on, Uganda's study serves any country.
_SHARED_PART = "# Priors"
_UGANDAN_COST = "US$152 a year: Guthrie et al. 2022"
# Coverage is published in whole percent. Below this, rounding is most of its assumed error.
_LEAST_COVERAGE = 0.05
_YEARS_APART = {"prevalence": 4, "art_coverage": 2}


def init_study(
    path: File = "study.toml",
    *,
    country: str | None = None,
    data: Sequence[File] = (),
    demography: File | None = None,
    overwrite: bool = False,
    indicator: str | None = None,
    unit: str | None = None,
    spectrum: File | None = None,
    estimates: str | None = None,
    workbook: bool = False,
) -> list[Path]:
    """Write a study for your own files, a bundled country or a Spectrum file.

    With none, it is a copy of the study `uganda`. Of your own rows, those that the model cannot
    fit get a rule that sets them aside, and a warning.

    Args:
        path: The study file. One that does not end in .toml or .xlsx is a folder for it.
        country: Alone, one of `hivjax.countries()`. With `data`, whose rows to take from them.
        data: Your own tables or downloads.
        demography: Your own population, which goes with them.
        overwrite: Replace files that differ.
        indicator: For any data file that cannot be read without one. If it is not given, it is
            taken from the file's name, with a warning.
        unit: For any data file that cannot be read without one.
        spectrum: A Spectrum file to make the study from.
        estimates: With `spectrum`, "check" fits its surveys alone and does not follow it.
        workbook: Write a country's study, or a Spectrum file's, as one Excel workbook.

    Returns:
        The files written, the study first.
    """
    path = Path(path)
    workbook = workbook or path.suffix.lower() == ".xlsx"
    path = path if path.suffix.lower() in (".toml", ".xlsx") else path / STUDY
    if spectrum and (country or data or demography):
        raise InputError("A Spectrum file has its own country and data. Give it alone.")
    if estimates and not spectrum:
        raise InputError("--estimates goes with --spectrum. In any other study, edit that key.")
    if workbook and (data or demography or not (country or spectrum)):
        raise InputError("A workbook is written for --country NAME or --spectrum FILE. Give one.")
    contents = {path: (BUNDLED / "study.toml").read_text("utf-8")}
    if spectrum or (country is not None and not (data or demography)):
        texts = spectrum_files(spectrum, estimates) if spectrum else study_files(str(country))
        warn(tomllib.loads(texts[STUDY]).get("warnings", ()))
        if workbook:
            files.refuse_to_overwrite(path := path.with_suffix(".xlsx"), overwrite)
            files.write_bytes(path, to_workbook(texts))
            return [path]
        contents = {path if k == STUDY else path.parent / k: text for k, text in texts.items()}
    elif data and demography:
        shared = _SHARED_PART + contents[path].partition(f"\n{_SHARED_PART}")[2]
        own = "\n".join(_own_part(path.parent, country, data, demography, indicator, unit))
        contents[path] = own + "\n" + shared.replace(_UGANDAN_COST, f"Uganda's {_UGANDAN_COST}")
    elif data or demography:
        raise InputError(
            "For your own country, give both the data files and the demography. With neither, "
            "you get the study and tables of --country, or else Uganda's, to edit."
        )
    else:
        contents |= {path.parent / t.name: t.read_text("utf-8") for t in BUNDLED.glob("*.csv")}
    new = {file: text for file, text in contents.items() if not _holds(file, text) or file == path}
    for file in new:
        files.refuse_to_overwrite(file, overwrite)
    for file, text in new.items():
        files.write_text(file, text)
    return list(new)


def _holds(file: Path, text: str) -> bool:
    return file.is_file() and file.read_bytes() == text.encode()


def _own_part(
    folder: Path,
    country: str | None,
    data: Sequence[File],
    demography: File,
    indicator: str | None,
    unit: str | None,
) -> Iterator[str]:
    people = read_demography(Path(demography), country=country)
    model = load_model(DEFAULT_MODEL).with_demography(people)
    found = {file: _read(Path(file), country, indicator, unit) for file in data}
    rules: dict[File, list[Json]] = {file: [] for file in found}
    rows = {file: _set_aside(file, found[file][0], model, rules[file]) for file in found}
    surveyed = [row.year for some in rows.values() for row in some if is_survey(row)]
    taken: set[str] = set()
    for file in found:
        for rule in _thinning(rows[file], min(surveyed, default=np.inf), taken):
            rows[file] = _applied(rule, rows[file], rules[file])
    fitted = [row for some in rows.values() for row in some if row.use == "fit"]
    nothing = "No row is fitted yet. Add a survey with its sample size, or edit the study's rules."
    warn(overlap_warnings(fitted, None) if fitted else [nothing])

    yield "# A hivjax study. Paths are relative to this file."
    yield assignments(
        {"format_version": FORMAT_VERSION} | ({"country": country} if country else {})
    )
    yield (
        assignments({"model": DEFAULT_MODEL, "seed": 0, "demography": _from(folder, demography)})
        + "\n"
    )
    yield "# Rules apply in order. They can set use, kind, n, design_effect or relative_error."
    for file, (_, settings) in found.items():
        yield f"[[data]]\n{assignments({'file': _from(folder, file), **settings})}\n"
        yield from (f"[[data.rules]]\n{assignments(rule)}\n" for rule in rules[file])


def _from(folder: Path, file: File) -> str:
    """A path as the study gives it: in full if it is on another Windows drive."""
    try:
        return Path(os.path.relpath(file, folder)).as_posix()
    except ValueError:
        return Path(file).absolute().as_posix()


def _read(
    file: Path, country: str | None, indicator: str | None, unit: str | None
) -> tuple[list[Observation], dict[str, str]]:
    """A file's rows, and the fewest settings with which it can be read."""
    named = [name for name in indicators_in(file.stem)[:1] if not indicator]
    # AIDSinfo gives the number on ART and its coverage under much the same name.
    named += ["on_art"] if named == ["art_coverage"] else []
    indicators = [{}, *({"indicator": name} for name in ([indicator] if indicator else named))]
    units = [{}, {"unit": unit}] if unit else [{}]
    refusals = []
    for settings in (one | other for other in units for one in indicators):
        options: Json = settings
        try:
            rows = read_data(file, country=country, **options)
        except InputError as refusal:
            refusals.append(refusal)
            continue
        if "indicator" in settings and not indicator:
            guess = f"{file.name} names no indicator, and was read as {settings['indicator']}"
            warn([f"{guess}, from its name. --indicator or its `indicator` setting changes that."])
        overlaps = overlap_warnings(rows)
        warn(f"{file.name}: {text}" for text in rows.warnings if text not in overlaps)
        return list(rows), settings
    raise refusals[-1 if indicator or unit else min(len(named), 1)]


def _set_aside(
    file: File, rows: list[Observation], model: Model, rules: list[Json]
) -> list[Observation]:
    """The rows after rules, added to `rules`, for those that the model cannot show or fit."""
    outputs = outputs_of(model)
    youngest, oldest = age_range(ADULTS)

    def leave(use: str, why: str, is_affected: Callable[[Observation], bool]) -> None:
        nonlocal rows
        affected = [row for row in rows if (use == "skip" or row.use == "fit") and is_affected(row)]
        for number, where in enumerate(_selecting(affected, rows)):
            rows = _applied(
                {"where": where, "use": use} | ({} if number else {"why": why}), rows, rules
            )
        if affected:
            others = f" and {len(affected) - 1} more" if len(affected) > 1 else ""
            warn([f"{Path(file).name}: {describe(affected[0])}{others} will not be fitted. {why}"])

    def is_of_other_ages(row: Observation) -> bool:
        start, end = age_range(row.age_group or ADULTS)
        return min(end, oldest) - max(start, youngest) < 0.8 * (oldest - youngest)

    # The demography sets the population.
    rows = _applied({"where": {"indicator": "population"}, "use": "skip"}, rows, rules)
    leave(
        "skip",
        "Indicators that the model lacks are left out.",
        lambda r: r.indicator not in outputs,
    )
    leave("skip", "Rows from before the model starts are left out.", lambda r: r.year < model.start)
    leave(
        "skip", "Groups that the model does not tell apart are left out.", _is_foreign(rows, model)
    )
    leave(
        "check", f"Rows for only a part of ages {ADULTS} are shown, not fitted.", is_of_other_ages
    )
    leave(
        "check",
        "Rows with no se, interval or n are shown, not fitted. To fit one, give it an n.",
        lambda row: row.kind != "estimate" and not _has_error(row, outputs[row.indicator].is_share),
    )
    why = "The model is exactly zero in some years with figures, so those are shown, not fitted."
    leave("check", why, _out_of_reach(rows, model).__contains__)
    why = f"Estimates of ART coverage below {_LEAST_COVERAGE:.0%} are too coarse to be fitted."
    leave(
        "check",
        why,
        lambda row: (
            (row.kind, row.indicator) == ("estimate", "art_coverage")
            and 0 < row.value < _LEAST_COVERAGE
        ),
    )
    return rows


def _is_foreign(rows: Sequence[Observation], model: Model) -> Callable[[Observation], bool]:
    """Tells the rows that have a label on an axis by which the model cannot select."""
    foreign = set()
    for axis in {axis for row in rows for axis in row.stratum}:
        try:
            match_strata(
                (row for row in rows if row.stratum.keys() <= {axis} or axis in row.stratum),
                strata_of(model).axes,
            )
        except InputError:
            foreign.add(axis)
    return lambda row: bool(foreign & row.stratum.keys())


def _has_error(row: Observation, is_share: bool) -> bool:
    try:
        error_models([row], [is_share])
    except InputError:
        return False
    return True


def _out_of_reach(rows: Sequence[Observation], model: Model) -> set[Observation]:
    """Figures above zero where the model has exactly none, as before treatment begins in it."""
    positive = [row for row in rows if row.use == "fit" and row.value > 0 and not row.bound]
    if not positive:
        return set()
    run = simulate(model, years=10 * ((max(row.year for row in positive) - model.start) // 10 + 1))
    paths = {name: np.asarray(run[name]) for name in {row.indicator for row in positive}}
    return {
        row
        for row in positive
        if np.interp(row.year, run.time, paths[row.indicator]) < 1e-6 * row.value
    }


def _selecting(affected: Sequence[Observation], rows: Sequence[Observation]) -> Iterator[Json]:
    """As few `where` tables as select some rows and no others."""
    chosen = set(affected)
    years = defaultdict(set)
    spared = {row.indicator for row in rows if row not in chosen}
    yield from ({"indicator": name} for name in sorted({row.indicator for row in chosen} - spared))
    for row in (row for row in affected if row.indicator in spared):
        names = ("indicator", "kind", "sex", "residence", "age_group", "site")
        labels = tuple((name, getattr(row, name)) for name in names if getattr(row, name))
        years[labels, tuple(row.stratum.items())].add(row.year)
    # A rule for a stratum takes its parts with it, so the parts come first.
    for labels, stratum in sorted(years, key=lambda key: -len(key[0]) - len(key[1])):
        where = dict(labels) | ({"stratum": dict(stratum)} if stratum else {})
        yield where | {"year": sorted(years[labels, stratum])}


def _applied(rule: Json, rows: list[Observation], rules: list[Json]) -> list[Observation]:
    """The rows after a rule, which joins `rules` if it matches any."""
    checked = Rule.model_validate(rule)
    if any(map(checked.where.matches, rows)):
        rules.append(rule)
    return checked.applied_to(rows)


def _thinning(rows: Sequence[Observation], first_survey: float, taken: set[str]) -> Iterator[Json]:
    """Rules that fit a few of a file's estimates. `taken` holds what earlier files' cover."""
    estimates = [row for row in rows if (row.kind, row.use) == ("estimate", "fit")]
    if estimates:
        why = "Estimates come from another model, so most are shown and not fitted."
        yield {"where": {"kind": "estimate"}, "use": "check", "why": why}
    for indicator in (name for name in _YEARS_APART if name not in taken):
        series = [
            row
            for row in estimates
            if (row.indicator, row.sex, row.residence) == (indicator, "all", "all")
            and (row.year < first_survey or indicator != "prevalence")
            and 0 < row.value < 1
            and not row.bound
        ]
        if not series:
            continue
        taken.add(indicator)
        ages = series[0].age_group
        years = list[float]()
        for year in sorted(row.year for row in series if row.age_group == ages):
            if not years or year >= years[-1] + _YEARS_APART[indicator]:
                years.append(year)
        where = {"kind": "estimate", "indicator": indicator, "sex": "all", "residence": "all"}
        yield {
            "where": where | ({"age_group": ages} if ages else {}) | {"year": years},
            "use": "fit",
            "relative_error": ESTIMATE_SD,
            "why": f"Estimates of {indicator} are thinned, and given an assumed error.",
        }
