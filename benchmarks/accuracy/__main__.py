"""Compare the rules' accuracy with counting, EM, pgmpy, pyAgrum and River. Prints Markdown tables."""

import argparse
import os
import time
from pathlib import Path

from benchmarks.accuracy import agreement, causes, curves, gates, grid, models, order, real

ROOT = Path(__file__).resolve().parents[2]
PARTS = ("grid", "causes", "curves", "gates", "models", "pyagrum", "order", "real")


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.accuracy", description=__doc__)
    corpus = os.environ.get("CORPUS") or ROOT.parent / "shared" / "corpus"
    parser.add_argument(
        "folder", nargs="?", type=Path, default=corpus, help="holds networks/bif/, cases/uci/ and machines/"
    )
    parser.add_argument("--only", choices=PARTS, action="append", help="run this part; may be repeated")
    parser.add_argument("--plot", type=Path, default=ROOT / "docs" / "images" / "error-against-cases.png")
    asked = parser.parse_args()
    for part in ("networks/bif", "cases/uci", "machines"):
        if not (asked.folder / part).is_dir():
            parser.error(f"{asked.folder} has no {part}/. Give the folder of the corpus, or set CORPUS")
    settings, parts = grid.settings(asked.folder), asked.only or PARTS
    if "grid" in parts:
        grid.report(settings)
    if "causes" in parts:
        causes.report(settings)
    if "curves" in parts:
        curves.report(settings, asked.plot)
    if "gates" in parts:
        gates.report()
    if "models" in parts:
        models.report(asked.folder)
    if "pyagrum" in parts:
        agreement.report(asked.folder)
    if "order" in parts:
        order.report(asked.folder)
    if "real" in parts:
        real.report(asked.folder)
    print(f"\n{time.process_time():.0f} s of CPU")


if __name__ == "__main__":
    main()
