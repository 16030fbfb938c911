"""Starts each filesystem under comparison.

Every starter takes a scratch folder. It runs inside private network, mount and PID namespaces
(see compare.py), so nothing reaches another host or outlives the run.
"""

import os
import signal
import time
import uuid
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path

from commands import run, spawn, until

# GlusterFS and MooseFS refuse 127.0.0.0/8, so the private namespace's loopback also gets this.
HOST = "10.77.0.1"


@dataclass
class Cluster:
    mount: Callable[[Path], object]
    # Gives the process of one data server. A system with no redundancy has none to lose.
    victim: Callable[[], int] | None = None
    # Is given the first mount.
    prepare: Callable[[Path], object] = lambda _: None

    def lose_server(self) -> bool:
        if self.victim:
            os.kill(self.victim(), signal.SIGKILL)
        return self.victim is not None


def local(root: Path) -> Cluster:
    """The backing filesystem itself: the limit."""
    (root / "files").mkdir()
    return Cluster(lambda path: run("mount", "--bind", root / "files", path))


def cpfs(root: Path, parity: int = 1) -> Cluster:
    """One group of four data servers and three metadata replicas, default settings."""
    binary, log, cluster = os.environ.get("CPFS", "cpfs"), root / "log", root / "cluster"
    # The first release has no such flag.
    code = ["--code", f"4+{parity}"] if parity > 1 else []
    spawn(log, binary, "dev", "up", cluster, "--meta-replicas", 3, *code)
    until("the cluster", lambda: "ready" in log.read_text().splitlines())
    return Cluster(
        lambda path: spawn(log, binary, "--config", cluster / "client.yaml", "mount", path),
        lambda: int((cluster / "data-0-0.pid").read_text()),
    )


def gluster(root: Path, parity: int = 1) -> Cluster:
    """A dispersed volume with the same redundancy as CPFS."""
    for private in ("/var/lib/glusterd", "/var/log/glusterfs", "/run"):
        os.makedirs(private, exist_ok=True)
        run("mount", "-t", "tmpfs", "none", private)
    spawn(root / "log", "glusterd", "-N")
    until("glusterd", lambda: run("gluster", "pool", "list"))
    bricks = [f"{HOST}:{root}/brick{i}" for i in range(4 + parity)]
    shape = ["disperse", len(bricks), "redundancy", parity]
    run("gluster", "--mode=script", "volume", "create", "v", *shape, *bricks, "force")
    run("gluster", "volume", "start", "v")
    return Cluster(
        lambda path: spawn(root / "log", "glusterfs", "-N", "-s", HOST, "--volfile-id", "v", path),
        lambda: int(next(Path("/run/gluster/vols/v").glob("*brick0.pid")).read_text()),
    )


def ceph(root: Path, parity: int = 1) -> Cluster:
    """CephFS through ceph-fuse: an erasure-coded data pool, metadata in three copies."""
    fsid, log = uuid.uuid4(), root / "log"
    os.environ["CEPH_CONF"] = str(root / "ceph.conf")
    (root / "ceph.conf").write_text(
        f"[global]\nfsid={fsid}\nmon host=v2:{HOST}:3300\npublic addr={HOST}\nrun dir={root}\n"
        "auth cluster required=none\nauth service required=none\nauth client required=none\n"
        f"log file={root}/$name.log\nmon cluster log file={root}/cluster.log\nmon data={root}/mon\n"
        f"osd data={root}/osd$id\nmds data={root}\nmon data avail crit=1\nosd crush chooseleaf type=0\n"
        "bluestore block create=true\nbluestore block size=3221225472\n"
    )
    run("monmaptool", "--create", "--addv", "a", f"[v2:{HOST}:3300]", "--fsid", fsid, root / "monmap")
    run("ceph-mon", "--mkfs", "-i", "a", "--monmap", root / "monmap")
    spawn(log, "ceph-mon", "-f", "-i", "a")
    for i in range(4 + parity):
        osd = uuid.uuid4()
        run("ceph", "osd", "new", osd, i)
        (root / f"osd{i}").mkdir()
        run("ceph-osd", "-i", i, "--mkfs", "--osd-uuid", osd)
        server = spawn(log, "ceph-osd", "-f", "-i", i)
    for command in (
        f"osd erasure-code-profile set p k=4 m={parity} crush-failure-domain=osd",
        "osd pool create meta 8",
        "osd pool create root 8",
        "osd pool create ec 16 16 erasure p",
        "osd pool set ec allow_ec_overwrites true",
        "fs new fs meta root",
        "fs add_data_pool fs ec",
    ):
        run("ceph", *command.split())
    spawn(log, "ceph-mds", "-f", "-i", "a")
    until("the MDS", lambda: "up:active" in run("ceph", "mds", "stat"))
    return Cluster(
        lambda path: spawn(log, "ceph-fuse", "-f", path),
        lambda: server.pid,
        lambda path: os.setxattr(path, "ceph.dir.layout.pool", b"ec"),
    )


def moosefs(root: Path) -> Cluster:
    """Two copies on five servers. Its one master keeps metadata in memory and does not sync it."""
    common = "WORKING_USER=root\nWORKING_GROUP=root\nNICE_LEVEL=0\n"
    (root / "master").mkdir()
    (root / "master/metadata.mfs").write_text("MFSM NEW")
    (root / "exports").write_text("* / rw,alldirs,admin,maproot=0:0\n")
    (root / "master.cfg").write_text(f"{common}DATA_PATH={root}/master\nEXPORTS_FILENAME={root}/exports\n")
    spawn(root / "log", "mfsmaster", "-f", "-c", root / "master.cfg")
    time.sleep(2)
    for i in range(5):
        server = root / f"chunks{i}"
        (server / "disk").mkdir(parents=True)
        (server / "disks").write_text(f"{server}/disk\n")
        (server / "cfg").write_text(
            f"{common}DATA_PATH={server}\nHDD_CONF_FILENAME={server}/disks\nMASTER_HOST={HOST}\n"
            f"CSSERV_LISTEN_PORT={9500 + i}\nHDD_FSYNC_BEFORE_CLOSE=1\n"
        )
        process = spawn(root / "log", "mfschunkserver", "-f", "-c", server / "cfg")
    time.sleep(10)
    return Cluster(lambda path: spawn(root / "log", "mfsmount", "-f", "-H", HOST, path), lambda: process.pid)


def juicefs(root: Path) -> Cluster:
    """Redis and a local folder: no redundancy and no network on the data path, so its best case."""
    spawn(
        root / "log",
        "redis-server",
        "--bind",
        "127.0.0.1",
        "--dir",
        root,
        "--appendonly",
        "yes",
        "--appendfsync",
        "always",
    )
    until("Redis", lambda: "PONG" in run("redis-cli", "ping"))
    url = "redis://127.0.0.1/1"
    run(
        "juicefs",
        "format",
        "--storage",
        "file",
        "--bucket",
        f"{root}/objects/",
        "--trash-days",
        0,
        url,
        "vol",
    )
    return Cluster(
        lambda path: spawn(
            root / "log", "juicefs", "mount", "--no-usage-report", "--cache-size", 0, url, path
        )
    )


SYSTEMS: dict[str, Callable[[Path], Cluster]] = {
    "local": local,
    "cpfs": cpfs,
    "gluster": gluster,
    "ceph": ceph,
    "moosefs": moosefs,
    "juicefs": juicefs,
    "cpfs-4+2": partial(cpfs, parity=2),
    "gluster-4+2": partial(gluster, parity=2),
    "ceph-4+2": partial(ceph, parity=2),
}
