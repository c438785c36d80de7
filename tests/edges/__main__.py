"""Solve the models of a range of seeds, and print each that is not solved or gets a false answer.

python -m tests.edges 0 9999                                    # the families in turn, with every method
python -m tests.edges 0 99 --family stages --methods dro spdhg
python -m tests.edges 17 17 --family means --unit --all         # one model, with every scale 1
"""

import argparse
import signal
import sys
import time
from collections import Counter

from tests.certified import Uncertified
from tests.edges.checks import METHODS, check, methods_for
from tests.edges.families import FAMILIES
from tests.edges.models import family_of, generate
from tests.generated import SHARE_TO_SOLVE
from tests.verdicts import FALSE, SOLVED, UNANSWERED

PATIENCE = 60  # seconds beyond its time limit, after which a solve counts as hung; compiling kernels takes fewer


def give_up(*_):
    raise TimeoutError("the time limit was ignored")


def load_kernels(methods):
    """Solve on a finite support and with a second stage, so that compiling counts against no model's time limit."""
    for model in (generate(3, "columns"), generate(0, "slack"), generate(1, "slack")):
        for method in methods_for(model, methods):
            check(model, method, time_limit=PATIENCE)


def parse(arguments):
    parser = argparse.ArgumentParser(
        prog="python -m tests.edges", description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("first", type=int)
    parser.add_argument("last", type=int)
    parser.add_argument("--family", choices=FAMILIES, help="draw every seed from this family")
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=METHODS)
    parser.add_argument("--time-limit", type=float, default=5.0, help="seconds for each solve")
    parser.add_argument("--unit", action="store_true", help="the same draws with every scale 1")
    parser.add_argument("--all", action="store_true", help="print also what is solved")
    return parser.parse_args(arguments)


def summary(tally):
    share = tally[SOLVED] / max(tally.total(), 1)
    return f"{tally[SOLVED]} solved ({share:.2%}), {tally[UNANSWERED]} unanswered, {tally[FALSE]} false"


def main(arguments=None):
    options = parse(arguments)
    load_kernels(options.methods)
    signal.signal(signal.SIGALRM, give_up)
    seeds = range(options.first, options.last + 1)
    by_method = {method: Counter() for method in options.methods}
    by_family = {}
    dropped = 0
    start = time.process_time()
    for seed in seeds:
        family = options.family or family_of(seed)
        try:
            model = generate(seed, family, options.unit)
        except Uncertified:
            dropped += 1
            continue
        for method in methods_for(model, options.methods):
            signal.alarm(int(options.time_limit) + PATIENCE)
            verdict, reason = check(model, method, options.time_limit)
            signal.alarm(0)
            by_method[method][verdict] += 1
            by_family.setdefault(family, Counter())[verdict] += 1
            if verdict != SOLVED or options.all:
                print(f"{seed} {family} {method} {verdict}: {reason} | {model}", flush=True)

    seconds = time.process_time() - start
    print(f"{len(seeds) - dropped} models in {seconds:.0f} s of CPU; the reference could not certify {dropped} more")
    for name, tally in (by_family | by_method).items():
        print(f"{name:14} {summary(tally)}")
    automatic = by_method.get("dro", Counter())
    any_false = any(tally[FALSE] for tally in by_method.values())
    return int(any_false or automatic[SOLVED] < SHARE_TO_SOLVE * automatic.total())


if __name__ == "__main__":
    sys.exit(main())
