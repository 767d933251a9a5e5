"""What self-started ranks run: `python -m crjax.runtime.launch.rank_main FOLDER [SECONDS]`.

Rank 0 becomes the relay, and the others are workers. SECONDS is given if they are on several
hosts, and is how long MPI may take to start there.
"""

import sys
from pathlib import Path
from typing import NoReturn

from crjax.host import compile_cache, machine
from crjax.host.memory import keep_freed_memory
from crjax.runtime.launch.lease import prepare_lease
from crjax.runtime.launch.ranks import connect, serve_and_exit


def main(folder: Path, start_seconds: float | None) -> NoReturn:
    machine.die_with_launcher()
    on_connected = prepare_lease(start_seconds) if start_seconds else lambda: None
    if (world := machine.world_rank()) and world.rank > 0:
        if not start_seconds:
            compile_cache.share_in(folder)
        serve_and_exit(on_connected=on_connected)
    machine.limit_threads()  # before NumPy is imported
    from crjax.runtime import relay
    from crjax.runtime.root import Root

    keep_freed_memory()
    root = Root(connect(on_connected))
    machine.unlink_shared_memory()  # these ranks end by SIGKILL
    relay.serve(root, folder)


if __name__ == "__main__":
    main(Path(sys.argv[1]), float(sys.argv[2]) if sys.argv[2:] else None)
