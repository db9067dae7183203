"""Run workloads, each in a process of its own: `python -m benchmarks [numbers]`."""

import argparse
import importlib
import pkgutil
import subprocess
import sys

import benchmarks

from .harness import COLUMNS, WORKLOADS


def show(cells: list[str]) -> None:
    print("| " + " | ".join(cells) + " |", flush=True)


def main() -> int:
    for module in pkgutil.iter_modules(benchmarks.__path__):
        if not module.name.startswith("_"):
            importlib.import_module(f"benchmarks.{module.name}")
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("numbers", nargs="*", type=int, help="default: all")
    numbers = parser.parse_args().numbers or sorted(WORKLOADS)
    if unknown := set(numbers) - set(WORKLOADS):
        parser.error(f"no workload {sorted(unknown)}; choose from {sorted(WORKLOADS)}")
    if len(numbers) == 1:
        for row in WORKLOADS[numbers[0]]():
            show(row.cells(numbers[0]))
        return 0
    show(COLUMNS)
    show(["---"] * len(COLUMNS))
    runs = [subprocess.run([sys.executable, "-m", "benchmarks", str(n)]) for n in numbers]
    return int(any(run.returncode for run in runs))


if __name__ == "__main__":
    sys.exit(main())
