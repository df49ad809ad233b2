"""Uganda with antenatal clinics in place of UNAIDS's early prevalence.

The clinics' figures may not be passed on, so give your own table of year, site, residence, value
and n, such as EPP-ASM's inputs hold.
"""

import argparse
from dataclasses import replace

import pandas as pd

from calibration.headlines import headlines
from experiments.output import Output
from hivjax import Study, calibrate, read_data


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("table")
    clinics = read_data(parser.parse_args().table, indicator="prevalence")
    out = Output("calibration")
    uganda = Study.read("uganda")
    rows = [
        replace(row, use="check")
        if (row.kind, row.indicator) == ("estimate", "prevalence")
        else row
        for row in uganda.rows
    ]
    posterior = calibrate(uganda.model, [*rows, *clinics])
    out.figure("antenatal", posterior.plot())
    out.table("antenatal", pd.DataFrame([{"clinic_rows": len(clinics), **headlines(posterior)}]))
    terms = posterior.to_pandas().filter(like="antenatal", axis=0)[["median", "lower", "upper"]]
    out.table("antenatal-terms", terms.round(2).reset_index())


if __name__ == "__main__":
    main()
