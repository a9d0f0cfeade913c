"""Reads the MATLAB that case files hold: assignments of arithmetic on matrices. Nothing is run.

An assignment that cannot be read spoils only its variable, so it matters only if that is used.
Any other statement might change anything, and is refused.
"""

from collections import defaultdict
from collections.abc import Mapping
from itertools import accumulate

import numpy as np

from feederflex.scenarios.errors import InputError
from feederflex.scenarios.importers.matpower.expressions import Parser
from feederflex.scenarios.importers.matpower.matrices import (
    Matrix,
    Variable,
    check_cells,
    scalar,
    without,
)
from feederflex.scenarios.importers.matpower.tokens import CLOSERS, Token, statements

_CONSTANTS = {"pi": np.pi, "Inf": np.inf, "inf": np.inf, "NaN": np.nan, "nan": np.nan}
_CONSTANTS |= {"true": True, "false": False}
_HARMLESS = {"clc", "close", "define_constants", "disp", "format", "fprintf", "warning"}
_ENDINGS = {"end", "endfunction", "function", "return"}
_MOST_TABLES = 4  # of the largest size, that a file may compute: this bounds time and memory


class Workspace:
    """A file's variables. A struct's field is a variable whose name has a dot."""

    def __init__(self, text: str, lists: Mapping[str, Mapping[str, int]]) -> None:
        """`lists` are the functions that return numbered constants, such as `idx_bus`."""
        self.outputs: list[str] = []
        self._lists = lists
        self._values: dict[str, Variable | InputError] = {
            name: Variable(np.array([[number]]))
            for constants in (_CONSTANTS, *lists.values())
            for name, number in constants.items()
        }
        self._fields: dict[str, set[str]] = defaultdict(set)
        self._numbers = 0.0
        for position, tokens in enumerate(statements(text)):
            if position == 0 and tokens[0].text == "function":
                self.outputs = [token.text for token in _target(tokens)[1:] if token.kind == "name"]
            elif tokens[0].text in _ENDINGS:
                break
            else:
                self._read(tokens)

    def find(self, name: str) -> Matrix | None:
        value = self._values.get(name, self._values.get(name.partition(".")[0]))
        if isinstance(value, InputError):
            raise value
        return value.matrix if value and name in self._values else None

    def spend(self, numbers: float) -> None:
        check_cells(numbers)
        self._numbers += numbers
        check_cells(self._numbers / _MOST_TABLES)

    def _read(self, tokens: list[Token]) -> None:
        first, target = tokens[0], _target(tokens)
        source = tokens[len(target) + 1 :]
        if not target and (
            first.text in _HARMLESS or (first.text == "clear" and not self._numbers)
        ):
            return
        if first.kind == "[" and len(source) == 1 and source[0].text in self._lists:
            names = [token.text for token in target if token.kind in ("name", "~")]
            for name, number in zip(names, self._lists[source[0].text].values(), strict=False):
                self._values[name] = Variable(scalar(number))
            return
        is_indexed = len(target) > 1 and target[1].kind in ("(", "{")
        is_block = first.text in ("if", "for", "parfor", "while", "switch")
        if first.kind != "name" or is_block or not (len(target) == 1 or is_indexed):
            raise _unreadable(tokens, "only assignments are read, and the file is never run")
        name = first.text
        try:
            with np.errstate(all="ignore"):
                self._store(name, self._evaluated(name, target[1:], source))
        except InputError as error:
            self._store(name, error)
        except (ValueError, RecursionError) as error:
            self._store(name, _unreadable(tokens, str(error)))

    def _evaluated(self, name: str, index: list[Token], source: list[Token]) -> Variable:
        self.spend(100)
        if index:
            return self._changed(self._variable(name), index, source)
        if "".join(token.text for token in source[:4]) in ("struct", "struct()"):
            return Variable(np.zeros((0, 0), object))
        if _adds_rows(name, source) and (variable := self._variable(name)).matrix.size:
            self.spend(variable.append(Parser([source[0], *source[2:]], self).whole()))
            return variable
        value = Parser(source, self).whole()
        self.spend(value.size)
        return Variable(value)

    def _changed(self, variable: Variable, index: list[Token], source: list[Token]) -> Variable:
        parser = Parser(index, self)
        subscripts = parser.subscripts(variable.matrix)
        parser.finish()
        if [token.kind for token in (index[0], *source)] == ["(", "[", "]"]:
            self.spend(variable.matrix.size)
            return Variable(without(variable.matrix, subscripts))
        self.spend(variable.assign(subscripts, Parser(source, self).whole().copy()))
        return variable

    def _variable(self, name: str) -> Variable:
        """Return a variable. One that is not there yet starts empty."""
        self.find(name)
        found = self._values.get(name)
        return found if isinstance(found, Variable) else Variable(np.zeros((0, 0)))

    def _store(self, name: str, value: Variable | InputError) -> None:
        """Set a variable. Replacing a struct takes its fields away."""
        for field in self._fields.pop(name, ()):
            self._values.pop(field, None)
        self._values[name] = value
        if "." in name:
            self._fields[name.partition(".")[0]].add(name)


def _adds_rows(name: str, source: list[Token]) -> bool:
    """Tell whether a value is `[name; ...]`, which a file may repeat for each of its rows."""
    if [token.text for token in source[:3]] not in (["[", name, ";"], ["[", name, "\n"]):
        return False
    steps = ((token.kind in CLOSERS) - (token.kind in CLOSERS.values()) for token in source[:-1])
    return all(accumulate(steps))


def _target(tokens: list[Token]) -> list[Token]:
    """Return what stands before the equals sign, if there is one."""
    return tokens[: next((i for i, token in enumerate(tokens) if token.kind == "="), 0)]


def _unreadable(tokens: list[Token], why: str) -> InputError:
    words = (f" {token.text}" if token.spaced else token.text for token in tokens[:40])
    text = "".join(words).strip()
    excerpt = text.partition("\n")[0][:70]
    return InputError(f"line {tokens[0].line}: cannot read {excerpt!r}: {why}")
