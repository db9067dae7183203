"""The long run: `python -m tests.fuzz KIND STRUCTURES CASES [FIRST] [--optimised]`.

A *structure* fixes the shapes, the dtype and the solver, and compiles once. Each of its cases draws
new numbers. The run fails on a crash, a NaN, or a status that is not true.

KIND is any module of this folder. It has `check(seed, case)`, which raises or returns an outcome,
and `describe(seed)`, which names the row in which the outcomes of a structure are counted.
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
    importlib.import_module("tests.conftest")
    if arguments.optimised:
        os.environ["XLA_FLAGS"] = flags
        jax.config.update("jax_disable_most_optimizations", False)
    module = importlib.import_module(f"tests.fuzz.{arguments.kind}")

    tallies = collections.defaultdict(collections.Counter)
    for seed in range(arguments.first, arguments.first + arguments.structures):
        for case in range(arguments.cases):
            try:
                outcome = module.check(seed, case)
            except Exception as error:
                outcome, place = "FAILED", traceback.extract_tb(error.__traceback__)[-1]
                print(
                    f"structure {seed}, case {case}, {place.name}:{place.lineno}: {error!r:.150}",
                    flush=True,
                )
            tallies[module.describe(seed)][getattr(outcome, "name", outcome)] += 1
        jax.clear_caches()
    for name, tally in sorted(tallies.items()):
        print(name, dict(tally))
    return any("FAILED" in tally for tally in tallies.values())


if __name__ == "__main__":
    sys.exit(main())
