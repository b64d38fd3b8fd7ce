"""Writes a plan, so that each step and its effect are added together."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from random import Random

from gauntlet.deployment.layout import OUTBOX, QUEUE, TCC, Layout, Make
from gauntlet.traffic.plan import Effect, Plan, Step

# Each resource's messages have a topic of their own, because an outbox may relay to the queue.
TOPICS = {QUEUE: "sent", OUTBOX: "relayed"}

INSERT_MARK = "INSERT INTO {schema}marks (token, account, amount) VALUES (?, ?, ?)"
COUNT_MARKS = "SELECT count(*) FROM {schema}marks WHERE token = ?"
CREDIT = "UPDATE {schema}accounts SET balance = balance + ? WHERE id = ?"


class Script:
    def __init__(self, plan: Plan, layout: Layout, random: Random) -> None:
        self.plan, self.layout, self.random = plan, layout, random
        self._steps = plan.steps
        self._tokens = 0
        self._token = self._new_token()

    def some_databases(self, least: int = 1) -> list[str]:
        """In a random order."""
        names = self.layout.names()
        return self.random.sample(names, self.random.randint(least, len(names)))

    def sql(self, database: str, text: str, *values: object, verb: str = "exec") -> None:
        """Only PostgreSQL can lend, so any other database executes."""
        self._steps.append(self._statement(database, text, values, verb))

    def mark(self, database: str, *, verb: str = "exec", text: str = INSERT_MARK) -> None:
        self._mark(database, 0, 0, verb, text)

    def credit(self, database: str, account: int, *, verb: str = "exec") -> None:
        """The mark follows the account's lock, so one account's marks are numbered in commit order."""
        amount = self.random.randint(-99, 99)
        self.sql(database, CREDIT, amount, account, verb=verb)
        self._mark(database, account, amount, verb, INSERT_MARK)

    def miss_a_row(self, database: str) -> None:
        """Defers a statement that fails its count of rows, and so the whole transaction."""
        self.sql(database, CREDIT, 1, 0, verb="defer")
        self._undo_since(0)

    def send(self, resource: str, key: str = "") -> None:
        self._add(resource, {"verb": "send", "text": TOPICS[resource], "values": [self._token, key]})

    def call(self, action: str) -> None:
        self._add(TCC, {"verb": "call", "text": action, "values": [self._token]})

    def receive(self, topic: str, most: int, *, looks: bool = False) -> None:
        """With `looks`, it then counts the sender's marks on each database."""
        queries = [self._statement(name, COUNT_MARKS, (), "exec") for name in self.layout.names() if looks]
        self._steps.append(
            {"verb": "receive", "resource": QUEUE, "text": topic, "count": most, "steps": queries}
        )

    def pause(self, seconds: float) -> None:
        self._steps.append({"verb": "pause", "count": round(seconds * 1000)})

    def next_token(self) -> None:
        """A resource takes each token once."""
        self._token = self._new_token()

    def fail(self) -> None:
        """Throws out of the outermost scope."""
        self._fail_since(0)

    @contextmanager
    def nested(self, *, fails: bool) -> Iterator[None]:
        outer, first_effect = self._steps, len(self.plan.effects)
        self._steps = []
        outer.append({"verb": "nest", "steps": self._steps})
        self.next_token()
        yield
        if fails:
            self._fail_since(first_effect)
        self._steps = outer
        self.next_token()

    def inner_transaction(self, *, after_commit: bool) -> "Script":
        """A callback cannot be a coroutine. A retry would run the inner plan twice."""
        name = f"{self.plan.name}+{len(self.plan.inner_plans)}"
        inner = Plan(name, "inner", is_coroutine=self.plan.is_coroutine and not after_commit)
        self.plan.inner_plans.append(inner)
        self.plan.attempts = 1
        self._steps.append(
            {"verb": "after_commit", "steps": [inner.as_step()]} if after_commit else inner.as_step()
        )
        return Script(inner, self.layout, self.random)

    def _new_token(self) -> str:
        self._tokens += 1
        return f"{self.plan.name}.{self._tokens}"

    def _add(self, resource: str, step: Step) -> None:
        effect = Effect(resource, self._token)
        assert effect not in self.plan.effects
        self._steps.append({**step, "resource": resource})
        self.plan.effects.append(effect)

    def _mark(self, database: str, account: int, amount: int, verb: str, text: str) -> None:
        self._add(database, self._statement(database, text, (self._token, account, amount), verb))

    def _fail_since(self, first: int) -> None:
        self._steps.append({"verb": "fail"})
        self._undo_since(first)

    def _undo_since(self, first: int) -> None:
        self.plan.effects[first:] = [replace(effect, is_kept=False) for effect in self.plan.effects[first:]]

    def _statement(self, database: str, text: str, values: tuple[object, ...], verb: str) -> Step:
        if self.layout.make_of(database) is Make.POSTGRES:
            first, *rest = text.format(schema="public.").split("?")
            text = first + "".join(f"${number}{part}" for number, part in enumerate(rest, 1))
        else:
            text, verb = text.format(schema=""), "exec" if verb == "lend" else verb
        return {
            "verb": verb,
            "resource": database,
            "text": text,
            "values": list(map(str, values)),
            "count": 1,
        }
