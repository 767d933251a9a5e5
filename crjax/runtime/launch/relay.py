"""The program that self-started ranks run: `python -m crjax.runtime.launch.relay FOLDER [SECONDS]`.

Rank 0 becomes the relay, which runs `Root` for the caller outside the job. The others are workers.
SECONDS is given if they may be on other hosts, and is how long MPI may take to start there.
"""

import sys
from collections.abc import Callable
from pathlib import Path

from crjax.errors import RunError
from crjax.host import compile_cache, machine
from crjax.runtime.launch.lease import prepare_lease
from crjax.runtime.launch.under_mpirun import connect, serve_and_exit


def relay(folder: Path, on_connected: Callable[[], None]) -> None:
    """Make the caller's calls on `Root`, until the caller ends the ranks."""
    machine.limit_threads()
    from crjax.host.memory import keep_freed_memory
    from crjax.protocol.buffers import Pool
    from crjax.runtime.launch.private_folder import connect_to_caller, map_vectors
    from crjax.runtime.root import Root

    keep_freed_memory()
    root = Root(connect(on_connected))
    machine.unlink_shared_memory()  # these ranks end by SIGKILL
    caller = connect_to_caller(folder)
    while True:
        method, arguments, keywords = caller.recv()
        if method == "switch":
            model, total = map_vectors(folder, arguments[0])
            models = Pool(len(model), model.dtype)
        elif method == "reduce":
            # A copy, since a slow child may still be reading it when the next one comes.
            fresh, step, evaluation_only = arguments
            copy = models.take() if fresh else None
            if copy is not None:
                copy[:] = model
            arguments = copy, step, evaluation_only, total
        try:
            caller.send(getattr(root, method)(*arguments, **keywords))
        except RunError as error:
            caller.send(error)


if __name__ == "__main__":
    machine.die_with_launcher()
    on_connected = prepare_lease(float(sys.argv[2])) if sys.argv[2:] else lambda: None
    world = machine.world_rank()
    if world and world.rank > 0:
        if not sys.argv[2:]:
            compile_cache.share_in(Path(sys.argv[1]))
        serve_and_exit(on_connected=on_connected)
    relay(Path(sys.argv[1]), on_connected)
