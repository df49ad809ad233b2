"""`python -m experiments [PAPER ...]` reruns the papers, and writes to results/."""

import argparse
import importlib
import time

PAPERS = ("thesis", "behaviour-change", "genetic-resistance", "drug-resistance", "vaccine")


def main() -> None:
    parser = argparse.ArgumentParser("python -m experiments", description=__doc__)
    parser.add_argument("papers", nargs="*", metavar="PAPER", help=f"of {', '.join(PAPERS)}")
    papers = parser.parse_args().papers or PAPERS
    if unknown := set(papers) - set(PAPERS):
        parser.error(f"there is no paper '{min(unknown)}'. Choose from: {', '.join(PAPERS)}.")
    for paper in papers:
        started = time.monotonic()
        importlib.import_module(f"experiments.{paper.replace('-', '_')}").main()
        print(f"\n{paper} took {time.monotonic() - started:.0f} s.", flush=True)


if __name__ == "__main__":
    main()
