"""OpenDSS scripts. The engine gets a process and a scratch folder of its own.

It is native code with one global circuit, so there a crash is only an error message, and a circuit
that the caller has open in OpenDSS is left alone.
"""

import os
import pickle
import pkgutil
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

from feederflex.scenarios.errors import InputError
from feederflex.scenarios.importers.grid import Grid

_TIMEOUT_S = 900
_QUESTION, _ANSWER = "question.pickle", "answer.pickle"


def read_opendss(path: Path, day: str | None, balanced: bool) -> Grid:
    reader = "feederflex.scenarios.importers.opendss.circuit:read_circuit"
    grid: Grid = in_own_process(reader, path.absolute(), day, balanced)
    return grid


def in_own_process(function: str, *arguments: object, timeout_s: float = _TIMEOUT_S) -> Any:
    """Call "module:function" in another folder. It is named so that we need not load OpenDSS."""
    search_path = os.pathsep.join(str(Path(entry).absolute()) for entry in sys.path)
    with tempfile.TemporaryDirectory(prefix="feederflex-") as scratch:
        Path(scratch, _QUESTION).write_bytes(pickle.dumps(arguments))
        try:
            process = subprocess.run(
                [sys.executable, "-P", "-m", __name__, function],
                cwd=scratch,
                env=os.environ | {"PYTHONPATH": search_path},
                stdin=subprocess.DEVNULL,
                capture_output=True,
                timeout=timeout_s,
            )
        except subprocess.TimeoutExpired:
            raise InputError(f"OpenDSS did not finish with it in {timeout_s:g} s") from None
        if not (answer := Path(scratch, _ANSWER)).exists():
            last_words = process.stderr.decode(errors="replace").strip().rpartition("\n")[2]
            raise InputError(f"OpenDSS crashed on it (code {process.returncode}) {last_words}")
        result = pickle.loads(answer.read_bytes())
    if isinstance(result, InputError):
        raise result
    return result


def _answer(function: str) -> None:
    answer = Path(_ANSWER).absolute()
    arguments = pickle.loads(Path(_QUESTION).read_bytes())
    from opendssdirect import DSSException

    try:
        result = pkgutil.resolve_name(function)(*arguments)
    except InputError as error:
        result = error
    except (DSSException, ValueError, ArithmeticError) as error:
        result = InputError(f"OpenDSS gives no usable circuit: {' '.join(str(error).split())}")
    answer.write_bytes(pickle.dumps(result))


if __name__ == "__main__":
    _answer(sys.argv[1])
