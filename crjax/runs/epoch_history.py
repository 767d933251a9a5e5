"""The orders in which a run has taken its rows, so that it can continue in another order."""

import warnings
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from crjax.errors import InputError
from crjax.rows.groups import make_sampler
from crjax.rows.sampler import FROM_STEP_0, EpochStart, Sampler

EpochOrder = dict[str, Any] | None
"""All that decides which rows an epoch has yet to take. It is None for random sampling."""


class Period(NamedTuple):
    """The steps from `start` on, until the next period, all of which have one order."""

    start: EpochStart
    order: EpochOrder
    batches: dict[str, Any] | None
    """The same for any sampling. Earlier releases did not record it."""


@dataclass(frozen=True)
class EpochHistory:
    """A run's periods, from the first, which begins at step 0, to the current one."""

    periods: tuple[Period, ...] = ()

    @classmethod
    def of(cls, manifest: dict[str, Any]) -> "EpochHistory":
        """The history in a run folder's manifest."""
        periods = (
            Period(EpochStart(x["step"], x["epoch"]), x["order"], x.get("batches", x["order"]))
            for x in manifest["epoch_history"]
        )
        return cls(tuple(periods))

    def manifest_entries(self) -> dict[str, Any]:
        """The keys of the manifest that `of` reads."""
        entries = [
            x.start._asdict() | {"order": x.order, "batches": x.batches} for x in self.periods
        ]
        return {"epoch_order": self.order, "epoch_history": entries}

    @property
    def order(self) -> EpochOrder:
        """The current order."""
        return self.periods[-1].order if self.periods else None

    @property
    def epoch_start(self) -> EpochStart:
        """Where the current order's sampler counts its epochs from."""
        return self.periods[-1].start if self.order else FROM_STEP_0

    def continued(self, sampler: Sampler, step: int, resuming: bool = False) -> "EpochHistory":
        """The history of a run that takes `step` and all later steps with this sampler.

        If the order changes in the middle of an epoch, that epoch begins again, with a warning.

        Raises:
            InputError: in place of that warning, if `resuming` could keep the old order.
        """
        batches: dict[str, Any] = {
            "rows": sampler.rows,
            "batch_size": sampler.size,
            "seed": sampler.seed,
        }
        batches |= {"group_size": getattr(sampler, "group_size", None)}
        order = batches if sampler.epochs else None
        earlier = tuple(period for period in self.periods if period.start.step < step)
        begun = tuple(period for period in self.periods if period.start.step <= step)
        for periods in begun, earlier:
            if periods and (periods[-1].order, periods[-1].batches) == (order, batches):
                return EpochHistory(periods)
        if not earlier:
            return EpochHistory((Period(FROM_STEP_0, order, batches),))
        epoch, position = _epoch_position(earlier[-1], sampler, step)
        if order and position:
            _report_unfinished_epoch(earlier[-1].order, order, step, resuming)
        return EpochHistory((*earlier, Period(EpochStart(step=step, epoch=epoch), order, batches)))


@dataclass
class StepsTaken:
    """The steps that a run has taken so far, which tell the rows that each of them used."""

    history: EpochHistory = field(default_factory=EpochHistory)
    count: int = 0
    _repeated: set[int] = field(default_factory=set)

    def forget(self, step: int) -> None:
        """Note that this step has been computed again, outside the run."""
        if step < self.count:
            self._repeated.add(step)

    def sampler_of(self, step: int) -> Sampler | None:
        """The sampler that this step used, or None if it is not one of the run's."""
        if step >= self.count or step in self._repeated:
            return None
        period = [x for x in self.history.periods if x.start.step <= step][-1]
        if period.batches is None:
            return None
        sampler = make_sampler(**period.batches, sampling="epochs" if period.order else None)
        return sampler.counting_from(period.start) if period.order else sampler


def _epoch_position(period: Period, new: Sampler, step: int) -> tuple[int, int]:
    """Where `step` falls by the period's own order. Random steps count as the new sampler's."""
    if period.order is None:
        return new.counting_from(FROM_STEP_0).epoch_position(step)
    old = Sampler(rows=period.order["rows"], size=period.order["batch_size"], seed=0)
    return old.counting_from(period.start).epoch_position(step)


def _report_unfinished_epoch(
    old: EpochOrder, new: dict[str, Any], step: int, resuming: bool
) -> None:
    changes = [f"{key}={value}" for key, value in (old or {}).items() if value != new[key]]
    fault = (
        f"Step {step} is in the middle of an epoch, and the run so far had "
        f"{', '.join(changes) or 'sampling=random'}"
    )
    # A run is resumed with the data that it began with, so it cannot keep a callback's other rows.
    if resuming and (old is None or old["rows"] == new["rows"]):
        raise InputError(
            f"{fault}, so that epoch would not take each row once. "
            "Keep it as it was, or continue with sampling=random."
        )
    warnings.warn(
        f"{fault}. That epoch begins again, so some rows are taken twice in it. "
        "To avoid that, make the change at the end of an epoch.",
        stacklevel=2,
    )
