"""Follows the changes of a hostfile during a run."""

import math
from collections.abc import Callable

from crjax.errors import InputError, log
from crjax.launch.host_list import HostList, Slots, read_hostfile

READ_SECONDS = 0.25  # between two readings of the hostfile
SETTLE_SECONDS = 2.0  # for which it has to stay the same before a change counts
MOST_UNSETTLED_SECONDS = 30.0  # after which it counts as soon as two readings agree


class HostfileFollower:
    """Reads a hostfile again and again, and takes a change once it has settled.

    A file that is missing, empty or malformed leaves the list as it was.
    """

    def __init__(self, hosts: HostList, now: Callable[[], float]) -> None:
        self._path, self._now, self._read_at = hosts.hostfile, now, now()
        self.slots: Slots = hosts.slots
        self._latest: Slots | str = hosts.slots  # a text is an error
        self._changed_at = self._unsettled_since = math.inf

    def poll(self) -> None:
        if self._path is None or (now := self._now()) < self._read_at + READ_SECONDS:
            return
        self._read_at = now
        try:
            found: Slots | str = read_hostfile(self._path)
        except InputError as error:
            found = str(error)
        if found != self._latest:
            self._latest, self._changed_at = found, now
            self._unsettled_since = min(self._unsettled_since, now)
        elif (
            now >= self._changed_at + SETTLE_SECONDS
            or now >= self._unsettled_since + MOST_UNSETTLED_SECONDS
        ):
            self._changed_at = self._unsettled_since = math.inf
            if isinstance(found, str):
                log.warning("%s The run keeps the hosts that were listed before.", found)
            else:
                self.slots = found
