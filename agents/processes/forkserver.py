"""Imports everything once, then forks a host for each pipe that the launcher hands it.

It leads its own process group. When the launcher's end closes, for whatever reason, it kills that
group, so no host outlives the launcher, not even a stopped one.

Run as `python -m feederflex.agents.processes.forkserver FD [MODULE...]`.
"""

import contextlib
import gc
import importlib
import os
import select
import signal
import socket
import sys
import traceback
from typing import NoReturn

_WATCH_S = 0.5
# Agents make no cycles as they iterate, so in a large host collecting garbage only costs time.
_OBJECTS_PER_COLLECTION = 50_000


def main(control: socket.socket, preload: list[str]) -> NoReturn:
    """Fork a host for each request on `control`, until the launcher has gone."""
    # Either sign alone can fail: the launcher may have died already, or a fork may hold its end.
    launcher, hung_up = os.getppid(), select.poll()
    hung_up.register(control, select.POLLHUP)

    def watch(*_: object) -> None:  # while importing and compiling, nobody reads `control`
        if os.getppid() != launcher or hung_up.poll(0):
            _end_all()

    signal.signal(signal.SIGALRM, watch)
    signal.setitimer(signal.ITIMER_REAL, _WATCH_S, _WATCH_S)
    gc.disable()
    from feederflex.agents.compiled.machine_code import load_kernels
    from feederflex.agents.processes.host_process import HostProcess
    from feederflex.protocol.pipe import Pipe

    for module in preload:
        importlib.import_module(module)
    load_kernels()
    gc.freeze()  # so that garbage collection does not touch, and so copy, every shared page
    gc.set_threshold(_OBJECTS_PER_COLLECTION)
    gc.enable()
    signal.signal(signal.SIGCHLD, signal.SIG_IGN)  # the kernel reaps the hosts

    while descriptors := _next_request(control):
        pipe_end, log = descriptors
        if os.fork() == 0:
            try:
                control.close()
                signal.signal(signal.SIGCHLD, signal.SIG_DFL)
                for stream in (sys.stdout, sys.stderr):
                    os.dup2(log, stream.fileno())
                with contextlib.suppress(EOFError, ConnectionError):  # the launcher has gone
                    HostProcess(Pipe(socket.socket(fileno=pipe_end))).serve()
            except BaseException:
                traceback.print_exc()
            finally:
                os._exit(0)
        for descriptor in descriptors:
            os.close(descriptor)
    _end_all()


def _next_request(control: socket.socket) -> list[int]:
    """Return the next host's pipe and log, or nothing at the end. "?" asks for a receipt."""
    try:
        request, descriptors, *_ = socket.recv_fds(control, 1, 2)
        if request == b"?":
            control.sendall(b".")
    except ConnectionError:
        return []
    return descriptors


def _end_all() -> NoReturn:
    os.killpg(0, signal.SIGKILL)
    raise SystemExit


if __name__ == "__main__":
    main(socket.socket(fileno=int(sys.argv[1])), sys.argv[2:])
