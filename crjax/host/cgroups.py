"""Linux's control groups, by which containers and schedulers give a job less than its host has."""

from collections.abc import Iterator
from pathlib import Path

PROC = Path("/proc/self")


def folders(controller: str) -> Iterator[Path]:
    """The folders of this process's control groups and their ancestors, whose limits all apply.

    Both version 1 and version 2 are covered.
    """
    cgroups = {}
    for line in read(PROC / "cgroup").splitlines():
        _, controllers, cgroup = line.split(":", 2)
        if controller in controllers.split(","):
            cgroups["cgroup"] = Path(cgroup)
        elif not controllers:
            cgroups["cgroup2"] = Path(cgroup)
    for line in read(PROC / "mountinfo").splitlines():
        fields = line.split(" ")
        (top, mount), (kind, _, options) = fields[3:5], fields[-3:]
        if kind in cgroups and (kind == "cgroup2" or controller in options.split(",")):
            # A container is shown only the part of the tree from `top` down.
            for above in (cgroups[kind], *cgroups[kind].parents):
                if above.is_relative_to(top):
                    yield mount / above.relative_to(top)


def read(path: Path) -> str:
    """A file's text, or an empty string if this system or cgroup lacks the file."""
    try:
        return path.read_text(errors="replace").strip()
    except OSError:
        return ""
