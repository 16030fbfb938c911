"""Runs the same workloads on CPFS and its peers, each on a new cluster, and prints medians.

Run it as root through e2e/bench/compare, which installs the peers. CPFS names the cpfs binary.
`--dir /dev/shm` takes the disk out and shows the software's own cost.
"""

import argparse
import json
import mmap
import os
import statistics
import subprocess
import sys
import tempfile
from pathlib import Path

import footprint
import workloads
from commands import run, until
from systems import HOST, SYSTEMS, Cluster

RUN_SECONDS = 1200
WARM_BYTES = 4 << 30
Figures = dict[str, float]


def mount(cluster: Cluster, path: Path) -> Path:
    path.mkdir()
    cluster.mount(path)
    until(f"the mount on {path}", lambda: f" {path} " in Path("/proc/self/mounts").read_text())
    return path


def touch_memory(scale: int) -> None:
    """A hypervisor can take ten times as long to supply a page as a filesystem takes to fill it."""
    free_bytes = os.sysconf("SC_AVPHYS_PAGES") * mmap.PAGESIZE
    warm_bytes = min(WARM_BYTES * scale, free_bytes * 9 // 10)
    mmap.mmap(-1, warm_bytes, mmap.MAP_PRIVATE | mmap.MAP_ANONYMOUS | mmap.MAP_POPULATE).close()


def inside_namespaces(system: str, root: Path, scale: int) -> Figures:
    run("ip", "link", "set", "lo", "up")
    run("ip", "address", "add", f"{HOST}/32", "dev", "lo")
    cluster = SYSTEMS[system](root)
    writer, reader = (mount(cluster, root / name) for name in "ab")
    cluster.prepare(writer)
    idle = {"idle memory MiB": footprint.memory_mib(), "idle CPU % of a core": footprint.cpu_percent()}
    touch_memory(scale)
    figures = workloads.measure(writer, reader, scale) | idle | {"memory after MiB": footprint.memory_mib()}
    mounts = [writer, reader, *(mount(cluster, root / name) for name in "cd")]
    figures |= workloads.measure_together(mounts)
    if cluster.lose_server():
        figures |= workloads.measure_degraded(reader, scale)
    return figures


def one_run(system: str, parent: str, scale: int) -> Figures:
    with tempfile.TemporaryDirectory(dir=parent) as root:
        isolate = ["unshare", "--net", "--mount", "--pid", "--kill-child", "--mount-proc"]
        command = [*isolate, sys.executable, "-B", __file__, system, f"--scale={scale}", "--inside", root]
        done = subprocess.run(command, stdout=subprocess.PIPE, check=True, timeout=RUN_SECONDS * scale)
        figures: Figures = json.loads(done.stdout)
        return figures


def cell(value: float | None) -> str:
    if value is None:
        return ""
    return f"{value:,.0f}" if value >= 10 else f"{value:.1f}"


def positive(text: str) -> int:
    if not text.isdecimal() or int(text) == 0:
        raise argparse.ArgumentTypeError(f"{text!r} is not a whole number above 0")
    return int(text)


def main() -> None:
    parser = argparse.ArgumentParser(prog="e2e/bench/compare", description=__doc__)
    parser.add_argument("systems", nargs="+", choices=SYSTEMS)
    parser.add_argument("--dir", default="/var/tmp", help="where the servers keep their data")
    parser.add_argument("--runs", type=positive, default=3)
    parser.add_argument("--scale", type=positive, default=1, help="multiplies the files and the file size")
    parser.add_argument("--json", action="store_true")
    parser.add_argument("--inside", type=Path, help=argparse.SUPPRESS)
    args = parser.parse_args()
    if args.inside:
        print(json.dumps(inside_namespaces(args.systems[0], args.inside, args.scale)))
        return
    if not Path(args.dir).is_dir():
        parser.error(f"--dir: there is no directory {args.dir!r}")

    # Systems take turns, so that a drift in the machine's speed falls on all of them.
    samples: dict[str, dict[str, list[float]]] = {}
    for _ in range(args.runs):
        for system in args.systems:
            for row, value in one_run(system, str(Path(args.dir).resolve()), args.scale).items():
                samples.setdefault(row, {}).setdefault(system, []).append(value)
    rows = {row: {name: statistics.median(v) for name, v in runs.items()} for row, runs in samples.items()}
    if args.json:
        print(json.dumps(rows))
        return
    print(f"| | {' | '.join(args.systems)} |\n|---|{'--:|' * len(args.systems)}")
    for row, values in rows.items():
        print(f"| {row} | {' | '.join(cell(values.get(system)) for system in args.systems)} |")


if __name__ == "__main__":
    main()
