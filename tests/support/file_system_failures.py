"""Runs a real command again and again, with a mishap at another step on the file system each time.

`kill` is SIGKILL just before the step. From that step on, `refuse` fails all but overwriting in
place, and `full` cuts every file short. Each try is a fork, so that imports are paid once.
"""

import errno
import json
import os
import resource
import shutil
import signal
import subprocess
import sys
import traceback
from pathlib import Path

from feederflex.coordinator import cli
from feederflex.coordinator.runtimes.spawner import child_environment

MISHAPS = ("kill", "refuse", "full")
_CHANGES = ("os.mkdir", "os.rename", "os.remove", "os.rmdir", "os.truncate")


def tries(before, arguments, stride, prelude=""):
    """Each try's copy of `before`, mishap, exit code and output. The first two have no mishap."""
    order = json.dumps([str(before), arguments, stride, prelude])
    done = subprocess.run(
        [sys.executable, "-m", __name__, order],
        env=child_environment() | {"PYTHONDONTWRITEBYTECODE": "1"},
        capture_output=True,
        text=True,
        timeout=900,
    )
    assert done.returncode == 0, done.stderr
    rows = json.loads((before.parent / "tries.json").read_text())
    return [(Path(folder), *rest) for folder, *rest in rows]


def _command(arguments):
    sys.argv = ["feederflex", *arguments]
    try:
        cli.main()
    except SystemExit as ending:
        return ending.code or 0
    except BaseException:
        traceback.print_exc()
        return 1


def _arm(mishap, at, steps):
    def hook(event, arguments):
        writes = event == "open" and arguments[2] & (os.O_WRONLY | os.O_RDWR)
        if not (writes or event in _CHANGES) or isinstance(arguments[0], int):
            return
        if not os.path.abspath(os.fsdecode(arguments[0])).startswith(here):  # noqa: PTH100
            return
        steps.append(event)
        if len(steps) > at and mishap == "kill":
            os.kill(os.getpid(), signal.SIGKILL)
        if len(steps) > at and mishap == "refuse" and not (writes and arguments[1] == "r+"):
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC), arguments[0])
        if len(steps) > at and mishap == "full":
            resource.setrlimit(resource.RLIMIT_FSIZE, (40, 40))

    here = str(Path.cwd())
    sys.addaudithook(hook)


def _try(before, arguments, mishap, at):
    folder = shutil.copytree(before, before.with_name(f"{mishap}-{at}"))
    reading, writing = os.pipe()
    if not (child := os.fork()):
        os.chdir(folder)
        os.dup2(writing, 1)
        os.dup2(writing, 2)
        _arm(mishap, at, steps := [])
        code = _command(arguments)
        print("\n", len(steps), flush=True)
        os._exit(code)
    os.close(writing)
    with os.fdopen(reading) as pipe:
        output = pipe.read()
    return str(folder), mishap, os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]), output


def _main(before, arguments, stride, prelude):
    exec(prelude, {})
    os.chdir(first := shutil.copytree(before, before.with_name("first")))
    rows = [(str(first), "none", _command(arguments), ""), _try(before, arguments, "none", 0)]
    steps = int(rows[1][-1].split()[-1])
    for number, mishap in enumerate(MISHAPS):
        # From the end, where the swap is.
        for at in range(steps - 1 - number * stride // len(MISHAPS), -1, -stride):
            rows.append(_try(before, arguments, mishap, at))
    (before.parent / "tries.json").write_text(json.dumps(rows))


if __name__ == "__main__":
    _before, *_rest = json.loads(sys.argv[1])
    _main(Path(_before), *_rest)
