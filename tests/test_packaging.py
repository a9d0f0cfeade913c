"""The package as users install it."""

import json
import os
import shutil
import subprocess
import sys
import tomllib
import zipfile
from pathlib import Path

import pytest

ROOT = Path(__file__).parent.parent
FOLDERS = ("coordinator", "agents", "protocol", "scenarios")
PYPROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text())
SETUP = PYPROJECT["tool"]["setuptools"]


def source_files():
    files = (path for folder in FOLDERS for path in (ROOT / folder).rglob("*"))
    return [
        path.relative_to(ROOT)
        for path in files
        if path.is_file() and path.parent.name != "__pycache__" and path.name[0] != "."
    ]


def test_the_build_lists_every_subpackage_and_data_file():
    files = source_files()
    packages = {".".join(("feederflex", *path.parent.parts)) for path in files}
    assert packages | {"feederflex"} == set(SETUP["packages"])
    patterns = ["*.py", *(p for listed in SETUP["package-data"].values() for p in listed)]
    assert [path for path in files if not any(map(path.match, patterns))] == []


def test_help_loads_no_heavy_library():
    code = (
        "import atexit, sys; atexit.register(lambda: print(*sys.modules, file=sys.stderr));"
        "from feederflex.coordinator.cli import main; main()"
    )
    done = call(sys.executable, "-c", code, "run", "--help")
    assert "Usage" in done.stdout
    assert not {"numpy", "cvxpy", "numba", "matplotlib", "scipy"} & set(done.stderr.split())


def test_a_built_in_run_does_not_load_the_slow_decoder_of_text(tmp_path):
    code = (
        "import sys, feederflex;"
        "feederflex.run(algorithm='admm', runtime='sim', faults='lte', out=sys.argv[1]);"
        "print(*sys.modules)"
    )
    assert "bs4" not in call(sys.executable, "-c", code, tmp_path, cwd=ROOT).stdout.split()


def call(*arguments, **options):
    environment = {name: value for name, value in os.environ.items() if name != "PYTHONPATH"}
    done = subprocess.run(
        arguments, capture_output=True, text=True, timeout=600, env=environment, **options
    )
    assert done.returncode == 0, done.stdout + done.stderr
    return done


@pytest.fixture(scope="module")
def source(tmp_path_factory):
    """A repository of the working tree, so that a build leaves nothing in the checkout."""
    copy = tmp_path_factory.mktemp("source")
    names = call("git", "ls-files", "-coz", "--exclude-standard", cwd=ROOT).stdout.split("\0")
    for name in filter(lambda name: name and os.path.lexists(ROOT / name), names):
        (copy / name).parent.mkdir(parents=True, exist_ok=True)
        shutil.copy(ROOT / name, copy / name, follow_symlinks=False)
    git = ["git", "-c", "user.name=test", "-c", "user.email=test@example.invalid"]
    for step in (["init"], ["add", "."], ["commit", "--no-gpg-sign", "-m", "Copy"]):
        call(*git, *step, cwd=copy)
    return copy


@pytest.fixture(scope="module")
def wheel(source, tmp_path_factory):
    out = tmp_path_factory.mktemp("dist")
    call(sys.executable, "-m", "build", "--outdir", out, source)  # by way of the sdist
    return next(out.glob("*.whl"))


@pytest.mark.slow
def test_the_wheel_holds_every_file_under_one_name(wheel):
    with zipfile.ZipFile(wheel) as archive:
        names = {name for name in archive.namelist() if ".dist-info/" not in name}
    own = ["__init__.py", "__main__.py", "py.typed"]
    assert names == {f"feederflex/{Path(path).as_posix()}" for path in (*source_files(), *own)}


@pytest.mark.slow
@pytest.mark.timeout(1200)
@pytest.mark.parametrize("origin", ["wheel", "git"])
def test_installed_elsewhere_it_runs_the_main_job(request, source, tmp_path, origin):
    wanted = request.getfixturevalue("wheel") if origin == "wheel" else f"git+{source.as_uri()}"
    scripts = tmp_path / "venv" / "bin"
    call(sys.executable, "-m", "venv", scripts.parent)
    call(scripts / "pip", "install", "--quiet", "--no-compile", wanted, cwd=tmp_path)

    where = call(
        scripts / "python", "-c", "import feederflex as f; print(f.__file__)", cwd=tmp_path
    )
    assert where.stdout.startswith(str(scripts.parent))
    found, optimum = (
        json.loads(call(scripts / "feederflex", command, "--json", cwd=tmp_path).stdout)
        for command in ("run", "central")
    )
    assert (found["scenario"], found["status"]) == ("ieee37", "converged")
    assert found["geomean_width_kw"] == pytest.approx(optimum["geomean_width_kw"], rel=1e-3)
    shutil.rmtree(scripts.parent)  # half a gigabyte


# It uses every library. A load at unity power factor gives CVXPY variables of size zero.
SHORT_TOUR = """
import feederflex, feederflex.coordinator.live.server, openpyxl

book = openpyxl.Workbook()
for cell in ("flat", 1, 1, 1, 1):
    book.active.append([cell])
book.save("flat.xlsx")
line = {"from": "a", "to": "b", "r_ohm": 0.05, "x_ohm": 0.02}
scenario = {
    "slot_minutes": 60,
    "profiles": "flat.xlsx",
    "loads": [{"id": "heater", "bus": "b", "p_kw": 10, "q_kvar": 0, "min_fraction": 0.5}],
    "feeder": {"substation": "a", "base_kv": 0.4, "power_flow": "ac", "lines": [line]},
}
central = feederflex.central(scenario, values=True)
agents = feederflex.run(scenario, algorithm="admm", report=True, progress=True)
assert feederflex.verify(agents).faults == []
study = {"run": {"scenario": scenario, "algorithm": "admm", "runtime": "sim"}}
assert feederflex.experiment(study, "study").results["status"].tolist() == ["converged"]
print(central.device_width_kw, agents.device_width_kw)
"""


@pytest.mark.slow
@pytest.mark.timeout(1200)
@pytest.mark.skipif(sys.version_info >= (3, 13), reason="the oldest releases have no wheels for it")
def test_the_oldest_releases_that_are_allowed_work(tmp_path):
    oldest = [needed.replace(">=", "==") for needed in PYPROJECT["project"]["dependencies"]]
    python = tmp_path / "venv" / "bin" / "python"
    call(sys.executable, "-m", "venv", "--without-pip", tmp_path / "venv")
    install = "install", "--quiet", "--no-compile", "--only-binary", ":all:"
    call(sys.executable, "-m", "pip", "--python", python, *install, *oldest)
    (libraries,) = tmp_path.glob("venv/lib/python*/site-packages")
    (libraries / "feederflex.pth").write_text(str(ROOT))

    widths_kw = call(python, "-c", SHORT_TOUR, cwd=tmp_path).stdout.split()
    assert list(map(float, widths_kw)) == pytest.approx([5, 5], rel=1e-3)
    shutil.rmtree(tmp_path / "venv")  # half a gigabyte
