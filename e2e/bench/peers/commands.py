"""Running programs, and waiting for what they bring about."""

import subprocess
import time
from collections.abc import Callable
from pathlib import Path


def run(*argv: object) -> str:
    done = subprocess.run([str(a) for a in argv], capture_output=True, text=True, timeout=900, check=False)
    if done.returncode:
        raise RuntimeError(f"{argv}: {done.stdout[-800:]}{done.stderr[-800:]}")
    return done.stdout


def spawn(log: Path, *argv: object) -> subprocess.Popen[bytes]:
    with log.open("a") as out:
        return subprocess.Popen([str(a) for a in argv], stdout=out, stderr=out)


def until(what: str, holds: Callable[[], object], seconds: float = 120) -> None:
    deadline, last = time.monotonic() + seconds, None
    while time.monotonic() < deadline:
        try:
            if holds():
                return
        except (OSError, RuntimeError) as error:
            last = error
        time.sleep(0.1)
    raise RuntimeError(f"gave up waiting for {what}: {last}")
