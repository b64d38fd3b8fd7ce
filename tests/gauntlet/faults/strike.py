"""What a fault is given."""

import time
from dataclasses import dataclass
from random import Random

from gauntlet.deployment.deployment import Deployment
from gauntlet.deployment.instance import Instance
from gauntlet.deployment.service import Service
from gauntlet.servers.database import Database

# Past the 10 s that recovery and the shared journal wait for a reply, which no setting shortens.
LONG_OUTAGE = 10.5


@dataclass(frozen=True)
class Strike:
    deployment: Deployment
    random: Random
    aims_at_services: bool = False

    def database(self) -> Database:
        return self.random.choice(list(self.deployment.databases.values()))

    def instance(self) -> Instance:
        deployment = self.deployment
        return self.random.choice(deployment.replicas if self.aims_at_services else deployment.instances)

    def service(self) -> Service:
        return self.random.choice(self.deployment.services)

    def length(self) -> float:
        """In seconds: under a timeout, just past one, or past several."""
        if self.random.random() < 0.02:
            return LONG_OUTAGE + self.random.random()
        layout = self.deployment.layout
        timeout = self.random.choice([0, layout.reply_timeout, layout.reply_timeout, layout.lease])
        return timeout * self.random.choice([1, 1, 2, 3]) + self.random.random()

    def announce(self, text: str) -> None:
        """A fault counts once it is announced."""
        self.deployment.history.note("fault", text)

    def hold(self, text: str) -> None:
        """Announces a fault that has just begun, and lets it last."""
        seconds = self.length()
        self.announce(f"{text} for {seconds:.2f} s")
        time.sleep(seconds)
