"""Each audit passes a good history, and complains of a bad one. Run by `tools/check gauntlet`."""

import unittest
from collections.abc import Callable
from random import Random

from gauntlet.checks import messages, outcomes, tcc
from gauntlet.checks.facts import Facts, Mark
from gauntlet.checks.stages import AUDITS
from gauntlet.deployment.layout import OUTBOX, QUEUE, DatabaseLayout, Layout, Make
from gauntlet.history import History, Told
from gauntlet.traffic.plan import Plan
from gauntlet.traffic.script import TOPICS, Script

LAYOUT = Layout((DatabaseLayout("a", Make.POSTGRES), DatabaseLayout("b", Make.MARIADB)))


class AuditsTest(unittest.TestCase):
    def setUp(self) -> None:
        self.history = History()
        self.marks: dict[str, list[Mark]] = {"a": [], "b": []}
        self.balances: dict[str, dict[int, int]] = {}
        self.clock = 0

    def event(self, kind: str, **fields: str) -> None:
        self.clock += 1
        self.history.add({"kind": kind, "at": self.clock, **fields})

    def call(self, name: str, told: Told, *steps: Callable[[Script], None]) -> None:
        """Its first token is the name and ".1", and its id is the name."""
        script = Script(Plan(name, "test"), LAYOUT, Random(0))
        for step in steps:
            step(script)
        self.history.asked("i0", script.plan)
        self.event("began", name=name, id=name)
        if told is not Told.NOTHING:
            self.event("told", name=name, outcome=told.value, message="")

    def transfer(self, name: str, told: Told, rows_on: str) -> None:
        self.call(name, told, lambda script: script.mark("a"), lambda script: script.mark("b"))
        self.rows(f"{name}.1", rows_on)

    def sender(self, name: str, told: Told, resource: str, rows_on: str) -> None:
        self.call(name, told, lambda script: script.mark("a"), lambda script: script.send(resource))
        self.rows(f"{name}.1", rows_on)

    def consumer(self, name: str, token: str, rows_on: str) -> None:
        self.transfer(name, Told.NOTHING, rows_on)
        self.event("received", id=name, topic=TOPICS[QUEUE], token=token)

    def rows(self, token: str, databases: str, account: int = 0, amount: int = 0) -> None:
        for database in databases:
            self.marks[database].append(Mark(len(self.marks[database]), token, account, amount))

    def facts(self) -> Facts:
        return Facts(self.history, self.marks, self.balances)

    def expect(self, *wanted: str) -> None:
        complaints = [complaint for audit in AUDITS for complaint in audit(self.facts())]
        self.assertEqual(len(complaints), len(wanted), complaints)
        for text, complaint in zip(wanted, complaints, strict=True):
            self.assertIn(text, complaint)

    def test_a_caller_that_was_not_told_may_have_either_outcome(self) -> None:
        self.transfer("t1", Told.COMMITTED, "ab")
        self.transfer("t2", Told.ROLLED_BACK, "")
        for told in Told.IN_DOUBT, Told.NOTHING:
            self.transfer(f"{told.name}-1", told, "ab")
            self.transfer(f"{told.name}-2", told, "")
        self.expect()

    def test_rows_must_match_each_other_and_what_was_told(self) -> None:
        self.transfer("t1", Told.IN_DOUBT, "a")
        self.transfer("t2", Told.COMMITTED, "")
        self.transfer("t3", Told.ROLLED_BACK, "ab")
        self.transfer("t4", Told.COMMITTED, "abb")
        self.transfer("t5", Told.HEURISTIC, "")
        self.rows("stray", "a")
        self.expect("split", "lost", "not rolled back", "done twice", "no proper outcome", "nobody asked")
        self.assertEqual(len(outcomes.on_databases(self.facts())), 5)

    def test_a_nested_scope_that_failed_must_leave_nothing(self) -> None:
        def nest(script: Script) -> None:
            with script.nested(fails=True):
                script.mark("a")

        self.call("t", Told.COMMITTED, nest)
        self.expect()
        self.rows("t.2", "a")
        self.expect("undone work")

    def test_a_balance_must_be_the_sum_of_its_credits(self) -> None:
        self.call("t", Told.COMMITTED, lambda script: script.credit("a", 1))
        self.rows("t.1", "a", account=1, amount=5)
        self.balances = {"a": {1: 5}}
        self.expect()
        self.balances = {"a": {1: 10}}
        self.expect("holds 10")

    def test_a_message_of_the_queue_must_be_taken_exactly_once(self) -> None:
        self.sender("t", Told.IN_DOUBT, QUEUE, "a")
        self.consumer("c1", "t.1", "")
        self.assertEqual(len(messages.all_arrived(self.facts())), 1)
        self.consumer("c2", "t.1", "ab")
        self.assertEqual(messages.all_arrived(self.facts()), [])
        self.expect()
        self.consumer("c3", "t.1", "ab")
        self.expect("done twice")

    def test_a_message_must_not_come_before_its_rows(self) -> None:
        self.sender("t", Told.COMMITTED, QUEUE, "a")
        self.consumer("c", "t.1", "ab")
        self.event("saw", token="t.1", resource="b", value="0")
        self.expect()
        self.event("saw", token="t.1", resource="a", value="0")
        self.expect("before its row")

    def test_an_outbox_may_repeat_a_message_and_must_not_invent_one(self) -> None:
        self.sender("t1", Told.COMMITTED, OUTBOX, "a")
        self.sender("t2", Told.IN_DOUBT, OUTBOX, "")
        for _ in range(2):
            self.event("delivered", token="t1.1", key="", message="m1")
        self.expect()
        self.event("delivered", token="t2.1", key="", message="m2")
        self.event("delivered", token="t1.1", key="", message="m3")
        self.expect("split", "came with the ids")

    def test_only_the_first_delivery_of_a_message_must_be_in_order(self) -> None:
        for name in "t1", "t2", "t3", "t4":
            self.sender(name, Told.COMMITTED, OUTBOX, "")
            self.rows(f"{name}.1", "a", account=1)
        for name in "t1", "t2", "t1", "t4", "t3":
            self.event("delivered", token=f"{name}.1", key="k", message=name)
        self.expect("t4.1 of key 'k' overtook t3.1")

    def test_a_call_with_no_reply_must_roll_its_transaction_back(self) -> None:
        self.transfer("t1", Told.ROLLED_BACK, "")
        self.transfer("t2", Told.COMMITTED, "ab")
        self.transfer("t3", Told.NOTHING, "ab")
        self.event("unanswered", id="t1")
        self.event("unanswered", id="an earlier attempt of t2")
        self.expect()
        self.event("unanswered", id="t2")
        self.event("unanswered", id="t3")
        self.expect("had no reply", "had no reply")

    def test_a_try_must_end_in_one_way(self) -> None:
        self.call("t", Told.COMMITTED, lambda script: script.call("steady"))
        self.event("tried", key="k", token="t.1")
        self.assertEqual(len(tcc.every_try_ended(self.facts())), 1)
        self.event("confirmed", key="k", token="t.1")
        self.assertEqual(tcc.every_try_ended(self.facts()), [])
        self.expect()
        self.event("cancelled", key="k", token="t.1")
        self.event("confirmed", key="other", token="t.1")
        self.expect("done twice", "both confirmed and cancelled", "with no try")
