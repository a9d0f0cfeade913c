"""A deployment on loopback, whose agents the tests start and stop as a user would."""

import re
import subprocess

import feederflex
from feederflex.agents.processes.journal import read_journal
from feederflex.coordinator.deployment.config import folder_name, read_config
from feederflex.protocol import plain
from tests.support.runs import on_tree
from tests.support.small_feeders import COMMAND, TIMEOUT_S, wait_until

COLLECTOR = None
CHAIN = on_tree({"1": "0", "2": "1"})


def entries_of(folder, kind):
    """What a bus's agent has written in its journal so far."""
    token = read_config(folder / "agent.toml").token
    entries = map(plain.unpack, read_journal(folder / "state" / "journal", token)[0])
    return [entry for entry in entries if isinstance(entry, kind)]


class Bench:
    def __init__(self, path, scenario=CHAIN, linger_s=30, **options):
        self.path, self.processes, self._all = path, {}, []
        for file in feederflex.deploy(scenario, out=path, **{"algorithm": "admm"} | options):
            file.write_text(re.sub("linger_s = .*", f"linger_s = {linger_s}", file.read_text()))

    def __enter__(self):
        return self

    def __exit__(self, *_):
        for process in self._all:
            process.kill()
            process.wait()

    def folder(self, bus):
        return self.path / folder_name(bus)

    def config(self, bus):
        return read_config(self.folder(bus) / "agent.toml")

    def hide(self, bus):
        """As on another machine: it can no longer read the others' folders, nor they its."""
        home = self.path / f"machine-of-{folder_name(bus)}"
        home.mkdir()
        self.folder(bus).rename(home / folder_name(bus))
        return home / folder_name(bus)

    def start(self, *buses, folder=None):
        for bus in buses:
            with self._log(bus).open("w") as log:
                command = [*COMMAND, "agent", (folder or self.folder(bus)) / "agent.toml"]
                self.processes[bus] = subprocess.Popen(command, stdout=log, stderr=log)
            self._all.append(self.processes[bus])

    def kill(self, bus):
        self.processes[bus].kill()
        self.processes[bus].wait()

    def output(self, bus):
        return self._log(bus).read_text()

    def wait_for(self, bus, text):
        wait_until(lambda: text in self.output(bus) or self.processes[bus].poll() is not None)
        assert text in self.output(bus)

    def wait_for_entry(self, bus, kind):
        return wait_until(lambda: entries_of(self.folder(bus), kind))

    def exit_codes(self, *buses):
        codes = [self.processes[bus].wait(TIMEOUT_S) for bus in buses]
        for bus in buses:
            assert "Traceback" not in self.output(bus), self.output(bus)
        return codes

    def result(self, folder=None):
        self.exit_codes(COLLECTOR)
        return feederflex.read_run((folder or self.folder(COLLECTOR)) / "run")

    def _log(self, bus):
        return self.path / f"{folder_name(bus)}.log"
