"""When to form a new tree, and when to change over to it."""

from collections import deque
from collections.abc import Mapping
from statistics import median
from typing import Any

import numpy as np

from crjax.buffers import Vector
from crjax.coding.formation import Formation, describe_heal
from crjax.collective.answers import Readiness, Reduced, Roll, Waiting
from crjax.collective.root import SLICE_SECONDS
from crjax.errors import TooManyStragglers, log
from crjax.healing.attendance import Attendance
from crjax.healing.move import Cargo, Holding, Move
from crjax.protocol.hedged import Submit

LINK_SHARE = 1 / 3  # of the speed at which the first shards went out, while training goes on
GLANCE_SECONDS = 0.005  # between looks at a plan that another thread is making


class Healer:
    """Stands before a `Root`, with its own `ready` and `reduce`. Its clock is the root's."""

    def __init__(
        self, root: Any, workers: int, hosts: Mapping[int, str], timeout: float, submit: Submit
    ) -> None:
        self._root, self._workers, self._hosts, self._submit = root, workers, hosts, submit
        self.attendance = Attendance(workers, timeout)
        self.formation: Formation | None = None
        self.heal: dict[str, Any] | None = None
        """How the tree came to be as it is: a new object with each change, and None before any."""
        self._holdings: dict[int, Holding] = {}
        self._move: Move | None = None
        self._settled = False  # the workers hold this cargo, and nothing of a move
        self._speed = 0.0  # bytes a second
        self._looked = 0.0  # when parcels last had their chance
        self._calm_rounds: deque[float] = deque(maxlen=5)  # seconds, with no move beside them
        self._model: Vector | None = None
        self._round_began: float | None = None  # None until the tree has the model
        self._since: float | None = None  # when the tree ceased to be the right one
        self._note(root.listen(0))

    def begin(self, cargo: Cargo) -> None:
        self._give_up()
        self._calm_rounds.clear()
        self._cargo, self.attendance.round_seconds = cargo, None

    def ready(self) -> dict[int, Readiness] | Waiting:
        """After `begin`: the answers of the workers, once the first tree stands."""
        self._steer()
        if not self._move_is_done():
            return self._hurry()
        answers = self._roll.answers
        self._switch()
        return answers

    def reduce(
        self, model: Vector | None, step: int, aside: bool, out: np.ndarray
    ) -> Reduced | Waiting:
        if model is not None:
            self._model, self._round_began = model, None
        self._steer()
        assert self.formation
        stuck = bool(self._move) and not self.formation.covers(self.attendance.absent)
        if self._move_is_done() and (stuck or self._round_began is None):
            self._cargo.vet(self._roll.answers)
            self._switch()
        elif stuck:
            return self._hurry()
        elif self._move and self._move.planned:
            self._ship(self._room())
        model, self._looked = None, self._roll.clock
        if self._round_began is None:
            model, self._round_began = self._model, self._roll.clock
        answer = self._root.reduce(model, step, aside, out)
        self._note(answer.roll)
        if isinstance(answer, Reduced):
            self.attendance.round_seconds = self._roll.clock - self._round_began
            self._model = None
            if not self._move:
                self._calm_rounds.append(self.attendance.round_seconds)
        return answer

    def _note(self, roll: Roll) -> None:
        self._roll = roll
        self.attendance.note(roll)

    def _steer(self) -> None:
        """A move goes on unless it has lost a rank: one that returns waits for the next."""
        present = self.attendance.present
        if len(self.attendance.dead) == self._workers:
            raise TooManyStragglers("Every worker has died. Start the run again.")
        if self._move and not self._move.ranks <= present:
            self._give_up()
        if self._move:
            return
        if present and not (
            self._settled and self.formation and present == self.formation.shards.keys()
        ):
            self._root.redraft()
            self._roll = self._roll._replace(answers={})
            known = self._holdings, self.formation, self._hosts
            self._move = Move(self._cargo, present, *known, self._submit)
            self._move_began = self._roll.clock
            self._since = self._roll.clock if self._since is None else self._since

    def _give_up(self) -> None:
        if self._move:
            self._move.give_up()
        self._move, self._settled = None, False

    def _move_is_done(self) -> bool:
        return self._move is not None and self._move.ranks <= self._roll.answers.keys()

    def _room(self) -> float:
        """In bytes. If a delayed round earned more, its parcels would delay the next one more."""
        seconds = self._roll.clock - self._looked
        return LINK_SHARE * self._speed * min(seconds, median(self._calm_rounds or [seconds]))

    def _ship(self, room: float | None) -> None:
        assert self._move
        before = self._move.bytes
        for rank, parcel in self._move.due(self._roll, room):
            self._root.ship([rank], parcel)
        if not self.formation and self._roll.untaken:
            self._speed = before / max(self._roll.clock - self._move_began, GLANCE_SECONDS)

    def _hurry(self) -> Waiting:
        """Nothing else can go on."""
        move = self._move
        planned = not move or move.planned
        if move:
            self._ship(None)
        self._note(self._root.listen(SLICE_SECONDS if planned else GLANCE_SECONDS))
        lacking = move.ranks - self._roll.answers.keys() if move else self.attendance.silent
        return Waiting({0: sorted(lacking)})

    def _switch(self) -> None:
        move, full = self._move, self._cargo.full
        assert move and self._since is not None
        self._root.switch(move.job.plan)
        self._holdings |= move.holdings()
        self.formation, scheme = move.formation, move.formation.scheme
        parents = self.formation.parents(self._workers)
        if parents != (self.heal["parents"] if self.heal else full.parents(self._workers)):
            self.heal = {
                "workers": scheme.workers,
                "stragglers": scheme.stragglers,
                "parents": parents,
                "dead": sorted(self.attendance.dead),
                "rows_moved": move.rows,
                "seconds": self._roll.clock - self._since,
            }
            log.warning("Healed: a new tree of %s.", describe_heal(self.heal, full.scheme))
        self._move, self._settled, self._round_began, self._since = None, True, None, None
