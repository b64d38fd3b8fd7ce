"""All that a seed decides of a round. The timing is the machine's."""

from dataclasses import dataclass
from random import Random

from gauntlet.deployment.drawing import draw_layout
from gauntlet.deployment.layout import TOP, DatabaseLayout, Layout, ServiceLayout
from gauntlet.faults.schedule import Wave, draw_schedule
from gauntlet.servers.stock import Stock
from gauntlet.traffic.mix import Mix, draw_mix


def _describe(database: DatabaseLayout) -> str:
    extras = {"tls": database.has_tls, "pooler": database.has_pooler, "standby": database.has_standby}
    return "+".join([database.make, *(name for name, has in extras.items() if has)])


def _describe_application(layout: Layout, name: str, count: int) -> str:
    journal = "local" if layout.journal_of(name) is None else "shared"
    resources = [*map(_describe, layout.owned_by(name)), *(each.name for each in layout.called_by(name))]
    return f"{count} x {journal} journal, {', '.join(resources)}"


def _describe_service(layout: Layout, service: ServiceLayout) -> str:
    tls = "+tls" if service.has_tls else ""
    return f" [{service.name}{tls}: {_describe_application(layout, service.name, service.replicas)}]"


@dataclass(frozen=True)
class Scenario:
    seed: int
    round: int
    options: str  # Of tools/gauntlet, for the same servers.
    layout: Layout
    mix: Mix
    schedule: list[Wave]

    def __str__(self) -> str:
        services = "".join(_describe_service(self.layout, each) for each in self.layout.services)
        return _describe_application(self.layout, TOP, self.layout.instances) + services


def draw_scenario(seed: int, number: int, stock: Stock) -> Scenario:
    random = Random(f"{seed}/{number}")
    layout = draw_layout(random, stock)
    return Scenario(
        seed, number, stock.options, layout, draw_mix(random, layout), draw_schedule(random, layout)
    )
