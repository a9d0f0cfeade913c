"""The `feederflex` command."""

import contextlib
import errno
import importlib
import io
import os
import pkgutil
import sys
from typing import Any, NoReturn, TextIO

import click

from feederflex import __version__
from feederflex.coordinator import commands
from feederflex.coordinator.commands._shared import BAD_INPUT, EXIT_CODES
from feederflex.coordinator.results.breaking_off import in_words, is_out_of_memory
from feederflex.coordinator.results.watchdog import is_due_to_the_cap
from feederflex.coordinator.runtimes.interruption import abort_on_signals, was_aborted
from feederflex.scenarios.errors import InputError


class _Commands(click.Group):
    """Each public module in `commands` is a subcommand, loaded only when it is asked for."""

    def list_commands(self, ctx: click.Context) -> list[str]:
        return sorted(_modules())

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        if module := _modules().get(cmd_name):
            command: click.Command = importlib.import_module(module).command
            return command
        return None


@click.group(
    cls=_Commands, context_settings={"help_option_names": ["-h", "--help"], "show_default": True}
)
@click.version_option(__version__, prog_name="feederflex")
def cli() -> None:
    """Find the band of power that a distribution feeder can offer, with one agent per bus.

    \b
    Exit codes: 0 converged, degraded or safe, 1 verify found a fault or a
    rerun differs, 2 bad input, 3 infeasible, 4 not converged, 5 failed,
    130 interrupted.
    """


class _Pipe(io.FileIO):
    """Output that survives a reader who leaves early, as `head` does, so that the run goes on."""

    _has_failed = False

    def write(self, data: Any, /) -> int:
        try:
            return super().write(data)
        except OSError as error:
            # Any other fault is told once, and not again when Python flushes on exit.
            if self._has_failed or isinstance(error, BrokenPipeError):
                return len(data)
            self._has_failed = True
            raise


def main() -> None:
    try:
        abort_on_signals()
        sys.stdout, sys.stderr = _forgiving(sys.stdout), _forgiving(sys.stderr)
        sys.exit(cli.main(prog_name="feederflex", standalone_mode=False))
    except click.ClickException as error:
        error.show()
        sys.exit(BAD_INPUT)
    except InputError as error:
        _fail(str(error), BAD_INPUT)
    except (KeyboardInterrupt, click.Abort):
        sys.exit(EXIT_CODES["interrupted"])
    except Exception as error:
        if was_aborted() and not isinstance(error, OSError):  # an import can then fail in any way
            sys.exit(EXIT_CODES["interrupted"])
        if is_due_to_the_cap(error) or not (problem := _system_problem(error)):
            raise
        _fail(problem, EXIT_CODES["failed"], error)


def _system_problem(error: Exception) -> str | None:
    """Describe an error of the machine. Return None for a bug, which deserves its traceback."""
    if is_out_of_memory(words := in_words(error)):
        return words
    if not isinstance(error, OSError):
        return None
    problem = f"{error.filename or 'the system'}: {error.strerror or error}"
    if error.errno == errno.EMFILE:
        problem += "; raise the hard limit (ulimit -Hn), or use --runtime sim"
    return problem


def _forgiving(stream: TextIO | None) -> TextIO:
    """Wrap a stream so that it survives being closed, and letters that its encoding lacks."""
    if stream is None:
        return open(os.devnull, "w", encoding="utf-8")  # noqa: PTH123
    if stream not in (sys.__stdout__, sys.__stderr__) or not isinstance(stream, io.TextIOWrapper):
        return stream
    if not stream.isatty():
        pipe = io.BufferedWriter(_Pipe(stream.fileno(), "w", closefd=False))
        stream = io.TextIOWrapper(pipe, stream.encoding, line_buffering=True)
    stream.reconfigure(errors="backslashreplace")
    return stream


def _modules() -> dict[str, str]:
    names = (module.name for module in pkgutil.iter_modules(commands.__path__))
    return {name.rstrip("_"): f"{commands.__name__}.{name}" for name in names if name[0] != "_"}


def _fail(message: str, code: int, error: Exception | None = None) -> NoReturn:
    with contextlib.suppress(OSError):  # its log may be on the disk that is full
        click.echo("\n".join([f"Error: {message}", *getattr(error, "__notes__", ())]), err=True)
    sys.exit(code)
