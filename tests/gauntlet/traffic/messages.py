"""Transactions that send or receive messages."""

from gauntlet.deployment.layout import ACCOUNTS, OUTBOX, QUEUE
from gauntlet.traffic.script import TOPICS, Script


def queue_send(script: Script) -> None:
    for database in script.some_databases(least=0):
        script.mark(database)
    script.send(QUEUE)


def queue_receive(script: Script) -> None:
    """Its mark tells whether it took the message for good, even if its caller is killed."""
    topic = TOPICS[script.random.choice([QUEUE, OUTBOX]) if script.layout.relays_to_queue else QUEUE]
    script.receive(topic, 1, looks=True)
    script.mark(script.some_databases()[0])


def outbox_send(script: Script) -> None:
    for database in script.some_databases(least=0):
        script.mark(database)
    script.send(OUTBOX)


def outbox_in_order(script: Script) -> None:
    """Senders of one key first lock the same row. By docs/outbox.md, that orders their messages."""
    assert script.layout.outbox_on is not None
    account = script.random.randint(1, ACCOUNTS)
    script.credit(script.layout.outbox_on, account)
    for database in script.some_databases(least=0):
        if database != script.layout.outbox_on:
            script.mark(database)
    script.send(OUTBOX, key=f"account {account}")
