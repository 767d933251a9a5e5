"""What a message costs the root of hr, and whether one root can serve 1,000 workers.

python experiments/benchmarks/root_cost.py

It runs the real nodes in the simulator, and times the root's node. To that it adds what MPI and
pickling cost for a message, measured with as many pending receives as the root has.
"""

import time

import numpy as np

import crjax
from crjax.protocol import messages
from crjax.runtime.mpi_transport import MPITransport
from crjax.simulation.delays import Delays
from crjax.simulation.events import EventClock
from crjax.simulation.timing import TimeModel

WORKERS, ROWS_EACH, ROUNDS, WARM_UP = 1000, 160, 7, 3
SCHEME = crjax.HedgedReduce(10, stragglers=1, workers=WORKERS)


def transport_seconds(count=20_000, batch=10):
    """Half the time to send a typical message to this rank itself and to receive it."""
    transport, cost = MPITransport(), messages.ComputeCost(0.25, 4.0, 1)
    idle = [np.empty(1) for _ in range(WORKERS)]
    for buffer in idle:
        transport.receive(0, buffer, lambda: None, channel=1 + id(buffer) % 999)
    transport.listen(0)
    began = time.perf_counter()
    for _ in range(count // batch):
        for _ in range(batch):
            transport.send_message(0, messages.ClaimDone(1, 1, 1, cost))
        while transport.poll():
            pass
    seconds = (time.perf_counter() - began) / count / 2
    for buffer in idle:
        transport.send(0, buffer.copy(), None, channel=1 + id(buffer) % 999)
    while transport.poll():
        pass
    transport.close()
    return seconds


class Noisy(TimeModel):
    """Rounds of 1 s, with log-normal slowdowns whose σ is `delays.shift`."""

    def seconds_per_row(self, steps, workers):
        draws = [
            np.random.default_rng(step).lognormal(0, self.delays.shift, workers + 1)
            for step in steps
        ]
        return np.array(draws) / ROWS_EACH


def node_seconds(model):
    """The time that the root's node takes for each message that it sends or receives."""
    clock, spent, count = EventClock(SCHEME, WORKERS * ROWS_EACH, model), 0.0, 0
    root, send = clock.nodes[0], clock.send_message

    def timed(method):
        def call(*arguments):
            nonlocal spent
            began = time.perf_counter()
            result = method(*arguments)
            spent += time.perf_counter() - began
            return result

        return call

    def counted(*arguments):
        nonlocal count
        count += 1
        send(*arguments)

    clock.send_message = counted
    for name in ("on_message", "advance", "finish"):
        setattr(root, name, timed(getattr(root, name)))
    clock.round_seconds(ROUNDS)
    print(f"{count / ROUNDS / WORKERS:.1f} messages for each worker and round")
    return spent / count


node, transport = (
    node_seconds(Noisy(Delays(shift=0.2), {"message_seconds": 0})),
    transport_seconds(),
)
print(
    f"a message costs the root {1e6 * node:.0f} µs in its node and {1e6 * transport:.0f} µs in MPI"
)
for sigma in (0.0, 0.2):
    model = Noisy(Delays(shift=sigma), {"message_seconds": 0, "control_seconds": node + transport})
    clock = EventClock(SCHEME, WORKERS * ROWS_EACH, model)
    seconds = clock.round_seconds(ROUNDS)[WARM_UP:]
    speeds = 1 / (ROWS_EACH * model.seconds_per_row(range(WARM_UP, ROUNDS), WORKERS)[:, 1:])
    print(f"σ = {sigma}: {np.mean(seconds * speeds.mean(axis=1)):.2f} times the limit")
