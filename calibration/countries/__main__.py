"""Measure `cascade` on the bundled countries. A run that is stopped goes on where it was."""

import argparse
import sys

from calibration.countries import fits, forecast, recovery, uganda, unaids
from hivjax import InputError, _runtime
from hivjax.data import country

PARTS = {
    part.name: part
    for part in (
        fits.QUICK,
        fits.PRIOR,
        forecast.FORECAST,
        unaids.UNAIDS,
        uganda.TOTALS,
        uganda.RESIDENCE,
        recovery.RECOVERY,
        fits.CONVERGENCE,
    )
}


def main() -> None:
    parser = argparse.ArgumentParser("python -m calibration.countries", description=__doc__)
    parser.add_argument("part", nargs="?", choices=PARTS, help="all of them by default")
    parser.add_argument("countries", nargs="*", help="names or ISO codes, in place of the part's")
    parser.add_argument("--method", choices=("laplace", "nuts"), help="in place of the part's")
    given = parser.parse_args()
    if given.method and given.part in (None, "prior", "convergence"):
        parser.error("--method needs a part, other than prior or convergence")
    try:
        chosen = list(map(country, given.countries))
    except InputError as error:
        parser.error(str(error))
    _runtime.cache_compiled_code()
    parts = [PARTS[given.part]] if given.part else PARTS.values()
    if failures := [text for part in parts for text in part.run(chosen, given.method)]:
        sys.exit("\n".join(["These failed, and are missing from the tables:", *failures]))


if __name__ == "__main__":
    main()
