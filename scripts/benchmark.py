"""Time whole calls beside scikit-image, PyProximal, deepinv and colour-demosaicing.

    pip install ".[peers]"
    python scripts/benchmark.py DATA [CASE...] [--device cuda]

DATA holds set12/, kodak/ and kernels/. Run nothing else meanwhile; see docs/benchmarks.md.
"""

import argparse
from pathlib import Path

from benchmarks.speed import CASES, HEADER, Bench


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("data", type=Path)
    parser.add_argument("cases", nargs="*", help=f"of {', '.join(CASES)}; all by default")
    parser.add_argument("--device", default="cpu")
    arguments = parser.parse_args()
    if unknown := set(arguments.cases) - set(CASES):
        parser.error(f"no such case: {', '.join(unknown)}")
    print(HEADER)
    for name in arguments.cases or CASES:
        for row in CASES[name](Bench(arguments.data, arguments.device)):
            print(row, flush=True)


if __name__ == "__main__":
    main()
