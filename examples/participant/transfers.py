"""A service that stores the body of each POST /transfer as an id, in its caller's transaction.

It reads the secret from TROTH_SECRET, and the database's url from DATABASE_URL.
"""

import argparse
import logging
import os
import sys
from functools import partial

import psycopg2
from troth_participant import Failure, Participant, Secret, Store, manager_port
from troth_participant.server import Request, Response, Server


def transfer(participant: Participant, request: Request) -> Response:
    if request.path != "/transfer":
        return Response(404)
    receipt = participant.join(
        request.header("Troth-Transaction"),
        lambda cursor: cursor.execute("INSERT INTO transfers (id) VALUES (%s)", [request.body.decode()]),
    )
    if receipt.failure:
        logging.warning("failed: %r", str(receipt.failure))
    return Response(409 if receipt.failure else 200, {"Troth-Receipt": receipt.text})


def address(text: str) -> tuple[str, int]:
    host, port = text.rsplit(":", 1)
    return host.strip("[]"), int(port)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--serve", required=True, type=address, metavar="HOST:PORT", help="for /transfer")
    parser.add_argument("--listen", required=True, type=address, metavar="HOST:PORT", help="for the manager")
    arguments = parser.parse_args()
    for variable in ("TROTH_SECRET", "DATABASE_URL"):
        if not os.environ.get(variable):
            parser.error(f"set {variable}")
    try:
        secret = Secret(os.environb[b"TROTH_SECRET"])
        store = Store(os.environ["DATABASE_URL"], "transfers")
        store.ask("CREATE TABLE IF NOT EXISTS transfers (id varchar(80) PRIMARY KEY)")
        participant = Participant(store, secret)
        manager_port(arguments.listen, participant).start()
        server = Server(arguments.serve, partial(transfer, participant))
    except (Failure, OSError, ValueError, psycopg2.Error) as error:
        sys.exit(f"transfers: {error}")
    server.serve_forever()


if __name__ == "__main__":
    main()
