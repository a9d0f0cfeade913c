"""The collector holds a connection from every bus."""

import contextlib
import resource
import subprocess

import feederflex
from feederflex.coordinator.deployment.config import read_config
from feederflex.protocol.uploader import JournalUploader
from tests.support.small_feeders import COMMAND, TIMEOUT_S, wait_until


def start_collector(file, soft, hard):
    return subprocess.Popen(
        [*COMMAND, "agent", file],
        stderr=subprocess.PIPE,
        text=True,
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_NOFILE, (soft, hard)),
    )


def test_the_collector_hears_more_buses_than_its_soft_limit_allows(tmp_path):
    own, *others = feederflex.deploy("synthetic:30", out=tmp_path)
    with start_collector(own, 24, 256) as collector, contextlib.ExitStack() as stack:
        stack.callback(collector.kill)
        uploaders = []
        for bus in map(read_config, others):
            uploaders.append(JournalUploader([b"news"], bus.token, bus.keys, bus.collector))
            stack.callback(uploaders[-1].close)
        wait_until(lambda: all(uploader.has_delivered for uploader in uploaders), 30)
        assert collector.poll() is None


def test_too_low_a_hard_limit_is_named(tmp_path):
    collector = start_collector(feederflex.deploy("synthetic:30", out=tmp_path)[0], 32, 32)
    try:
        assert "ulimit -Hn" in collector.communicate(timeout=TIMEOUT_S)[1]
    finally:
        collector.kill()
    assert collector.returncode == 2
