"""All that happened in a round: what was asked, what each instance reported, and the faults."""

import json
import threading
import time
from collections.abc import Mapping
from dataclasses import dataclass, field
from enum import Enum
from operator import itemgetter
from pathlib import Path
from typing import Any

from gauntlet.traffic.plan import Plan

Event = Mapping[str, Any]


class Told(Enum):
    """The values are those of subject/call.cpp."""

    NOTHING = "nothing"  # The call is still running, or its process was killed.
    COMMITTED = "committed"
    ROLLED_BACK = "rolled back"
    IN_DOUBT = "in doubt"
    HEURISTIC = "heuristic"
    NO_OUTCOME = "no outcome"


@dataclass
class Call:
    plan: Plan
    ids: list[str] = field(default_factory=list)  # Troth's, one for each attempt.
    told: Told = Told.NOTHING
    message: str = ""

    def __str__(self) -> str:
        attempt = f" ({self.ids[-1]})" if self.ids else ""
        message = f": {self.message.splitlines()[0]}" if self.message else ""
        return f"{self.plan.kind} transaction {self.plan.name}{attempt}, told {self.told.value}{message}"


class History:
    """Thread-safe. Times are those of the machine's monotonic clock, which all processes share."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._events: list[Event] = []
        self._calls: dict[str, Call] = {}
        self.commits = 0

    def asked(self, instance: str, plan: Plan) -> Call:
        with self._lock:
            self._calls.update({each.name: Call(each) for each in plan.with_inner_plans()})
        self.add({"kind": "asked", "at": time.monotonic(), "instance": instance, "plan": plan.as_step()})
        return self._calls[plan.name]

    def note(self, kind: str, text: str) -> None:
        self.add({"kind": kind, "at": time.monotonic(), "text": text})

    def add(self, event: Event) -> None:
        with self._lock:
            self._events.append(event)
            if event["kind"] == "began":
                self._calls[event["name"]].ids.append(event["id"])
            elif event["kind"] == "told":
                call = self._calls[event["name"]]
                call.message = event["message"]
                call.told = Told(event["outcome"])
                self.commits += call.told is Told.COMMITTED

    def events(self, kind: str) -> list[Event]:
        with self._lock:
            return sorted((event for event in self._events if event["kind"] == kind), key=itemgetter("at"))

    def calls(self) -> list[Call]:
        with self._lock:
            return list(self._calls.values())

    def save(self, path: Path) -> None:
        """Adds the time of day in UTC, to match the logs by."""
        offset = time.time() - time.monotonic()
        with self._lock, path.open("w") as file:
            for event in sorted(self._events, key=itemgetter("at")):
                moment = event["at"] + offset
                clock = time.strftime("%H:%M:%S", time.gmtime(moment)) + f".{int(moment % 1 * 1000):03}"
                print(json.dumps({"time": clock, **event}), file=file)
