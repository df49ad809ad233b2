"""`hivjax check`: what a study would fit, and what in it disagrees."""

import textwrap

from hivjax.cli import console, options, run


def command(
    study: run.StudyName = None,
    country: run.Country = None,
    spectrum: run.Spectrum = None,
    estimates: run.Estimates = None,
    json: options.Json = False,
) -> None:
    """Show what a study would fit, and flag what disagrees, before any fit. It takes seconds."""
    run.check_one_source(study, country, spectrum)

    from hivjax.study import check_study
    from hivjax.study.inputs import opened, opened_country

    keys = {"estimates": estimates}
    if country is None:
        found = check_study(opened(str(study or spectrum), keys, is_spectrum=bool(spectrum)))
    else:
        found = check_study(opened_country(country, keys))
    if json:
        console.print_json(found.to_dict())
        return
    print(f"{found.title}\n")
    header = ["Kind", "Indicator", "Fitted", "Only shown", "Years fitted"]
    console.print_table(header, (list(row.values()) for row in found.fitted))
    for flag in found.flags:
        print(f"\n{textwrap.fill('Flag: ' + flag['text'], 100)}")
    print("" if found.flags else "\nNothing disagrees.")
