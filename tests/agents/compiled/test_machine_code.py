"""The compiled kernels' cache saves time, and can never change an answer."""

import os
import shutil
import subprocess
import sys
from importlib.metadata import version
from pathlib import Path

import numpy as np
import pytest

from feederflex.agents.compiled import compiler, machine_code
from tests.support.feeder_with_every_device import command

PROJECT = """
import sys
import numpy as np
from feederflex.agents.compiled.machine_code import is_compiled, kernel
was_cached = is_compiled()
point, limits = np.array([3.0, -1.0, 4.0, 0.0]), np.array([0.0, -1.0, 1.0, 1.0])
kernel("project_inverter")(point, limits, 1, 1, 1.0)
assert np.allclose(point, [0.6, 0, 0.8, 0]), point
print("numba" if "numba" in sys.modules else "cached" if was_cached else "compiled")
"""

ALLOCATING = """
import numpy as np
from feederflex.agents.projection import kernels
def project_inverter(
    point: kernels.Output, limits: kernels.Input, count: int, slots: int, s: float
) -> None:
    for index, value in enumerate(np.array([0.6, 0, 0.8, 0]).repeat(count)):
        point[index] = value
kernels.project_inverter = project_inverter
"""


MEDDLING = {
    "NUMBA_DISABLE_JIT": "1",
    "NUMBA_BOUNDSCHECK": "1",
    "NUMBA_OPT": "0",
    "NUMBA_CPU_NAME": "no-such-processor",
    "NUMBA_NUM_THREADS": "0",
}


def project(script=PROJECT, **environment):
    arguments = [sys.executable, "-c", script]
    return subprocess.check_output(arguments, env=os.environ | environment, timeout=120).strip()


def test_once_compiled_the_kernels_load_without_numba(caplog):
    machine_code.load_kernels()
    machine_code.warn_if_uncached()
    assert caplog.text == ""
    assert project() == b"cached"


@pytest.mark.parametrize(
    "arguments",
    [
        (np.zeros(4, np.float32), np.ones(4), 1, 1, 1.0),
        (np.zeros(4, ">f8"), np.ones(4), 1, 1, 1.0),
        (np.zeros(8)[::2], np.ones(4), 1, 1, 1.0),
        (np.frombuffer(bytes(32)), np.ones(4), 1, 1, 1.0),
        (np.zeros(4), None, 1, 1, 1.0),
        (np.zeros(4), np.ones(4), 1.0, 1, 1.0),
        (np.zeros(4), np.ones(4), 1, 1, "1"),
        (np.zeros(4), np.ones(4), 1, 1),
    ],
)
def test_a_kernel_refuses_arguments_of_the_wrong_kind(arguments):
    with pytest.raises((TypeError, ValueError)):
        machine_code.kernel("project_inverter")(*arguments)


def test_a_kernel_takes_a_read_only_input_and_keeps_no_reference():
    point, limits = np.full(4, 3.0), np.frombuffer(np.array([0.0, -1, 0, 1]).tobytes())
    before = sys.getrefcount(point)
    assert machine_code.kernel("project_inverter")(point, limits, np.int64(1), True, 1) is None
    assert sys.getrefcount(point) == before
    assert point.tolist() == [0, 0, 1, 1]


@pytest.fixture
def cache(tmp_path, monkeypatch):
    """A sound copy of this machine's cache."""
    machine_code.load_kernels()
    folder = shutil.copytree(machine_code._folder(), tmp_path / "feederflex" / "kernels")
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    machine_code._warn.cache_clear()
    return folder


@pytest.mark.parametrize("part", ["folder", "file"])
@pytest.mark.parametrize("opening", ["group", "others", "owner"])
def test_code_that_another_user_can_write_is_not_loaded(cache, caplog, monkeypatch, part, opening):
    load = machine_code.load_kernels.__wrapped__
    assert load()
    path = cache if part == "folder" else machine_code._cache_file()
    if opening != "owner":
        path.chmod(0o775 if opening == "group" else 0o757)
    elif os.geteuid() == 0:
        os.chown(path, 12345, -1)
    else:
        monkeypatch.setattr(os, "geteuid", lambda: 12345)
    monkeypatch.setattr(machine_code, "_compile", lambda: sys.exit("compiles instead"))
    with pytest.raises(SystemExit, match="compiles instead"):
        load()
    machine_code.warn_if_uncached()
    machine_code.warn_if_uncached()
    (warning,) = caplog.messages
    assert f"{cache}, cannot be used: another user can write to it" in warning
    assert "XDG_CACHE_HOME" in warning


def test_a_generous_umask_still_gives_a_cache_that_is_trusted(cache):
    shutil.rmtree(cache)
    before = os.umask(0)
    try:
        machine_code._write(b"code")
    finally:
        os.umask(before)
    assert machine_code._read() == b"code"


def test_the_key_covers_all_that_builds_or_loads_the_code(tmp_path, monkeypatch):
    numba = Path(machine_code.importlib.util.find_spec("numba").origin).parent
    assert version("numba") in (numba / "_version.py").read_text()
    (tmp_path / "numba").mkdir()
    (tmp_path / "numba" / "__init__.py").write_text("raise SystemExit('imported')")
    agents = shutil.copytree(Path(machine_code.__file__).parents[1], tmp_path / "agents")
    files = [*agents.glob("compiled/*.py"), *agents.rglob("kernels.py")]
    files.append(shutil.copy(numba / "_version.py", tmp_path / "numba"))
    monkeypatch.setattr(machine_code, "__file__", agents / "compiled" / "machine_code.py")
    monkeypatch.delitem(sys.modules, "numba", raising=False)
    monkeypatch.syspath_prepend(tmp_path)
    key = machine_code._key.__wrapped__
    keys = [key()]
    assert keys == [machine_code._key()]
    for file in map(Path, files):
        file.write_text(file.read_text() + "\n")
        keys.append(key())
    for owner, name in [
        (sys, "version"),
        (machine_code.np, "__version__"),
        (machine_code.llvmlite, "__version__"),
        (machine_code.platform, "machine"),
    ]:
        with monkeypatch.context() as patch:
            patch.setattr(owner, name, lambda: "another")
            keys.append(key())
    assert len(set(keys)) == len(keys)


def test_numbas_settings_do_not_hide_the_cache():
    machine_code.load_kernels()
    assert project(**MEDDLING) == b"cached"


@pytest.mark.slow
def test_numbas_settings_change_neither_a_run_nor_the_cache(tmp_path, monkeypatch):
    def run(out):
        ended = command("run", "synthetic:4", "--quiet", "--out", tmp_path / out)
        assert (ended.returncode, ended.stderr) == (0, "")
        cache = machine_code._read()
        return (tmp_path / out / "devices.csv").read_bytes(), cache

    usual = run("usual")
    (tmp_path / ".numba_config.yaml").write_text("disable_jit: 1\ndebuginfo: 1\n")
    monkeypatch.chdir(tmp_path)
    for key, value in (MEDDLING | {"XDG_CACHE_HOME": str(tmp_path)}).items():
        monkeypatch.setenv(key, value)
    assert run("meddled") == usual


def test_numba_compiles_for_a_generic_processor(monkeypatch):
    script = """
from numba.core.registry import cpu_target
_, processor, features = cpu_target.target_context.codegen().magic_tuple()
print("object code=" + (processor + features).encode().hex())
"""
    monkeypatch.setattr(compiler, "_SCRIPT", script)
    monkeypatch.setenv("NUMBA_CPU_FEATURES", "+sve")
    assert compiler.object_code() == b"generic"


@pytest.mark.slow
def test_a_compiler_that_cannot_start_leaves_the_work_to_this_process(tmp_path):
    script = f"import sys; sys.executable = {str(tmp_path / 'missing')!r}{PROJECT}"
    assert project(script, XDG_CACHE_HOME=str(tmp_path), NUMBA_DISABLE_JIT="1") == b"numba"
    assert not list(tmp_path.iterdir())


@pytest.mark.slow
def test_code_that_needs_numba_is_used_with_a_warning(tmp_path):
    environment = os.environ | {"XDG_CACHE_HOME": str(tmp_path)}
    script = f"""{ALLOCATING}
from feederflex.agents.compiled import compiler, machine_code
compiler._SCRIPT = {ALLOCATING!r} + compiler._SCRIPT
{PROJECT}machine_code.warn_if_uncached()"""
    ended = subprocess.run(
        [sys.executable, "-c", script], env=environment, capture_output=True, timeout=120
    )
    assert ended.stdout.strip() == b"numba"
    assert b"cannot be made to run without numba" in ended.stderr


@pytest.mark.slow
def test_a_damaged_cache_is_replaced(tmp_path):
    assert project(XDG_CACHE_HOME=str(tmp_path)) == b"compiled"
    (stored,) = (tmp_path / "feederflex" / "kernels").iterdir()
    whole = stored.read_bytes()
    stored.write_bytes(whole[:-100])
    project(XDG_CACHE_HOME=str(tmp_path))
    assert stored.read_bytes() == whole


@pytest.mark.slow
@pytest.mark.parametrize("name", ["run", "experiment"])
def test_a_cache_that_cannot_be_written_gives_one_warning(tmp_path, monkeypatch, name):
    (tmp_path / "file").touch()
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "file"))
    design = tmp_path / "design.toml"
    design.write_text('seeds = 3\n[run]\nscenario = "synthetic:4"\nruntime = "sim"\n')
    arguments = ["synthetic:4"] if name == "run" else [design, "--jobs", 1]
    ended = command(name, *arguments, "--quiet", "--out", tmp_path / "out")
    assert ended.returncode == 0, ended.stderr
    assert ended.stderr.count("cannot be used: Not a directory") == 1
