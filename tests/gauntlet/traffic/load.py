"""Keeps an instance busy."""

import itertools
import threading
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from random import Random

from gauntlet.deployment.instance import Instance
from gauntlet.deployment.layout import Layout
from gauntlet.traffic.mix import Mix

# With no limit, calls that fail at once during an outage would be most of the history.
SHORTEST_GAP = 0.003


@contextmanager
def load_on(instance: Instance, layout: Layout, mix: Mix, random: Random) -> Iterator[None]:
    """Meanwhile the instance has a call open for each of its clients. Those are left running at the end."""
    has_room, is_over = threading.Event(), threading.Event()
    plans = (mix.draw_plan(f"{instance.name}-{number}", layout, random) for number in itertools.count(1))

    def feed() -> None:
        while not is_over.wait(SHORTEST_GAP):
            has_room.clear()
            if instance.is_ready and len(instance.open_calls()) < layout.clients:
                instance.ask(next(plans))
            elif not is_over.is_set():
                has_room.wait()

    instance.on_progress = has_room.set
    with ThreadPoolExecutor(max_workers=1) as thread:
        feeding = thread.submit(feed)
        try:
            yield
        finally:
            is_over.set()
            has_room.set()
        feeding.result()
