"""How much memory a new scan could have."""

import contextlib
from collections.abc import Iterator
from pathlib import Path

import psutil


def available_bytes() -> int:
    """The least of what the machine has free and what this process's control groups allow."""
    return min([psutil.virtual_memory().available, *_headroom()])


def _headroom(
    membership: Path = Path("/proc/self/cgroup"), root: Path = Path("/sys/fs/cgroup")
) -> Iterator[int]:
    # A group's own usage counts the page cache, which gives way, so take this process's instead.
    used = psutil.Process().memory_info().rss
    for line in membership.read_text().splitlines() if membership.exists() else ():
        _, controllers, group = line.split(":", 2)
        if controllers not in ("", "memory"):
            continue
        name = "memory.limit_in_bytes" if controllers else "memory.max"
        own = Path(group.lstrip("/"))
        for folder in (own, *own.parents):
            with contextlib.suppress(OSError, ValueError):  # no such file, or "max"
                yield int((root / controllers / folder / name).read_text()) - used
