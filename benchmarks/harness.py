"""Timing and reporting for the workloads.

A workload is a function that yields `Row`s, registered with `@workload(number)`.
"""

import dataclasses
import functools
import io
import pathlib
import resource
import statistics
import subprocess
import sys
import tempfile
import time
import zipfile
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np
import skimage.data

jax.config.update("jax_enable_x64", True)

ROOT = pathlib.Path(__file__).parents[1]
FIRST_RELEASE = "8632f9f"
WORKLOADS: dict[int, Callable[[], Iterator["Row"]]] = {}
TOLERANCES = {"float64": 1e-6, "float32": 1e-4}


@dataclasses.dataclass
class Timing:
    seconds: float  # the median run
    compile_seconds: float | None  # what the first call took beyond that
    result: Any


@dataclasses.dataclass
class Row:
    """One comparison. `target` is the least speed-up, or with `at_most` the largest slow-down."""

    label: str
    ours: Timing
    peer: str = ""
    peer_seconds: float | None = None
    target: float | None = None
    at_most: bool = False
    holds: bool = True  # the workload's other conditions, such as accuracy and memory
    note: str = ""

    @property
    def ratio(self) -> float | None:
        if self.peer_seconds is None:
            return None
        speed_up = self.peer_seconds / self.ours.seconds
        return 1 / speed_up if self.at_most else speed_up

    @property
    def met(self) -> bool:
        if self.target is None or self.ratio is None:
            return self.holds
        return self.holds and (
            self.ratio <= self.target if self.at_most else self.ratio >= self.target
        )

    def cells(self, number: int) -> list[str]:
        bound = "at most " if self.at_most else ""
        verdict = "met" if self.met else "**missed**"
        return [
            str(number),
            self.label,
            f"{self.ours.seconds:.3g} s",
            "" if self.ours.compile_seconds is None else f"{self.ours.compile_seconds:.1f} s",
            "" if self.peer_seconds is None else f"{self.peer}: {self.peer_seconds:.3g} s",
            "" if self.peer_seconds is None else compared(self.ours.seconds, self.peer_seconds),
            f"{bound}{self.target:g}x, {verdict}" if self.target else ("" if self.met else verdict),
            self.note,
        ]


def compared(ours: float, theirs: float) -> str:
    return f"{theirs / ours:.1f}x faster" if ours < theirs else f"{ours / theirs:.1f}x its time"


COLUMNS = ["#", "Workload", "jaxmot", "Compile", "Beside", "Ratio", "Target", "Notes"]


def workload(number: int) -> Callable:
    def register(fn: Callable[[], Iterator[Row]]) -> Callable[[], Iterator[Row]]:
        WORKLOADS[number] = fn
        return fn

    return register


def once(fn: Callable[[], Any]) -> tuple[float, Any]:
    start = time.perf_counter()
    result = jax.block_until_ready(fn())
    return time.perf_counter() - start, result


def measure(fn: Callable[[], Any], *, compiles: bool = True) -> Timing:
    """The median of three runs, or of nine short ones, after a first call that compiles."""
    first, result = once(fn)
    times = [] if compiles else [first]
    while len(times) < 3 or (len(times) < 9 and sum(times) < 1):
        times.append(once(fn)[0])
    seconds = statistics.median(times)
    return Timing(seconds, max(0.0, first - seconds) if compiles else 0.0, result)


@functools.cache
def version(commit: str) -> tempfile.TemporaryDirectory | None:
    """A folder with the library at this commit, if git can provide it."""
    command = ["git", "-C", str(ROOT), "archive", "--format=zip", commit, "jaxmot"]
    try:
        archive = subprocess.run(command, capture_output=True, check=True).stdout
    except (OSError, subprocess.CalledProcessError):
        return None
    folder = tempfile.TemporaryDirectory()
    zipfile.ZipFile(io.BytesIO(archive)).extractall(folder.name)
    return folder


def in_new_process(case: str, commit: str | None = None) -> float | None:
    """The seconds of a case in `_cold`, with this library or with that of a commit."""
    command = [sys.executable, "-m", "benchmarks._cold", case]
    if commit is not None:
        if (folder := version(commit)) is None:
            return None
        command.append(folder.name)
    return float(subprocess.run(command, stdout=subprocess.PIPE, check=True, cwd=ROOT).stdout)


def peak_gigabytes() -> float:
    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e9


def colours(photograph: str, count: int, seed: int = 0) -> np.ndarray:
    """Pixels of one of scikit-image's photographs, in [0, 1]."""
    pixels = getattr(skimage.data, photograph)().reshape(-1, 3) / 255
    return pixels[np.random.default_rng(seed).choice(len(pixels), count, replace=False)]
