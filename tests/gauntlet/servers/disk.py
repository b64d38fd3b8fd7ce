"""A disk whose syncs can be held up, by way of subject/slow_disk.cpp."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from gauntlet.rig import Rig


class Disk:
    def __init__(self, rig: Rig, flag: Path) -> None:
        self._flag = flag
        self.environment = {"LD_PRELOAD": str(rig.slow_disk), "GAUNTLET_STALL": str(flag)}

    @contextmanager
    def stalled(self) -> Iterator[None]:
        """Of stalls that overlap, the first to end ends them all."""
        self._flag.touch()
        try:
            yield
        finally:
            self._flag.unlink(missing_ok=True)
