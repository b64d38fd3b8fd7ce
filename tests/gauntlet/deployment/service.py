"""The addresses of a service, and the relays that lead to them."""

from collections.abc import Callable
from dataclasses import dataclass

from gauntlet.deployment.layout import ServiceLayout
from gauntlet.history import History
from gauntlet.rig import Address, Rig
from gauntlet.servers.balancer import Balancer
from gauntlet.servers.relay import Relay


@dataclass(frozen=True)
class Doors:
    """Where one replica listens."""

    calls: Address
    wire: Address
    from_peers: Relay  # It leads to `wire`.


class Service:
    def __init__(self, rig: Rig, layout: ServiceLayout, history: History) -> None:
        def report(what: str) -> Callable[[str], None]:
            return lambda text: history.note("harm", f"{what} of {layout.name}: {text}")

        self.name, self.layout = layout.name, layout
        wires = [rig.free_address() for _ in range(layout.replicas)]
        self.doors = [Doors(rig.free_address(), wire, Relay(wire, report("a replica"))) for wire in wires]
        # The application's own requests, and those of the callers' managers.
        self.calls = Balancer([each.calls for each in self.doors], report("the calls"))
        self.wire = Balancer(wires, report("the wire"))
        self.relays = [self.calls, self.wire, *(each.from_peers for each in self.doors)]

    def url(self) -> str:
        """For a caller's config."""
        return f"{'https' if self.layout.has_tls else 'http'}://{self.wire.address}"

    def close(self) -> None:
        for relay in self.relays:
            relay.close()
