"""From the first call to its results, in a new process without a disk cache."""

import statistics
from collections.abc import Iterator

from .harness import FIRST_RELEASE, Row, Timing, in_new_process, workload

RELEASE = "the first release"


def medians(*cases: str | tuple[str, str]) -> list[float | None]:
    """Of three runs each. The cases take turns, so that a busy moment does not favour one."""
    calls = [(case, None) if isinstance(case, str) else case for case in cases]
    rounds = [[in_new_process(*call) for call in calls] for _ in range(3)]
    return [None if None in runs else statistics.median(runs) for runs in zip(*rounds, strict=True)]


def row(
    label: str, seconds: float, peer: str, beside: float | None, target: float, note: str = ""
) -> Row:
    return Row(label, Timing(seconds, None, None), peer, beside, target, at_most=True, note=note)


@workload(15)
def small() -> Iterator[Row]:
    eager, compiled, ott = medians("eagerly", "under jit", "ott-jax under jit")
    note = f"ott-jax takes {in_new_process('ott-jax eagerly'):.2g} s without jit"
    yield row("First call, 50 x 53, eagerly", eager, "ott-jax under jit", ott, 3, note)
    yield row("First call, 50 x 53, under jit", compiled, "ott-jax under jit", ott, 4)


@workload(16)
def nearby() -> Iterator[Row]:
    ten, one = medians("nearby sizes", "eagerly")
    yield row("Ten sizes from 50 x 53 to 68 x 71, eagerly", ten, "the first alone", one, 3)


@workload(17)
def ragged() -> Iterator[Row]:
    for family in ("chain", "tree"):
        uneven, even = medians(f"ragged {family}", f"even {family}")
        label = f"First call, {family} of 40 clouds of 60 to 138 points"
        yield row(label, uneven, "100 points each", even, 2)


@workload(18)
def table() -> Iterator[Row]:
    ours, ott = medians("table", "ott-jax under jit")
    label = "First call, table of six variables with 15 two-way margins"
    yield row(label, ours, "ott-jax on 50 x 53", ott, 8)


@workload(19)
def models() -> Iterator[Row]:
    for case, label in (
        ("game", "the game of four species"),
        ("register", "register on 500 points"),
    ):
        ours, before = medians(case, (case, FIRST_RELEASE))
        yield row(f"First call, {label}", ours, RELEASE, before, 0.5)
