"""What a round left on its databases, beside its history."""

from collections import Counter
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

from gauntlet.deployment.deployment import Deployment
from gauntlet.deployment.layout import OUTBOX, QUEUE, TCC
from gauntlet.history import Call, History, Told
from gauntlet.traffic.plan import Effect
from gauntlet.traffic.script import TOPICS


class Mark(NamedTuple):
    number: int
    token: str
    account: int
    amount: int


@dataclass
class Facts:
    history: History
    marks: dict[str, list[Mark]]  # By database.
    balances: dict[str, dict[int, int]]  # By database and account.

    @classmethod
    def of(cls, deployment: Deployment) -> "Facts":
        marks, balances = {}, {}
        for name, database in deployment.databases.items():
            marks[name] = [
                Mark(*row) for row in database.query("SELECT number, token, account, amount FROM marks")
            ]
            balances[name] = {row[0]: row[1] for row in database.query("SELECT id, balance FROM accounts")}
        return cls(deployment.history, marks, balances)

    def count(self, effect: Effect) -> int:
        """How often it took effect."""
        return self.counts[effect.resource][effect.token]

    def has_committed(self, call: Call) -> bool:
        """By its rows. If it writes none, by its other effects, or by what its caller was told."""
        if rows := self._rows_of(call):
            return any(rows)
        return call.told is Told.COMMITTED or any(
            self.count(each) for each in call.plan.effects if each.is_kept
        )

    @cached_property
    def counts(self) -> dict[str, Counter[str]]:
        """The tokens that each resource has."""
        takers = {
            call.ids[-1] for call in self.history.calls() if call.ids and self._keeps_what_it_received(call)
        }
        taken = [event for event in self.history.events("received") if event["id"] in takers]
        # A message of the outbox, and a confirm, may come more than once.
        relayed = self.history.events("delivered") + [
            each for each in taken if each["topic"] == TOPICS[OUTBOX]
        ]
        confirmed = {event["key"]: event["token"] for event in self.history.events("confirmed")}
        return {
            **self._mark_counts,
            QUEUE: Counter(event["token"] for event in taken if event["topic"] == TOPICS[QUEUE]),
            OUTBOX: Counter({event["token"] for event in relayed}),
            TCC: Counter(confirmed.values()),
        }

    @cached_property
    def _mark_counts(self) -> dict[str, Counter[str]]:
        return {name: Counter(mark.token for mark in marks) for name, marks in self.marks.items()}

    def _rows_of(self, call: Call) -> list[int]:
        rows = (each for each in call.plan.effects if each.is_kept and each.resource in self.marks)
        return [self._mark_counts[each.resource][each.token] for each in rows]

    def _keeps_what_it_received(self, call: Call) -> bool:
        rows = self._rows_of(call)
        return any(rows) if rows else call.told is Told.COMMITTED
