"""The command line: exit codes, messages, and streams of every kind."""

import contextlib
import json
import os
import pty
import re
import resource
import select
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import pytest
from click.testing import CliRunner

import feederflex
from feederflex.coordinator import cli
from tests.support.small_feeders import (
    COMMAND,
    TIMEOUT_S,
    VILLAGE,
    feederflex_command,
    renamed,
    saved,
    summary_of,
)

SIM = ("--runtime", "sim")


@pytest.fixture
def command(monkeypatch, capsys):
    """Runs in this process, which is quicker. A traceback would fail the test as an exception."""
    monkeypatch.setattr(cli, "abort_on_signals", lambda: None)

    def invoke(*arguments):
        monkeypatch.setattr(sys, "argv", ["feederflex", *map(str, arguments)])
        with pytest.raises(SystemExit) as ending:
            cli.main()
        return subprocess.CompletedProcess(arguments, ending.value.code, *capsys.readouterr())

    return invoke


def test_a_run_shows_progress_and_ends_with_the_band_and_the_counts(village_file):
    script = Path(sys.executable).with_name("feederflex")
    done = subprocess.run(
        [script, "run", village_file], capture_output=True, text=True, timeout=TIMEOUT_S
    )
    (folder,) = Path("runs").iterdir()
    result = feederflex.read_run(folder)
    assert done.returncode == 0
    assert "4 agents in 4 processes" in done.stderr
    assert re.search(r"iteration [\d,]+: width", done.stderr)
    assert done.stdout.startswith("village: converged")
    assert re.search(rf"08:00 +{result.p_low_kw[2]:.1f} +{result.p_up_kw[2]:.1f}", done.stdout)
    for fact in (f"{result.geomean_width_kw:.2f} kW", f"{result.summary['messages']:,} messages"):
        assert fact in done.stdout
    assert "lossless" in done.stdout
    assert f"{result.summary['theory_bound_kw']:,.2f} kW" in done.stdout
    assert str(folder) in done.stdout


def test_the_summary_names_the_report_only_if_there_is_one(command, village_file):
    run = ("run", village_file, *SIM, "--out", "out", "--force")
    assert str(Path("out/report.html")) in command(*run, "--report").stdout
    assert "report.html" not in command(*run).stdout


@pytest.mark.parametrize("solve", [("run", *SIM, "--quiet"), ("central",)])
def test_json_is_the_summary_and_nothing_else(command, village_file, solve):
    done = command(*solve, village_file, "--json", "--out", "out", "--set", "feeder.v_max_pu=1.2")
    assert (done.returncode, done.stderr) == (0, "")
    assert json.loads(done.stdout) == summary_of(Path("out")) | {"folder": "out"}
    assert feederflex.read_run("out").scenario.feeder.v_max_pu == 1.2


@pytest.mark.parametrize("solve", ["run", "central"])
@pytest.mark.parametrize(
    ("old", "new", "named"),
    [
        ("lines = [", 'lines = [{from="farm", to="school", r_ohm=1, x_ohm=1},', ["loop", "farm"]),
        ("lines = [", 'lines = [{from="far", to="away", r_ohm=1, x_ohm=1},', ["far", "away"]),
        ('bus = "school"', 'bus = "skool"', ["heating", "bus", "skool"]),
        ("q_kvar = 15", "q_kvra = 15", ["houses", "q_kvra"]),
        ("p_kw = 50", "p_kw = nan", ["houses", "p_kw"]),
        ('profile = "sun"', 'profile = "moon"', ["barn", "profile", "moon"]),
        ("v_min_pu = 0.96", "v_min_pu = 1.06", ["feeder", "v_min_pu"]),
        ("initial_kwh = 20", "initial_kwh = 200", ["shed", "initial_kwh"]),
        ("[feeder]", "[feeder", ["line"]),
    ],
)
def test_a_bad_scenario_exits_2_and_names_file_item_and_field(command, solve, old, new, named):
    path = saved(VILLAGE, Path("in"))
    path.write_text(path.read_text().replace(old, new, 1))
    done = command(solve, path)
    assert (done.returncode, done.stdout) == (2, "")
    for name in (str(path), *named):
        assert name in done.stderr
    assert not Path("runs").exists()


@pytest.mark.parametrize(
    ("arguments", "named"),
    [
        ("run missing.toml", "missing.toml"),
        ("run ieee73", "ieee37"),
        ("run --algorithm pcmp", "pcmp"),
        ("run --runtime threads", "--runtime"),
        ("run --local-solver osqp", "--local-solver"),
        ("run --max-iterations 0", "iterations"),
        ("run --max-iterations many", "--max-iterations"),
        ("run --tolerance -1", "tolerance"),
        ("run --tolerance nan", "tolerance"),
        ("run --seed -1", "seed"),
        ("run --param mu", "KEY=VALUE"),
        ("run --param mu=0", "mu"),
        ("run --param mu=fast", "mu"),
        ("run --param mu=inf", "mu"),
        ("run --param speed=1", "speed"),
        ("run --set feeder.v_max=1.01", "v_max_pu"),
        ("run --set feeder.v_max_pu", "KEY=VALUE"),
        ("run --faults missing.toml", "missing.toml"),
        ("run --no-such-option", "--no-such-option"),
        ("central --set pv.min_fraction=2", "min_fraction"),
        ("resume missing", "missing"),
        ("walk", "walk"),
    ],
)
def test_a_bad_option_exits_2_and_is_named(command, arguments, named):
    done = command(*arguments.split())
    assert (done.returncode, done.stdout) == (2, "")
    assert named in done.stderr
    assert not Path("runs").exists()


@pytest.mark.parametrize("solve", [("run",), ("run", *SIM), ("central",)])
def test_infeasible_exits_3_and_names_buses_and_slots(command, village_file, solve):
    done = command(*solve, village_file, "--set", "feeder.v_min_pu=1.01", "--out", "out")
    assert done.returncode == 3
    assert summary_of(Path("out"))["status"] == "infeasible"
    for stream in (done.stdout, done.stderr):
        assert re.search(r"lower voltage limit cannot be met at bus.*school.* in slots? \d", stream)


def test_ieee37_with_a_lower_limit_of_1_02_is_infeasible_at_its_first_bus(command):
    done = command("run", *SIM, "--set", "feeder.v_min_pu=1.02")
    assert done.returncode == 3
    assert re.search(r"lower voltage limit cannot be met at bus(es)? 701\b.* in slots", done.stdout)


def test_the_iteration_limit_exits_4_and_names_a_breach(command, village_file):
    done = command("run", village_file, *SIM, "--max-iterations", 1)
    assert done.returncode == 4
    assert re.search(r"bus farm is [\d.]+ pu above its voltage limit in slot \d", done.stdout)


def test_a_second_run_into_one_folder_needs_force(command, village_file):
    arguments = ("central", village_file, "--out", "out")
    assert [command(*arguments, *more).returncode for more in ([], [], ["--force"])] == [0, 2, 0]


def test_every_command_has_help_and_a_function_of_its_name(command):
    assert feederflex.__version__ in command("--version").stdout
    names = cli.cli.list_commands(None)
    assert {"run", "central"} <= set(names)
    for name in names:
        assert f"Usage: feederflex {name}" in command(name, "--help").stdout
        assert {"import": "import_feeder"}.get(name, name) in feederflex.__all__


def test_names_that_the_streams_cannot_encode_are_escaped():
    buses = {"grid": "変電所", "square": "b", "farm": "c", "school": "d"}
    path = saved(replace(renamed(VILLAGE, buses), name="Łódź"), Path("in"))
    legacy = {"LC_ALL": "C", "PYTHONUTF8": "0", "PYTHONIOENCODING": "cp1252"}
    done = feederflex_command(
        "run", path, "--out", "out", env=os.environ | legacy, encoding="cp1252"
    )
    assert done.returncode == 0, done.stderr
    assert done.stdout.startswith(r"\u0141ód\u017a: converged")
    assert "変電所" in feederflex.read_run("out").buses["bus"]


@pytest.mark.parametrize("closed", [True, False], ids=["closed", "reader gone"])
def test_a_run_outlasts_its_streams(village_file, closed):
    reader, writer = os.pipe()
    os.close(reader)
    shell = ["sh", "-c", 'exec "$@" >&- 2>&-', "sh"] if closed else []
    arguments = [*shell, *COMMAND, "run", village_file, "--out", "out", "--max-iterations", "1"]
    done = subprocess.run(arguments, stdout=writer, stderr=writer, timeout=TIMEOUT_S)
    os.close(writer)
    assert done.returncode == 4
    assert summary_of(Path("out"))["iterations"] == 1


@pytest.mark.skipif(not Path("/dev/full").exists(), reason="needs a device that is always full")
def test_a_summary_that_cannot_be_printed_is_an_error_but_the_result_is_kept(village_file):
    with Path("/dev/full").open("w") as full:
        streams = {"capture_output": False, "stdout": full, "stderr": subprocess.PIPE}
        done = feederflex_command("run", village_file, *SIM, "--quiet", "--out", "out", **streams)
    assert (done.returncode, done.stderr) == (5, "Error: the system: No space left on device\n")
    assert summary_of(Path("out"))["status"] == "converged"


@pytest.mark.parametrize("terminal", ["xterm", "dumb"])
def test_progress_on_a_terminal_is_live(village_file, terminal):
    ours, theirs = pty.openpty()
    arguments = [
        *COMMAND,
        "run",
        village_file,
        *SIM,
        "--tolerance",
        "0",
        "--max-iterations",
        "9999999",
    ]
    environment = {"TERM": terminal, "PYTHONIOENCODING": "ascii", "PATH": os.defpath}
    environment |= {k: v for k, v in os.environ.items() if k in ("HOME", "XDG_CACHE_HOME")}
    with subprocess.Popen(arguments, stdout=theirs, stderr=theirs, env=environment) as launcher:
        os.close(theirs)
        shown, wanted = b"", 2 if terminal == "xterm" else 1
        try:
            while len(set(re.findall(rb"iteration ([\d,]+): width", shown))) < wanted:
                assert select.select([ours], [], [], TIMEOUT_S)[0]
                shown += os.read(ours, 4096)
            launcher.terminate()
            with contextlib.suppress(OSError):  # how a terminal says that the writer has gone
                while select.select([ours], [], [], TIMEOUT_S)[0] and (more := os.read(ours, 4096)):
                    shown += more
            assert launcher.wait(TIMEOUT_S) == 130
        finally:
            launcher.kill()
            os.close(ours)
    assert b"\\u" not in shown
    if terminal == "xterm":
        assert b"\x1b[2K" in shown  # the line is redrawn
        assert shown.rindex(b"\x1b[?25h") > shown.rindex(b"\x1b[?25l")  # and the cursor is back
    else:
        assert b"\x1b" not in shown


@pytest.mark.slow
@pytest.mark.parametrize("runtime", ["sim", "processes"])
def test_a_disk_error_fails_the_run_and_resume_finishes_it(village_file, village_runs, runtime):
    def small_disk():
        resource.setrlimit(resource.RLIMIT_FSIZE, (20_000, 20_000))

    options = ("--runtime", runtime, "--trace", "--quiet", "--out", "out")
    done = feederflex_command("run", village_file, *options, preexec_fn=small_disk)
    assert (done.returncode, done.stderr) == (5, "Error: out: File too large\n")
    broken = feederflex.read_run("out")
    assert broken.status == "failed"
    assert "File too large" in broken.reason
    assert "feederflex resume" in feederflex.report("out").read_text(encoding="utf-8")

    assert "broke_off" not in feederflex.resume("out").summary
    calm = village_runs["sim"].folder / "devices.csv"
    assert Path("out/devices.csv").read_bytes() == calm.read_bytes()


def test_the_help_cuts_no_summary_short_and_names_what_is_built_in():
    def help_of(*command):
        return CliRunner().invoke(cli.cli, [*command, "--help"], terminal_width=78).output

    assert "..." not in help_of().partition("Commands:")[2]
    for command in ("run", "central", "check", "deploy"):
        assert "ieee37-cloudy" in help_of(command)
    for plan in Path(cli.__file__).with_name("settings").glob("*/*.toml"):
        assert plan.stem in help_of("run")
