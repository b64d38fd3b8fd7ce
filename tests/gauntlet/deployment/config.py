"""Writes an instance's troth.toml."""

import json
from collections.abc import Mapping

from gauntlet.deployment.layout import OUTBOX, QUEUE, Layout

Table = dict[str, str | int]


def _duration(seconds: float) -> str:
    return f"{round(seconds * 1000)}ms"


def _lines(table: Table) -> str:
    return "".join(f"{key} = {json.dumps(value)}\n" for key, value in table.items())


def config_text(layout: Layout, urls: Mapping[str, str]) -> str:
    tables: dict[str, Table] = {"journal": {"path": "journal"}}
    if layout.journal_on is not None:
        tables["journal"] = {"resource": layout.journal_on, "lease": _duration(layout.lease)}
    for database in layout.databases:
        tables[f"resources.{database.name}"] = {
            "type": database.make,
            "url": urls[database.name],
            "pool": database.pool,
            "pool_wait": "1s",
            "reply_timeout": _duration(layout.reply_timeout),
            "statement_cache": database.statement_cache,
            "max_lifetime": _duration(database.max_lifetime),
        }
    # No message is set aside for having failed too often, so each one must arrive.
    if layout.has_queue:
        tables[f"resources.{QUEUE}"] = {
            "type": "queue",
            "path": "queue",
            "max_deliveries": 1_000_000,
            "count_crashes": layout.counts_crashes,
        }
    if layout.outbox_on is not None:
        tables[f"resources.{OUTBOX}"] = {
            "type": "outbox",
            "resource": layout.outbox_on,
            "poll_interval": "200ms",
            "max_attempts": 1_000_000,
            **({"queue": QUEUE} if layout.relays_to_queue else {}),
        }
    top: Table = {"name": "shop", "recovery_interval": "300ms", "deadlock_timeout": "300ms"}
    return _lines(top) + "".join(f"\n[{name}]\n{_lines(table)}" for name, table in tables.items())
