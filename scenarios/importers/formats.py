"""Tells a file's format, and hands it to its reader."""

import importlib.util
import re
from pathlib import Path

from feederflex.scenarios.errors import InputError
from feederflex.scenarios.importers.grid import Grid
from feederflex.scenarios.importers.matpower.case import read_matpower
from feederflex.scenarios.importers.opendss.engine import read_opendss
from feederflex.scenarios.importers.opendss.script import read_script
from feederflex.scenarios.inputs.text import read_text

_BY_SUFFIX = {".m": "matpower", ".dss": "opendss", ".json": "pandapower"}
# A browser may save a file under any name.
_BY_CONTENT = {
    "pandapower": r"\A\s*+\{",
    "matpower": r"^[ \t]*+\w++\.bus[ \t]*+=",
    "opendss": r"^[ \t]*+(new|redirect|compile)[ \t]",
}
_TO_CONVERT = {
    ".mat": "in MATPOWER, savecase('case.m', mpc) writes it as text",
    ".p": "a pickle can run code, so it is not read; pandapower.to_json writes it as JSON",
    ".xlsx": "for a pandapower workbook, pandapower.to_json writes it as JSON",
    ".toml": "it is a scenario already, which `feederflex run` takes",
}
_LIBRARIES = {
    "opendss": ("opendssdirect", "OpenDSSDirect.py"),
    "pandapower": ("pandapower", "pandapower"),
}
_FORMATS = "is not a MATPOWER case (.m), an OpenDSS script (.dss) or pandapower's JSON (.json)"


def recognise(path: Path) -> tuple[str, str]:
    """The format and the text."""
    suffix = path.suffix.lower()
    if suffix in _TO_CONVERT:
        raise InputError(f"{path}: {_FORMATS}; {_TO_CONVERT[suffix]}")
    text = read_script(path) if suffix == ".dss" else read_text(path)
    if not text.strip():
        raise InputError(f"{path}: is empty")
    if re.match(r"\s*+<(!doctype|html)", text, re.IGNORECASE):
        raise InputError(f"{path}: is a web page; download the raw file")
    if suffix in _BY_SUFFIX:
        return _BY_SUFFIX[suffix], text
    for name, pattern in _BY_CONTENT.items():
        if re.search(pattern, text, re.IGNORECASE | re.MULTILINE):
            return name, text
    raise InputError(f"{path}: {_FORMATS}")


def read_grid(path: Path, format: str, text: str, day: str | None, balanced: bool) -> Grid:
    """Unless it must be `balanced`, a grid that has phases of its own keeps them."""
    if format == "matpower":
        return read_matpower(text)
    require_library(format)
    if format == "opendss":
        return read_opendss(path, day, balanced)
    from feederflex.scenarios.importers.pandapower.net import read_pandapower

    return read_pandapower(text, balanced)


def require_library(format: str) -> None:
    module, package = _LIBRARIES[format]
    if importlib.util.find_spec(module) is None:
        raise InputError(f"reading it needs another library: pip install {package}")
