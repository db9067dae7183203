"""The long run: `python -m tests.fuzz KIND STRUCTURES CASES [FIRST] [--optimised]`.

A *structure* fixes the shapes, the dtype and the solver, and compiles once. Each of its cases draws
new numbers. The run fails on a crash, a NaN, or a status that is not true.

KIND is any module of this folder. It has `check(seed, case)`, which raises or returns an outcome,
and `describe(seed)`, which names the row in which the outcomes of a structure are counted.
If it has `should_converge(seed, case)`, the run also fails on such a case that ends otherwise.
"""

import argparse
import collections
import importlib
import os
import pathlib
import sys
import traceback

import jax

KINDS = sorted(
    path.stem
    for path in pathlib.Path(__file__).parent.glob("*.py")
    if not path.stem.startswith(("_", "test_"))
)
# These run with JAX's defaults, and the others with the settings of the tests.
PLAIN = {"sizes"}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("kind", choices=KINDS)
    parser.add_argument("structures", type=int)
    parser.add_argument("cases", type=int)
    parser.add_argument("first", type=int, nargs="?", default=0)
    parser.add_argument(
        "--optimised", action="store_true", help="compile as users do, which is slower"
    )
    arguments, flags = parser.parse_args(), os.environ.get("XLA_FLAGS", "")
    if arguments.kind in PLAIN:
        os.environ["PLAIN_JAX"] = "1"
    importlib.import_module("tests.conftest")
    if arguments.optimised:
        os.environ["XLA_FLAGS"] = flags
        jax.config.update("jax_disable_most_optimizations", False)
    module = importlib.import_module(f"tests.fuzz.{arguments.kind}")

    seeds = range(arguments.first, arguments.first + arguments.structures)
    return run(module, seeds, arguments.cases)


def run(module, seeds, cases):
    """Print the outcomes, and return whether the run failed."""
    tallies, totals = collections.defaultdict(collections.Counter), collections.Counter()
    should_converge = getattr(module, "should_converge", None)
    for seed in seeds:
        for case in range(cases):
            try:
                outcome = module.check(seed, case)
            except Exception as error:
                outcome, place = "FAILED", traceback.extract_tb(error.__traceback__)[-1]
                print(
                    f"structure {seed}, case {case}, {place.name}:{place.lineno}: {error!r:.150}",
                    flush=True,
                )
            name = getattr(outcome, "name", outcome)
            tallies[module.describe(seed)][name] += 1
            totals.update(cases=1, failed=int(name == "FAILED"))
            if should_converge and name != "FAILED" and should_converge(seed, case):
                totals.update(due=1, missed=int(not is_converged(outcome)))
                if not is_converged(outcome):
                    print(f"structure {seed}, case {case} should converge: {name}", flush=True)
        jax.clear_caches()
    for name, tally in sorted(tallies.items()):
        print(name, dict(tally))
    print(f"{totals['failed']} of {totals['cases']} cases failed.")
    if should_converge:
        print(f"{totals['missed']} of the {totals['due']} that should converge did not.")
    return bool(totals["failed"] or totals["missed"])


def is_converged(outcome):
    """An outcome is a status, or a text that starts with the name of one."""
    return getattr(outcome, "name", outcome).startswith("CONVERGED")


if __name__ == "__main__":
    sys.exit(main())
