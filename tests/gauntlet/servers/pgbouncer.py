"""PgBouncer in transaction mode."""

import signal
import socket
import threading
from collections.abc import Mapping
from pathlib import Path

from gauntlet import processes
from gauntlet.rig import Address, Rig
from gauntlet.waiting import wait_until


class PgBouncer:
    def __init__(self, rig: Rig, folder: Path, settings: Mapping[str, object]) -> None:
        self.address = rig.free_address()
        self._file = folder / "pgbouncer.ini"
        users = folder / "users.txt"
        users.write_text('"app" ""\n')
        processes.give_to_servers(users)
        self._settings = {
            "listen_addr": self.address.host,
            "listen_port": self.address.port,
            "unix_socket_dir": "",
            "auth_type": "trust",
            "auth_file": users,
            "pool_mode": "transaction",
            "max_client_conn": 500,
            "default_pool_size": 80,
            "server_login_retry": 0.2,
            **settings,
        }
        self._process: processes.Process | None = None
        self._turn = threading.Lock()
        self._is_wanted = False

    def point_at(self, server: Address) -> None:
        """Clients stay connected, so the server behind their connections changes."""
        lines = ["[databases]", f"postgres = host={server.host} port={server.port}", "[pgbouncer]"]
        lines += [f"{name} = {value}" for name, value in self._settings.items()]
        self._file.write_text("\n".join(lines) + "\n")
        processes.give_to_servers(self._file)
        if self._process is not None:
            self._process.send_signal(signal.SIGHUP)

    def start(self) -> None:
        with self._turn:
            self._is_wanted = True
            self._launch()
        wait_until("PgBouncer listens", self._listens)

    def kill(self) -> None:
        with self._turn:
            self._is_wanted = False
            if self._process is not None:
                processes.kill(self._process)

    def _launch(self) -> None:
        command = [processes.find_program("pgbouncer"), self._file]
        self._process = processes.start(command, self._file.with_suffix(".log"), as_server=True)
        threading.Thread(target=self._supervise, args=(self._process,), daemon=True).start()

    def _supervise(self, process: processes.Process) -> None:
        """Release 1.18 can fail a check of its own as it passes a cancel on. That is one more fault."""
        process.wait()
        with self._turn:
            if not self._is_wanted or process is not self._process:
                return
            last_lines = self._file.with_suffix(".log").read_text(errors="replace").splitlines()[-1:]
            if any("FATAL @src/" in line and " state: " in line for line in last_lines):
                self._launch()

    def _listens(self) -> bool:
        with socket.socket() as probe:
            return probe.connect_ex(self.address) == 0
