"""The program that self-started ranks run: `python -m crjax.collective.rank FOLDER`."""

import sys
from pathlib import Path

from crjax.collective import machine
from crjax.collective.given import join, serve_and_exit
from crjax.errors import RunError


def relay(folder: Path) -> None:
    """Make the caller's calls on `Root`, until the caller ends the ranks."""
    machine.take_share()
    from crjax.buffers import Pool
    from crjax.collective.private_folder import connect, map_vectors
    from crjax.collective.root import Root

    root = Root(join())
    machine.unlink_shared_memory()  # these ranks end by SIGKILL
    caller = connect(folder)
    while True:
        method, arguments = caller.recv()
        if method == "start":
            model, total = map_vectors(folder, arguments[0])
            models = Pool(len(model), model.dtype)
        elif method == "reduce":
            # A copy, since a slow child may still be reading it when the next one comes.
            fresh, step, aside = arguments
            copy = models.take() if fresh else None
            if copy is not None:
                copy[:] = model
            arguments = copy, step, aside, total
        try:
            caller.send(getattr(root, method)(*arguments))
        except RunError as error:
            caller.send(error)


if __name__ == "__main__":
    machine.die_with_launcher()
    place = machine.seat()
    if place and place.rank > 0:
        serve_and_exit()
    relay(Path(sys.argv[1]))
