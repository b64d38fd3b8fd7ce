"""What all rounds share: the programs, a scratch folder, addresses, a certificate and server templates."""

import itertools
import os
import shutil
import socket
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

from gauntlet import processes
from gauntlet.servers.stock import Stock


class Address(NamedTuple):
    host: str
    port: int

    def __str__(self) -> str:
        return f"{self.host}:{self.port}"


class Rig:
    def __init__(self, programs: Path, troth: Path, stock: Stock) -> None:
        self.stock = stock
        self.subject = programs / "gauntlet_subject"
        self.troth = troth
        # Under root, TMPDIR may be closed to the servers' user.
        self.folder = Path(
            tempfile.mkdtemp(prefix="troth-gauntlet.", dir="/tmp" if processes.IS_ROOT else None)
        )
        self.slow_disk = Path(shutil.copy(programs / "libgauntlet_disk.so", self.folder))
        self.key, self.certificate = self.folder / "key.pem", self.folder / "certificate.pem"
        self._make_certificate()
        processes.give_to_servers(self.folder)
        # A loopback address of this process's own, so that nobody takes a port while its server is down.
        pid = os.getpid()
        self._host = f"127.{1 + (pid >> 14) % 254}.{(pid >> 7) % 128}.{1 + pid % 128}"
        self._ports = itertools.cycle(range(10000, 30000))

    def close(self) -> None:
        shutil.rmtree(self.folder, ignore_errors=True)

    def free_address(self) -> Address:
        while True:
            address = Address(self._host, next(self._ports))
            with socket.socket() as probe:
                try:
                    probe.bind(address)
                except OSError:
                    continue
            return address

    def copy_template(self, name: str, make: Callable[[Path], None], to: Path) -> None:
        """Copies a server's data folder, which `make` creates the first time."""
        template = self.folder / f"template-{name}"
        if not template.exists():
            make(template)
        shutil.copytree(template, to)
        processes.give_to_servers(to)

    def _make_certificate(self) -> None:
        """It names the address of the relays, which is all that Troth ever dials."""
        request = ["openssl", "req", "-x509", "-newkey", "rsa:2048", "-nodes", "-days", "30"]
        names = ["-subj", "/CN=127.0.0.1", "-addext", "subjectAltName=IP:127.0.0.1"]
        files = ["-keyout", str(self.key), "-out", str(self.certificate)]
        processes.run([*request, *names, *files], self.folder / "openssl.log", as_server=False)
        self.key.chmod(0o600)
