"""Where an experiment's figures and tables go."""

from pathlib import Path

import pandas as pd
from matplotlib.figure import Figure

from hivjax import files, plotting


class Output:
    """Writes under results/<paper>/, and prints each table as it is written."""

    def __init__(self, paper: str) -> None:
        self.folder = Path("results") / paper

    def figure(self, name: str, figure: Figure) -> None:
        plotting.save(figure, self.folder / f"{name}.png")

    def table(self, name: str, table: pd.DataFrame) -> None:
        files.write_csv(self.folder / f"{name}.csv", table)
        print(f"\n{self.folder.name}: {name}\n{table.to_string(index=False)}", flush=True)
