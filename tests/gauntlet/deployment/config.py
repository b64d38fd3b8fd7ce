"""Writes the troth.toml of an instance, or of a replica of a service."""

import json
from collections.abc import Mapping

from gauntlet.deployment.layout import OUTBOX, QUEUE, TOP, Layout
from gauntlet.deployment.service import Doors
from gauntlet.rig import Rig

Table = dict[str, str | int]

SECRET = "the secret of the gauntlet"


def _duration(seconds: float) -> str:
    return f"{round(seconds * 1000)}ms"


def _lines(table: Table) -> str:
    return "".join(f"{key} = {json.dumps(value)}\n" for key, value in table.items())


def _called_services(rig: Rig, layout: Layout, application: str, urls: Mapping[str, str]) -> dict[str, Table]:
    return {
        f"resources.{service.name}": {
            "type": "service",
            "url": urls[service.name],
            "secret": SECRET,
            "timeout": "2s",
            "reply_timeout": _duration(layout.reply_timeout),
            **({"ca_file": str(rig.certificate)} if service.has_tls else {}),
        }
        for service in layout.called_by(application)
    }


def serve_text(rig: Rig, doors: Doors, *, has_tls: bool) -> str:
    """What a replica's config has beyond that of its application."""
    table: Table = {"listen": str(doors.wire), "advertise": str(doors.from_peers.address), "secret": SECRET}
    if has_tls:
        table |= {"certificate_file": str(rig.certificate), "key_file": str(rig.key)}
    return f"\n[serve]\n{_lines(table)}"


def config_text(rig: Rig, layout: Layout, application: str, urls: Mapping[str, str]) -> str:
    tables: dict[str, Table] = {"journal": {"path": "journal"}}
    if (journal_on := layout.journal_of(application)) is not None:
        tables["journal"] = {"resource": journal_on, "lease": _duration(layout.lease)}
    for database in layout.owned_by(application):
        tables[f"resources.{database.name}"] = {
            "type": database.make,
            "url": urls[database.name],
            "pool": database.pool,
            "pool_wait": "1s",
            "reply_timeout": _duration(layout.reply_timeout),
            "statement_cache": database.statement_cache,
            "max_lifetime": _duration(database.max_lifetime),
        }
    tables |= _called_services(rig, layout, application, urls)
    # No message is set aside for having failed too often, so each one must arrive.
    if layout.has_queue and application == TOP:
        tables[f"resources.{QUEUE}"] = {
            "type": "queue",
            "path": "queue",
            "max_deliveries": 1_000_000,
            "count_crashes": layout.counts_crashes,
        }
    if layout.outbox_on is not None and layout.owner_of(OUTBOX) == application:
        tables[f"resources.{OUTBOX}"] = {
            "type": "outbox",
            "resource": layout.outbox_on,
            "poll_interval": "200ms",
            "max_attempts": 1_000_000,
            **({"queue": QUEUE} if layout.relays_to_queue else {}),
        }
    top: Table = {"name": application, "recovery_interval": "300ms", "deadlock_timeout": "300ms"}
    return _lines(top) + "".join(f"\n[{name}]\n{_lines(table)}" for name, table in tables.items())
