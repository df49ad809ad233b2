"""Zambia from its study file alone: with every row, and with national totals only."""

from pathlib import Path

import pandas as pd

from calibration.headlines import headlines
from experiments.output import Output
from hivjax import run_study


def main() -> None:
    out = Output("calibration")
    rows = []
    for study in sorted(Path(__file__).with_name("zambia").glob("*.toml")):
        run = run_study(study, out.folder / f"zambia-{study.stem}")
        rows.append({"study": study.name, **headlines(run.posterior)})
    out.table("zambia", pd.DataFrame(rows))


if __name__ == "__main__":
    main()
