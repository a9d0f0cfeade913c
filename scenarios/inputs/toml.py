"""Reads TOML, within the limits on size and nesting, and writes it line by line."""

import re
import tomllib
from pathlib import Path
from typing import Any, Self

import numpy as np
import tomli_w

from feederflex.scenarios.errors import InputError
from feederflex.scenarios.inputs.caps import MAX_NESTING, MAX_TOML_BYTES
from feederflex.scenarios.inputs.mistakes import shortened
from feederflex.scenarios.inputs.text import read_text

_TOO_DEEP = f"brackets or keys are nested too deeply; the limit is {MAX_NESTING} levels"
# tomllib's time and memory grow with the square of a dotted key's length.
_LONG_DOTTED_KEY = re.compile(
    rf"""(?:\.[ \t]*+(?:[\w-]++|"(?:[^"\\\n]|\\.)*+"|'[^'\n]*+')[ \t]*+){{{MAX_NESTING}}}"""
)
_LONGEST_EXCERPT = 120
# What other programs make of a TOML file, by a sign in the line that fails.
_HINTS = {
    r"[“”‘’]": "use straight quotes",
    r'"[^"]*\\': "write a path with / instead of \\",
    r"=\s*-?\d+,\d": "write numbers with a decimal point",
}


class WrittenFloat(float):
    """A float that recalls its spelling, so that bus 1.10 does not become bus 1.1."""

    spelling: str

    @classmethod
    def parse(cls, text: str) -> Self:
        number = cls(text)
        number.spelling = text
        return number


def parse_toml(text: str) -> dict[str, Any]:
    """Parse as `tomllib.loads` does, but raise a ValueError for every failure."""
    if _LONG_DOTTED_KEY.search(text):
        raise ValueError(_TOO_DEEP)
    try:
        top = tomllib.loads(text, parse_float=WrittenFloat.parse)
    except RecursionError:
        raise ValueError(_TOO_DEEP) from None
    if _is_too_deep(top):
        raise ValueError(_TOO_DEEP)
    return top


def _is_too_deep(top: dict[str, Any]) -> bool:
    level: list[Any] = [top]  # the tables and lists at one depth
    for _ in range(MAX_NESTING + 1):
        contents = (outer.values() if isinstance(outer, dict) else outer for outer in level)
        level = [inner for values in contents for inner in values if isinstance(inner, dict | list)]
    return bool(level)


def read_toml(path: Path) -> dict[str, Any]:
    """Read a file. An error quotes the line that is at fault."""
    text = read_text(path, MAX_TOML_BYTES)
    try:
        return parse_toml(text)
    except ValueError as error:
        raise InputError(f"{path}: not valid TOML: {error}{_excerpt(text, error)}") from None


def toml_value(value: object) -> str:
    """Spell a number, a boolean, a text or a list of those, on one line.

    tomli-w is given one value at a time. Given a whole document, it has no place for comments, and
    spreads a list of devices over a line for each key as soon as one row passes 100 characters.
    """
    if isinstance(value, list | tuple):
        return "[" + ", ".join(map(toml_value, value)) + "]"
    if isinstance(value, np.generic):
        value = value.item()
    return tomli_w.dumps({"key": value}).removeprefix("key = ").removesuffix("\n")


def write_toml(path: Path, blocks: list[list[str]]) -> None:
    """Write blocks of lines, with an empty line between them."""
    text = "\n\n".join("\n".join(block) for block in blocks) + "\n"
    path.write_text(text, encoding="utf-8", newline="\n")


def _excerpt(text: str, error: ValueError) -> str:
    """Quote the line at which parsing failed, with hints on how to mend it."""
    place = re.search(r"\(at line (\d+), column \d+\)$", str(error))
    if not place:
        return ""
    number = int(place[1])
    line = shortened(text.split("\n", number)[number - 1].strip(" \t"), _LONGEST_EXCERPT)
    hints = [hint for sign, hint in _HINTS.items() if re.search(sign, line)]
    if not line.replace("\t", " ").isprintable():
        hints.append("remove the invisible character")
        line = "".join(char if char.isprintable() else ascii(char)[1:-1] for char in line)
    return "; ".join([f": {line}", *hints])
