"""Print the five papers' tables, with our figures beside the published ones.

    python scripts/reproduce.py DATA [PAPER...] [--plot FILE]

DATA holds set12/, kodak/ and satellite/; docs/benchmarks.md says where they are published.
"""

import argparse
from importlib import import_module
from pathlib import Path

PAPERS = ("trotter", "almansa", "splines", "weiss", "jung")


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("data", type=Path)
    parser.add_argument("papers", nargs="*", help=f"of {', '.join(PAPERS)}; all by default")
    parser.add_argument("--plot", type=Path, metavar="FILE", help="draw the curves of weiss there")
    arguments = parser.parse_args()
    if unknown := set(arguments.papers) - set(PAPERS):
        parser.error(f"no such paper: {', '.join(unknown)}")
    for name in arguments.papers or PAPERS:
        print(f"## {name.title()}\n", flush=True)
        options = {"plot": arguments.plot} if name == "weiss" else {}
        import_module(f"papers.{name}").run(arguments.data, **options)
        print()


if __name__ == "__main__":
    main()
