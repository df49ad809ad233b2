"""How closely the study of each Spectrum file follows it, in every year of data from 2010 on.

python -m calibration.spectrum_study FILE.PJNZ...
"""

import sys
import warnings
from pathlib import Path

import pandas as pd

from experiments.output import Output
from hivjax import HivjaxWarning, Study, _runtime, run_study

OUT = Output("calibration/spectrum")


def gaps(file: Path) -> pd.DataFrame:
    study = Study.read(file, method="laplace")
    run = run_study(study, OUT.folder / file.stem, allocate=False, overwrite=True)
    last = max(row.year for row in study.rows if (row.indicator, row.use) == ("plhiv", "fit"))
    theirs = pd.DataFrame(
        {"indicator": row.indicator, "year": row.year, "theirs": row.value}
        for row in study.rows
        if (row.kind, row.sex, row.age_group) == ("estimate", "all", "all")
        and 2010 <= row.year <= last
    )
    ours = pd.read_csv(run.path / "estimates.csv").query("sex == age_group == area == 'all'")
    both = theirs.merge(ours).eval("gap = 100 * (median / theirs - 1)")
    worst = both.loc[both.gap.abs().groupby(both.indicator).idxmax()]
    return worst[["indicator", "year", "gap"]].assign(file=file.name)


if __name__ == "__main__":
    _runtime.cache_compiled_code()
    warnings.simplefilter("ignore", HivjaxWarning)
    OUT.table("largest-gaps", pd.concat(gaps(Path(name)) for name in sys.argv[1:]).round(1))
