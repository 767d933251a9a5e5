"""The orders in which a run has taken its rows, so that it can continue in another order."""

import warnings
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

from crjax.coding.minibatch import FROM_STEP_0, EpochStart, Sampler
from crjax.errors import InputError
from crjax.training.storage.folder import read_manifest

EpochOrder = dict[str, Any] | None
"""All that decides which rows an epoch has yet to take. It is None for random sampling."""


class Period(NamedTuple):
    """The steps from `start` on, until the next period, all of which have one order."""

    start: EpochStart
    order: EpochOrder


@dataclass(frozen=True)
class EpochHistory:
    """A run's periods, from the first, which begins at step 0, to the current one."""

    periods: tuple[Period, ...] = ()

    @classmethod
    def stored_in(cls, folder: Path | None) -> "EpochHistory":
        """The history in a run folder's manifest. It is empty if there is no manifest."""
        if folder is None or not (folder / "manifest.json").exists():
            return cls()
        manifest = read_manifest(folder)
        from_step_0 = [{"step": 0, "epoch": 0, "order": manifest.get("epoch_order")}]
        return cls(
            tuple(
                Period(EpochStart(step=entry["step"], epoch=entry["epoch"]), entry["order"])
                for entry in manifest.get("epoch_history", from_step_0)
            )
        )

    def manifest_entries(self) -> dict[str, Any]:
        """The keys of the manifest that `stored_in` reads."""
        entries = [start._asdict() | {"order": order} for start, order in self.periods]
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
        order = _order_of(sampler)
        earlier = tuple(period for period in self.periods if period.start.step < step)
        begun = tuple(period for period in self.periods if period.start.step <= step)
        for periods in begun, earlier:
            if periods and periods[-1].order == order:
                return EpochHistory(periods)
        if not earlier:
            return EpochHistory((Period(FROM_STEP_0, order),))
        epoch, position = _epoch_position(earlier[-1], sampler, step)
        if order and position:
            _report_unfinished_epoch(earlier[-1].order, order, step, resuming)
        return EpochHistory((*earlier, Period(EpochStart(step=step, epoch=epoch), order)))


def _order_of(sampler: Sampler) -> EpochOrder:
    if not sampler.epochs:
        return None
    order = {"rows": sampler.rows, "batch_size": sampler.size, "seed": sampler.seed}
    return order | {"group_size": getattr(sampler, "group_size", None)}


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
