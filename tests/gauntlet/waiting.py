"""Waiting for a condition. No verdict depends on a pause having been long enough."""

import time
from collections.abc import Callable

SERVER_PATIENCE = 120.0


class RigError(Exception):
    """The gauntlet's own equipment failed, which says nothing about Troth."""


def complaints_after(seconds: float, look: Callable[[], list[str]], pause: float = 0.2) -> list[str]:
    """Looks until there is no complaint. Otherwise gives those of a look that began after the deadline."""
    deadline = time.monotonic() + seconds
    while True:
        is_last = time.monotonic() > deadline
        complaints = look()
        if is_last or not complaints:
            return complaints
        time.sleep(pause)


def within(seconds: float, holds: Callable[[], bool]) -> bool:
    return not complaints_after(seconds, lambda: [] if holds() else ["not yet"], pause=0.02)


def wait_until(what: str, holds: Callable[[], bool]) -> None:
    """For what the rig does by itself, such as starting a server."""
    if not within(SERVER_PATIENCE, holds):
        raise RigError(f"gave up waiting until {what}")
