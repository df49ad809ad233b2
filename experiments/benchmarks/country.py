"""A country's fit and report from an empty cache, beside `hivjax run uganda`; then another's."""

import tempfile
from pathlib import Path

from experiments.benchmarks import common


def programs(cache: Path) -> set[Path]:
    """What JAX has compiled, and what hivjax has traced."""
    return {file for file in cache.rglob("*") if file.is_file() and "atime" not in file.name}


def main() -> None:
    parser = common.arguments(__doc__, device=False)
    parser.add_argument("--first", default="Uganda")
    parser.add_argument("--second", default="Malawi")
    parser.add_argument("--only", choices=("quick", "nuts"))
    given = parser.parse_args()
    rows = []
    new = {}
    with tempfile.TemporaryDirectory() as folder:
        baseline = common.command("run", "uganda", f"--out={folder}/uganda")
        rows.append(["`hivjax run uganda`", "empty", *baseline, ""])
        for method in [given.only] if given.only else ["quick", "nuts"]:
            cache = Path(folder, method)
            for state, name in (("empty", given.first), (f"{given.first}'s", given.second)):
                before = programs(cache)
                flags = ["calibrate", "--country", name]
                if method == "quick":
                    flags.append("--quick")
                measured = common.command(
                    *flags, f"--out={cache}-{len(rows)}", JAX_COMPILATION_CACHE_DIR=str(cache)
                )
                added = programs(cache) - before
                rows.append([f"`hivjax {' '.join(flags)}`", state, *measured, str(len(added))])
                if before and added:
                    new[rows[-1][0]] = sorted(file.name.split("-")[0][:30] for file in added)
    common.print_table(
        ["Command", "Cache", "Seconds", "Peak memory, GB", "Programs added", "Times the first"],
        ([*row, f"{float(row[2]) / float(baseline[0]):.2f}"] for row in rows),
    )
    for command, names in new.items():
        print(f"\n{command} added: {', '.join(names)}")


if __name__ == "__main__":
    main()
