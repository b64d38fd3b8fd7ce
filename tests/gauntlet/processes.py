"""Starts and signals processes. None of them outlives the gauntlet, however that ends."""

import os
import shutil
import signal
import subprocess
from collections.abc import Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path
from typing import IO

from gauntlet.waiting import SERVER_PATIENCE, RigError, wait_until

Command = Sequence[str | Path]
Process = subprocess.Popen[bytes]
Stream = int | IO[bytes]

IS_ROOT = os.geteuid() == 0

# The signal at a parent's death comes when the thread that forked ends. So one lasting thread forks.
_forker = ThreadPoolExecutor(max_workers=1)


def find_program(name: str) -> Path:
    found = shutil.which(name) or shutil.which(name, path="/usr/sbin")
    if found is None:
        raise RigError(f"{name} is not installed")
    return Path(found)


def give_to_servers(path: Path) -> None:
    """Servers refuse to run as root, so under root they run as nobody."""
    if IS_ROOT:
        for each in (path, *path.rglob("*")):
            shutil.chown(each, "nobody")


def sanitizer_options() -> dict[str, str]:
    """By default a sanitizer exits with 1, which from `troth` means only that something is unfinished."""
    ours = {
        # AddressSanitizer would refuse to come after the preloaded disk.
        "ASAN_OPTIONS": "abort_on_error=1:handle_abort=1:verify_asan_link_order=0",
        "LSAN_OPTIONS": f"suppressions='{Path(__file__).with_name('leaks.supp')}'",
        "UBSAN_OPTIONS": "abort_on_error=1:print_stacktrace=1",
    }
    return {name: f"{options}:{os.environ.get(name, '')}" for name, options in ours.items()}


def start(
    command: Command,
    log: Path,
    *,
    as_server: bool = False,
    environment: Mapping[str, str] | None = None,
    stdin: Stream = subprocess.DEVNULL,
    stdout: Stream | None = None,
) -> Process:
    """Appends the process's errors to the log, and its output too unless that goes elsewhere."""
    identity = ["--reuid=nobody", "--regid=nogroup", "--clear-groups"] if as_server and IS_ROOT else []
    with log.open("ab") as file:

        def fork() -> Process:
            return subprocess.Popen(
                ["setpriv", *identity, "--pdeathsig=KILL", *command],
                stdin=stdin,
                stdout=file if stdout is None else stdout,
                stderr=file,
                cwd="/",
                env={**os.environ, **(environment or {})},
                start_new_session=True,
            )

        return _forker.submit(fork).result()


def run(command: Command, log: Path, *, as_server: bool = True, stdin: Stream = subprocess.DEVNULL) -> None:
    if start(command, log, as_server=as_server, stdin=stdin).wait(SERVER_PATIENCE) != 0:
        raise RigError(f"{command[0]} failed:\n{log.read_text(errors='replace')[-1000:]}")


def _status_of(pid: int) -> list[str]:
    """The state, the parent's id, and so on. Empty if the process is gone."""
    try:
        return Path(f"/proc/{pid}/stat").read_text(errors="replace").rpartition(")")[2].split()
    except OSError:
        return []


def _has_ended(pid: int) -> bool:
    return _status_of(pid)[:1] in ([], ["Z"])


def children_of(process: Process) -> list[int]:
    pids = (int(name) for name in os.listdir("/proc") if name.isdigit())
    return [pid for pid in pids if _status_of(pid)[1:2] == [str(process.pid)]]


def signal_all(pids: list[int], number: signal.Signals) -> None:
    for pid in pids:
        with suppress(ProcessLookupError):
            os.kill(pid, number)


def freeze(process: Process) -> list[int]:
    """Stops the process and its children, and gives the children. A stopped parent keeps their ids taken."""
    process.send_signal(signal.SIGSTOP)
    wait_until("a process has stopped", lambda: _status_of(process.pid)[:1] in ([], ["Z"], ["T"]))
    children = children_of(process)
    signal_all(children, signal.SIGSTOP)
    return children


def thaw(process: Process) -> None:
    signal_all(children_of(process), signal.SIGCONT)
    process.send_signal(signal.SIGCONT)


def kill(process: Process) -> None:
    """Kills the process and its children at one moment, and waits until they are gone."""
    if process.poll() is not None:
        return
    children = freeze(process)
    signal_all(children, signal.SIGKILL)
    process.kill()
    process.wait()
    wait_until("killed processes are gone", lambda: all(map(_has_ended, children)))
