"""Print the comparison with RSOME and skfolio, for the named cases or for all of them."""

import argparse

from benchmarks.peers import peers
from benchmarks.peers.cases import CASES

if __name__ == "__main__":
    parser = argparse.ArgumentParser(prog="python -m benchmarks.peers", description=__doc__)
    parser.add_argument("names", nargs="*", metavar="CASE", help=", ".join(CASES))
    names = parser.parse_args().names or CASES
    if unknown := [name for name in names if name not in CASES]:
        parser.error(f"no case is called {unknown[0]}. Choose from {', '.join(CASES)}.")
    print(peers(names))
