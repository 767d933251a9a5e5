"""The program that self-started ranks run. Rank 0 becomes the relay, and the others are workers.

Its arguments are the private folder and, if the ranks are on several hosts, the `start_seconds` and
the `addresses` of `RemoteHosts`.
"""

import os
import sys
from functools import partial
from pathlib import Path
from typing import NoReturn

from crjax.host import compile_cache, machine
from crjax.host.memory import keep_freed_memory
from crjax.launch.lease import prepare_lease
from crjax.launch.ranks import connect, serve_and_exit


def main(folder: Path, start_seconds: float | None, addresses: list[str]) -> NoReturn:
    machine.die_with_launcher()
    if addresses:
        _restrict_interfaces(addresses)
    on_connected = prepare_lease(start_seconds) if start_seconds else lambda: None
    if (world := machine.world_rank()) and world.rank > 0:
        share_cache = partial(
            compile_cache.share,
            None if start_seconds else folder,  # other hosts do not have this folder
            for_later_launches=machine.ulfm_enabled(),
        )
        serve_and_exit(on_connected=on_connected, share_cache=share_cache)
    machine.limit_threads()  # before NumPy is imported
    from crjax.runtime import relay
    from crjax.runtime.root import Root

    keep_freed_memory()
    root = Root(connect(on_connected))
    machine.unlink_shared_memory()  # these ranks end by SIGKILL
    relay.serve(root, folder)


def _restrict_interfaces(addresses: list[str]) -> None:
    """Have Open MPI use only the interfaces with these addresses.

    Each rank names its own, since Open MPI gives up TCP on a host that lacks one of those named.
    """
    from crjax.launch.report import interfaces  # most ranks can start without it

    if names := {name for address, name in interfaces().items() if address in addresses}:
        os.environ["OMPI_MCA_btl_tcp_if_include"] = ",".join(sorted(names))  # noqa: SIM112


if __name__ == "__main__":
    main(Path(sys.argv[1]), float(sys.argv[2]) if sys.argv[2:] else None, addresses=sys.argv[3:])
