"""All that a seed decides of a round. The timing is the machine's."""

from dataclasses import dataclass
from random import Random

from gauntlet.deployment.drawing import draw_layout
from gauntlet.deployment.layout import DatabaseLayout, Layout
from gauntlet.faults.schedule import Wave, draw_schedule
from gauntlet.servers.stock import Stock
from gauntlet.traffic.mix import Mix, draw_mix


def _describe(database: DatabaseLayout) -> str:
    extras = {"tls": database.has_tls, "pooler": database.has_pooler, "standby": database.has_standby}
    return "+".join([database.make, *(name for name, has in extras.items() if has)])


@dataclass(frozen=True)
class Scenario:
    seed: int
    round: int
    options: str  # Of tools/gauntlet, for the same servers.
    layout: Layout
    mix: Mix
    schedule: list[Wave]

    def __str__(self) -> str:
        journal = "local" if self.layout.journal_on is None else "shared"
        return (
            f"{self.layout.instances} x {journal} journal, {', '.join(map(_describe, self.layout.databases))}"
        )


def draw_scenario(seed: int, number: int, stock: Stock) -> Scenario:
    random = Random(f"{seed}/{number}")
    layout = draw_layout(random, stock)
    return Scenario(
        seed, number, stock.options, layout, draw_mix(random, layout), draw_schedule(random, layout)
    )
