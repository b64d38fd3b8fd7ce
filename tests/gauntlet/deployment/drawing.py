"""Draws a round's layout."""

from random import Random

from gauntlet.deployment.drawing_services import draw_journal, draw_services
from gauntlet.deployment.layout import DatabaseLayout, Layout, Make
from gauntlet.deployment.settings import draw_settings
from gauntlet.servers.stock import Stock

MAKES = [
    [Make.POSTGRES, Make.POSTGRES],
    [Make.POSTGRES, Make.POSTGRES],
    [Make.POSTGRES, Make.MARIADB],
    [Make.POSTGRES, Make.POSTGRES, Make.MARIADB],
]
MAKES_WITH_MYSQL = [[Make.POSTGRES, Make.MYSQL], [Make.POSTGRES, Make.POSTGRES, Make.MYSQL]]


def _draw_database(random: Random, name: str, make: Make, stock: Stock) -> DatabaseLayout:
    has_pooler = make is Make.POSTGRES and random.random() < 0.25
    has_standby = make is Make.POSTGRES and random.random() < 0.5
    return DatabaseLayout(
        name,
        make,
        has_tls=random.random() < 0.25,
        has_pooler=has_pooler,
        has_standby=has_standby,
        lists_both_hosts=has_standby and not has_pooler and random.random() < 0.5,
        pool=random.choice([3, 8, 16]),
        statement_cache=random.choice([0, 4, 256, 256]),
        max_lifetime=random.choice([0.5, 1800.0]),
        settings=draw_settings(random, make, stock.postgres_version, has_pooler=has_pooler),
    )


def draw_layout(random: Random, stock: Stock) -> Layout:
    makes = random.choice(MAKES if stock.mysql is None else MAKES_WITH_MYSQL)
    databases = tuple(
        _draw_database(random, name, make, stock) for name, make in zip("abc", makes, strict=False)
    )
    services = draw_services(random, databases) if random.random() < 0.5 and stock.has_services else ()
    owned = [each for each in databases if not any(each.name in service.databases for service in services)]
    has_queue = random.random() < 0.7
    outbox_on = random.choice(databases).name if random.random() < 0.6 else None
    return Layout(
        databases,
        services,
        journal_on=draw_journal(random, owned, 0.5),
        instances=random.choice([1, 1, 2, 3]),
        clients=random.choice([2, 4, 8, 8]),
        loop_threads=random.choice([1, 2]),
        has_queue=has_queue,
        outbox_on=outbox_on,
        relays_to_queue=has_queue and outbox_on in [each.name for each in owned] and random.random() < 0.5,
        reply_timeout=random.choice([0.3, 0.5, 1.0]),
        counts_crashes=random.random() < 0.3,
        lease=random.choice([1.0, 2.0]),
    )
