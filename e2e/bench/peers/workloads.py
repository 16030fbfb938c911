"""The workloads. One mount writes and the other reads, so no read hits the writer's cache."""

import json
import os
import shutil
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

from commands import run, until

FILES, PER_FOLDER, FILE_BYTES = 2000, 100, 4096
BIG_MIB, SHARE_MIB = 1024, 256


def fio(path: Path, mib: int, side: str, *options: str) -> tuple[float, float]:
    """Returns MiB and operations a second, the closing fsync included."""
    text = run(
        "fio",
        "--name=job",
        f"--filename={path}",
        f"--size={mib}m",
        "--fallocate=none",
        "--output-format=json",
        *options,
    )
    result = json.loads(text[text.index("{") :])["jobs"][0][side]
    return result["bw_bytes"] / 2**20, result["iops"]


def per_second(count: int, work: Callable[[], object]) -> float:
    start = time.monotonic()
    work()
    return count / (time.monotonic() - start)


def measure(writer: Path, reader: Path, scale: int) -> dict[str, float]:
    names = [f"tree/{i // PER_FOLDER}/{i}" for i in range(FILES * scale)]
    contents = {name: os.urandom(FILE_BYTES) for name in names}

    def create() -> None:
        for index, name in enumerate(names):
            if index % PER_FOLDER == 0:
                (writer / name).parent.mkdir(parents=True)
            (writer / name).write_bytes(contents[name])
        # The clock runs until the other mount sees the last file, so deferred work is counted.
        until("the last file", lambda: (reader / names[-1]).read_bytes() == contents[names[-1]])

    def read() -> None:
        found = {str(p.relative_to(reader)): p.read_bytes() for p in reader.glob("tree/*/*")}
        if found != contents:
            raise RuntimeError("the second mount read other files than the first wrote")

    timed = ("--bs=4k", "--runtime=5")
    return {
        "write MiB/s": fio(
            writer / "big", BIG_MIB * scale, "write", "--rw=write", "--bs=1m", "--end_fsync=1"
        )[0],
        "read MiB/s": fio(reader / "big", BIG_MIB * scale, "read", "--rw=read", "--bs=1m")[0],
        "4K random read/s": fio(reader / "big", BIG_MIB * scale, "read", "--rw=randread", *timed)[1],
        "4K random write/s": fio(
            writer / "big",
            BIG_MIB * scale,
            "write",
            "--rw=randwrite",
            "--io_size=32m",
            "--end_fsync=1",
            *timed,
        )[1],
        "4K write+fsync/s": fio(
            writer / "log", BIG_MIB, "write", "--rw=write", "--fsync=1", "--create_on_open=1", *timed
        )[1],
        "create files/s": per_second(len(names), create),
        "read files/s": per_second(len(names), read),
        "delete files/s": per_second(len(names), lambda: shutil.rmtree(writer / "tree")),
    }


def write_share(mount: Path, client: int) -> None:
    fio(mount / f"share{client}", SHARE_MIB, "write", "--rw=write", "--bs=1m", "--end_fsync=1")


def read_share(mount: Path, client: int) -> None:
    fio(mount / f"share{client}", SHARE_MIB, "read", "--rw=read", "--bs=1m")


def create_share(mount: Path, client: int) -> None:
    folder = mount / f"files{client}"
    folder.mkdir()
    for index in range(FILES // 4):
        (folder / str(index)).write_bytes(os.urandom(FILE_BYTES))


def measure_together(mounts: list[Path]) -> dict[str, float]:
    """Four clients at once, in total. Each reads what the next has written."""
    with ProcessPoolExecutor(len(mounts)) as pool:

        def on_each(work: Callable[[Path, int], None], shift: int) -> Callable[[], object]:
            return lambda: list(pool.map(work, mounts, [(i + shift) % 4 for i in range(4)]))

        return {
            "4 clients write MiB/s": per_second(4 * SHARE_MIB, on_each(write_share, 0)),
            "4 clients read MiB/s": per_second(4 * SHARE_MIB, on_each(read_share, 1)),
            "4 clients create files/s": per_second(FILES, on_each(create_share, 0)),
        }


def measure_degraded(reader: Path, scale: int) -> dict[str, float]:
    """With one server dead. The first read takes the pause in which that is noticed, and is not counted."""
    fio(reader / "share0", SHARE_MIB, "read", "--rw=read", "--bs=1m")
    return {"degraded read MiB/s": fio(reader / "big", BIG_MIB * scale, "read", "--rw=read", "--bs=1m")[0]}
