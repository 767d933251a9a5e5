"""One round of HedgedReduce, as the root runs it.

1. The root broadcasts the model, and gives each worker its first claims.
2. A worker reports each claim that it has computed, and gets another. The ledger moves blocks from
   slow workers to fast ones, and gives those of a silent worker to others.
3. The root names the claims that make up the sum, and the workers add them up along a route. If
   each worker has only one claim, it names them at the beginning, which saves a round trip.
"""

import math
from collections.abc import Sequence
from itertools import count

from crjax.coding.placement import Placement
from crjax.protocol import messages
from crjax.protocol.hedged.broadcasts import Broadcasts
from crjax.protocol.hedged.history import GRACE_SHARE, History
from crjax.protocol.hedged.ledger import Claim, Ledger
from crjax.protocol.hedged.liveness import Liveness
from crjax.protocol.hedged.reduction import Reduction
from crjax.protocol.hedged.routes import Route, Routing
from crjax.protocol.hedged.timers import Timers
from crjax.protocol.node import RoundModel, RoundResult, WorkSummary

PROBE = 0  # the number of a claim with no blocks, which only shows how fast a worker is
FIRST_GRACE = 0.5  # seconds, in a job's first round, of which little is known
MODEL_GRACE = 0.3  # of the time that the model usually takes to arrive, for a first claim
BUSY_CORES_GRACE = 0.5  # of the usual time for computing, when workers take turns on the cores
QUIET_SHARE = 0.25  # of a round: how often the root pings the workers that have finished nothing
GUESSED_BLOCK_SECONDS = 1.0  # until a job's first timing; only ratios of it are used


class OpenRound:
    """The root's state in one round. Creating it sends the model and the first claims."""

    def __init__(
        self, model: RoundModel, routing: Routing, history: History, liveness: Liveness, now: float
    ) -> None:
        self.number, self._step, self._began = model.round, model.step, now
        self._routing, self._history, self._liveness = routing, history, liveness
        self._link, self._job = routing.link, routing.plan.job
        self._placement = Placement.of(routing.plan.tree)
        self._is_timed = bool(history.speeds.block_seconds)
        self._block_seconds = history.speeds.block_seconds or GUESSED_BLOCK_SECONDS
        opening = history.opening_seconds.usual
        self._claim_size = history.sizer.claim_size(history.speeds.block_seconds, opening)
        self._ledger = Ledger(
            self._placement,
            history.costs,
            self._claim_size,
            self._block_seconds,
            workers_wait=routing.plan.has_large_sums,
        )
        self._broadcasts = Broadcasts(routing, model)
        self._reduction: Reduction | None = None
        self._attempts = count()
        # The root cannot act on a worker more often than it gets round all of them, and cannot move
        # less than a block.
        self._least_grace = max(opening, history.speeds.block_seconds / 2) or liveness.timeout
        self._timers = Timers(self._least_grace)
        self._is_opening = True
        self._rescued_in_vain = False  # whether a rescued claim was computed before the round's end
        self._joining: list[int] = []  # in the ledger, but not yet sent the model
        self._must_broadcast_again = False
        self._unheard: set[int] = set()
        self._lately_done: set[int] = set()
        usual = history.round_seconds.usual or math.inf
        self._ping_interval = max(QUIET_SHARE * usual, 2 * liveness.interval)
        self._next_pings = now + self._ping_interval
        self._pinged_at: dict[int, float] = {}
        self._model_seconds: dict[int, float] = {}
        self._first_claims_done_at = now
        self._blocks_done_at: float | None = None
        left_out = liveness.silent.union(history.links.excluded)
        for position in range(1, routing.plan.tree.workers + 1):
            if position not in left_out:
                self._join(position, now)
        self._ledger.add_work(history.work, now)
        self._make_claims(now)
        if self._claim_size is None and not self._ledger.stranded:
            self._reduction = self._next_reduction()
        if self._joining:
            self._send_model(now, sums=self._reduction.route if self._reduction else {})
        self._broadcasts.advance(now)
        if self._reduction:
            self._reduction.receive_early()

    @property
    def deadline(self) -> float:
        return self._began if self._is_opening else min(self._timers.deadline, self._next_pings)

    def on_heard(self, position: int, was_silent: bool, now: float) -> None:
        """Note any message from a worker."""
        self._unheard.discard(position)
        if not was_silent:
            return
        if position in self._ledger:
            self._ledger.resume_worker(position, now)
            self._timers.reset([position], now)
        elif (
            self._claim_size and self._ledger.open_blocks and not self._routing.models.has_two_trees
        ):
            self._join(position, now)

    def on_claim_done(self, position: int, message: messages.ClaimDone, now: float) -> None:
        claim = self._ledger.open_claim(position, message.claim)
        block_seconds = self._history.note_cost(position, message.cost, claim)
        if block_seconds and not self._is_timed:
            self._ledger.scale_times(block_seconds / self._block_seconds)
            self._is_timed, self._block_seconds = True, block_seconds
            self._timers.reset(self._ledger.positions, now)
        if block_seconds:
            self._ledger.set_speed(position, block_seconds)
        self._broadcasts.confirmed.add(position)
        self._lately_done.add(position)
        self._rescued_in_vain |= message.claim in self._ledger.overdue
        if claim is None:
            return
        if position not in self._model_seconds and message.cost:
            self._model_seconds[position] = max(0.0, now - message.cost.seconds - self._began)
            self._first_claims_done_at = now
        self._ledger.accept(claim, now)
        self._timers.reset([position], now)
        if self._reduction and not self._reduction.includes(claim):
            self._reduction.give_up()
            self._reduction = None

    def on_pong(self, position: int, message: messages.Pong, now: float) -> None:
        if message.round == self.number and message.has_model:
            self._broadcasts.confirmed.add(position)
        elif not self._broadcasts.is_awaited_by(position):
            return
        elif self._broadcasts.is_cut_off(position, self._liveness.silent):
            self._must_broadcast_again = True
        elif position in self._pinged_at:  # so it is overdue, or a worker below it is
            for source in self._broadcasts.sources(position):
                self._check_on(source, now)

    def on_silence(self, position: int, now: float) -> None:
        if position in self._ledger:
            self._ledger.suspend_worker(position, now)
            for target in self._broadcasts.targets(position):
                self._liveness.ping(target, now)

    def advance(self, now: float) -> None:
        if self._is_opening:
            self._is_opening = False
            self._history.opening_seconds.note(now - self._began)
        if now >= self._timers.deadline:
            self._review_overdue(now)
        if now >= self._next_pings:
            self._ping_the_quiet(now)
        if self._must_broadcast_again:
            self._must_broadcast_again = False
            self._broadcasts.start_again(without=self._liveness.silent)
        self._make_claims(now)
        if self._joining:
            self._send_model(now, sums={})
        self._send_changes(now)
        if self._ledger.open_blocks:
            self._blocks_done_at = None
        elif self._blocks_done_at is None or self._reduction is None:
            self._blocks_done_at = now
            reduction = self._reduction or self._start_reduction()
            reduction.receive()
            self._timers.reset(reduction.claims, now)
        self._broadcasts.advance(now)  # last, or on a slow link messages would queue behind it

    def finish(self, now: float) -> RoundResult | None:
        """If the sum has arrived, return it, and let the history learn from the round."""
        if not self._reduction or (total := self._reduction.total()) is None:
            return None
        work, history = self._reduction.work(), self._history
        self._unheard.difference_update(work)
        history.round_seconds.note(now - self._began)
        history.computing_seconds.note(self._first_claims_done_at - self._began)
        history.reduction_seconds.note(now - (self._blocks_done_at or now))
        if self._ledger.overdue and not self._claim_size:
            history.note_rescues(in_vain=self._rescued_in_vain)
        history.end_round(
            self.number,
            self._step,
            silent=self._liveness.silent,
            model_seconds=self._model_seconds,
        )
        summary = WorkSummary(work, tuple(sorted(self._ledger.rescued)), history.slow_workers())
        return RoundResult(total, sorted(work), summary)

    def close(self, now: float) -> None:
        self._broadcasts.cancel()
        if self._reduction:
            self._reduction.give_up()
        # Such a worker gets no further model until it answers, so that none pile up for it.
        for position in self._unheard:
            self._liveness.ping(position, now)
            self._liveness.mark_silent(position)

    def awaited(self) -> list[int]:
        """The workers that hold up the round."""
        ledger = self._ledger
        if ledger.stranded:
            return sorted({x for block in ledger.stranded for x in self._placement.holders[block]})
        if ledger.open_blocks or not self._reduction:
            return sorted(x for x in ledger.positions if ledger.first_claim(x))
        return sorted(self._reduction.awaited())

    def _join(self, position: int, now: float) -> None:
        ready_at = now + self._history.model_seconds.get(position, 0.0)
        block_seconds = self._block_seconds * self._history.slowdown(position)
        # A single block shows how slow a late worker is, and beside a longer claim what calls cost.
        is_cautious = position in self._history.late or not self._history.costs.is_measured
        self._ledger.add_worker(position, ready_at, block_seconds, is_cautious, now)
        self._joining.append(position)

    def _make_claims(self, now: float) -> None:
        ledger = self._ledger
        for block in sorted(ledger.stranded):  # a worker that was left out may hold it
            for holder in self._placement.holders[block]:
                is_free = holder not in ledger and holder not in self._liveness.silent
                if is_free and block in ledger.stranded:
                    self._join(holder, now)
        ledger.hand_out(now)

    def _send_changes(self, now: float) -> None:
        """Tell the workers of their new claims and of dropped ones."""
        for position in self._ledger.to_tell():
            changes = self._ledger.take_changes(position)
            message = messages.Claims(
                self._job,
                self.number,
                accepted=changes.accepted,
                dropped=changes.dropped,
                new=_claim_blocks(changes.new),
            )
            self._link.send_message(position, message)
            self._timers.reset([position], now)

    def _send_model(self, now: float, sums: Route) -> None:
        """Send the joining workers the model and their first claims."""
        workers, self._joining = self._joining, []
        claims = {x: _claim_blocks(self._ledger.take_changes(x).new) for x in workers}
        idle = [position for position in workers if not claims[position]]
        for position in idle:
            if self._history.slowdown(position) > 1:  # or it would count as slow for good
                claims[position] = [(PROBE, ())]
        self._broadcasts.start(workers, claims, sums)
        for position in idle:
            self._liveness.ping(position, now)
        self._unheard.update(workers)
        self._timers.reset(workers, now)

    def _next_reduction(self) -> Reduction:
        claims = self._ledger.claims_to_add_up()
        return Reduction(self._routing, self.number, next(self._attempts), claims)

    def _start_reduction(self) -> Reduction:
        self._reduction = self._next_reduction()
        for position, own in self._reduction.claims.items():
            message = messages.Reduce(
                self._job,
                self.number,
                attempt=self._reduction.attempt,
                neighbours=self._reduction.route[position],
                claims=[claim.number for claim in own],
                accepted=self._ledger.take_changes(position).accepted,
            )
            self._link.send_message(position, message)
        return self._reduction

    def _due(self, position: int) -> float | None:
        """When a worker will be overdue, or None if nothing is expected of it."""
        history, is_first = self._history, not self._history.round_seconds.usual
        if position in self._liveness.silent:
            return None
        if first := self._ledger.first_claim(position):
            start, seconds = first.start, first.seconds * self._is_timed
        elif self._blocks_done_at is not None and self._reduction:
            start, seconds = self._blocks_done_at, history.reduction_seconds.usual
        else:
            return None
        grace = max(self._least_grace, GRACE_SHARE * seconds)
        if is_first:
            grace = max(FIRST_GRACE, seconds)
        if first and position not in self._model_seconds:
            grace += MODEL_GRACE * history.model_seconds.get(position, 0.0)
        if history.costs.turn_seconds:
            usual = history.computing_seconds.usual
            return max(start + seconds, self._began + usual) + max(grace, BUSY_CORES_GRACE * usual)
        return start + seconds + grace

    def _review_overdue(self, now: float) -> None:
        awaited = self._reduction.awaited() if self._reduction else set()
        for position, lateness in self._timers.overdue(self._due, now):
            first = self._ledger.first_claim(position)
            if first and self._is_timed:
                self._ledger.relieve(position, now)
                patience = 0 if self._claim_size else self._history.patience
                if now >= first.start + (1 + patience) * first.seconds:
                    self._ledger.rescue(position, now)
            if first or position in awaited:
                self._check_on(position, now)
                wait = max(self._least_grace, lateness / 8, math.ulp(now))
                self._timers.set(position, now + wait)

    def _check_on(self, position: int, now: float) -> None:
        """Ping a worker, unless it was pinged a moment ago."""
        if now >= self._pinged_at.get(position, -math.inf) + self._liveness.interval:
            self._pinged_at[position] = now
            self._liveness.ping(position, now)

    def _ping_the_quiet(self, now: float) -> None:
        """Find a frozen worker early, and not only once its claim or its sum is overdue."""
        for position in self._ledger.positions - self._lately_done:
            self._liveness.ping(position, now)
        self._lately_done, self._next_pings = set(), now + self._ping_interval


def _claim_blocks(claims: Sequence[Claim]) -> messages.ClaimBlocks:
    return [(claim.number, claim.blocks) for claim in claims]
