"""What a cluster takes: every process in this PID namespace but the first, which is the benchmark."""

import contextlib
import time
from collections.abc import Iterator
from pathlib import Path

IDLE_SECONDS = 3


def contents(pattern: str) -> Iterator[tuple[Path, str]]:
    for path in Path("/proc").glob(f"[0-9]*/{pattern}"):
        if path.parts[2] != "1":
            with contextlib.suppress(OSError):  # It has ended.
                yield path, path.read_text()


def memory_mib() -> float:
    """Proportional memory, in which a shared page counts once."""
    rows = (row for _, rollup in contents("smaps_rollup") for row in rollup.splitlines())
    return sum(int(row.split()[1]) for row in rows if row.startswith("Pss:")) / 1024


def nanoseconds_by_thread() -> dict[Path, int]:
    return {path: int(text.split()[0]) for path, text in contents("task/*/schedstat")}


def cpu_percent() -> float:
    # Starting up is not idling.
    time.sleep(IDLE_SECONDS)
    before = nanoseconds_by_thread()
    time.sleep(IDLE_SECONDS)
    spent = sum(after - before.get(thread, 0) for thread, after in nanoseconds_by_thread().items())
    return 100 * spent / (IDLE_SECONDS * 1e9)
