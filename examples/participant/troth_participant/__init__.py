"""Lets a service on PostgreSQL take part in the transactions of a Troth caller. See docs/wire.md.

    participant = Participant(Store(url, "ledger"), Secret(secret))
    manager_port(("127.0.0.1", 7401), participant).start()

    receipt = participant.join(token, lambda cursor: cursor.execute("UPDATE ...", values))

Its limits:

- It runs as one instance. One that starts under the same name and database shuts the earlier one out.
- Each part opens a connection of its own, straight to the server: no pooler may be between them.
- It keeps no endings. If an operator ends a prepared transaction by hand, the caller is not told.
- It does not notice votes that are lost to a restore, or to a failover to a standby that was behind.
- It lists only the runs that a caller names. One that has lost its journal is not told of its old votes.
- It has no TLS. Messages are signed and not hidden, and a token does not cover its request's body.
"""

from .actions import manager_port
from .participant import Participant, Receipt
from .postgres import Store
from .wire import Failure, Secret

__all__ = ["Failure", "Participant", "Receipt", "Secret", "Store", "manager_port"]
