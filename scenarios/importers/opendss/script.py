"""Reduces an OpenDSS script to the commands that build its circuit.

A script can also write files, start programs and load libraries. So OpenDSS never reads one: each
line is parsed here, and only what is known to be harmless is spelled out again and passed on.
"""

import codecs
import os
import re
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

from feederflex.scenarios.errors import InputError
from feederflex.scenarios.importers.grid import Notes
from feederflex.scenarios.inputs import caps
from feederflex.scenarios.inputs.mistakes import suggestion
from feederflex.scenarios.inputs.text import decoded, read_bytes


def _words(text: str) -> frozenset[str]:
    return frozenset(text.split())


_PASSED = _words(
    """_docontrolactions _initsnap _samplecontrols _solvedirect _solvenocontrol _solvepflow
    allocateloads buildy calcvoltagebases capacity clear clearall close disable enable init
    makebuslist makeposseq open reduce reprocessbuses reset select setkvbase setloadandgenkv"""
)
# These move the solution on in time, or act on the engine itself. The rest only report.
_WITH_EFFECT = _words(
    """abort cleanup clone estimate finishtimestep newactor next obfuscate quit updatestorage
    variable"""
)
# These change the circuit, so they cannot be skipped, yet they carry edits that go unchecked.
_REFUSED = _words("reconductor remove rephase")
_PASSED_OPTIONS = _words(
    """%growth %normal algorithm allocationfactors allowduplicates basefrequency cfactors cktmodel
    controlmode defaultbasefrequency defaultdaily defaultyearly earthmodel emergvmaxpu emergvminpu
    frequency genmult hour keeplist keepload loadmodel loadmult longlinecorrection maxcontroliter
    maxiterations miniterations neglectloady normvmaxpu normvminpu numallociterations pricecurve
    pricesignal reduceoption sec time tolerance voltagebases year zmag zonelock"""
)
_OPTIONS_WITH_EFFECT = _words("activeactor circuit seasonrating seasonsignal")
# The shortest spellings that OpenDSS takes. It reads an unknown word as a snapshot.
_MODES = {
    "au": "autoadd",
    "da": "daily",
    "di": "direct",
    "du": "duty",
    "dy": "dynamic",
    "f": "faultstudy",
    "h": "harmonic",
    "l": "load duration",
    "m": "Monte Carlo",
    "p": "peakday",
    "t": "time",
    "y": "yearly",
}
SHAPE_KINDS = ("daily", "yearly", "duty")
_USER_MODELS = _words("dynadata dynadll shaftdata shaftmodel userdata usermodel")
_DROPPED_PROPERTIES = _words("debugtrace memorymapping")
# A circuit may have very many of these, and OpenDSS makes none by itself.
_NUMEROUS = _words("generator line load pvsystem reactor storage transformer")
# What OpenDSS 9 renamed.
_OLD_CLASSES = {f"{k}2": k for k in ("invcontrol", "pvsystem", "storage", "storagecontroller")}
_OLD_PROPERTIES = {"kvarlimit": "kvarmax", "pctpmpp": "%pmpp"}
_FILE_PROPERTIES = _words("csvfile dblfile pqcsvfile sngfile")
_SWITCHING_CLASSES = _words("fuse recloser relay swtcontrol")  # the others' `action` saves files
_SKIPPED = "Commands and settings that do not build the circuit were skipped"
_IGNORED = "These can change OpenDSS's own answer, but were skipped, also in the comparison with it"
_MAX_FILES = 20_000
_STRAY = "\x1a"  # stands for a NUL, which would make the text count as binary

_VALUE = r""""[^"]*+"?|'[^']*+'?|\([^)]*+\)?|\[[^\]]*+\]?|\{[^}]*+\}?|(?:(?!//)[^\s,=!])++"""
_PAIR = re.compile(rf"\s*+({_VALUE})(?:\s*+(=)\s*+({_VALUE})?)?\s*+,?")
_FILE_IN_ARRAY = re.compile(rf"(?i)(.[\s,]*+(?:sng|dbl)?file\s*+=\s*+)({_VALUE})(.*)")
_CLOSERS = {'"': '"', "'": "'", "(": ")", "[": "]", "{": "}"}


class Vocabulary(NamedTuple):
    """Lower-case names in OpenDSS's own order, which settles abbreviations and positions."""

    commands: Sequence[str]
    options: Sequence[str]
    properties: Mapping[str, Sequence[str]]  # by class


class Command(NamedTuple):
    text: str
    place: str
    is_first: bool = False  # it defines an element whose name is surely not taken


class _Pair(NamedTuple):
    name: str  # empty for a value that is given by its position
    value: str  # with its quotes

    def __str__(self) -> str:
        return f"{self.name}={self.value}" if self.name else self.value


class Script:
    def __init__(self, vocabulary: Vocabulary, notes: Notes) -> None:
        self._vocabulary, self._notes = vocabulary, notes
        self.shape_kind = ""  # that of the last mode which follows shapes
        self.mode = ""  # the last one, if it is no snapshot
        self._variables: dict[str, str] = {}
        self._folder = Path()
        self._target = ""  # the object that a continuation line edits
        self._defined: set[str] = set()
        self._open: list[Path] = []
        self._files = self._characters = 0

    def commands(self, path: Path) -> Iterator[Command]:
        text = read_script(path)
        self._files, self._characters = self._files + 1, self._characters + len(text)
        caps.check_count("the script", self._files, _MAX_FILES, "files to read")
        caps.check_count("the script", self._characters, caps.MAX_FILE_BYTES, "characters")
        self._open.append(path.resolve())
        self._folder = path.parent
        for number, line in _uncommented(text):
            place = f"{path.name}, line {number}" if len(self._open) > 1 else f"line {number}"
            try:
                yield from self._line(line, place)
            except InputError:
                raise
            except ValueError as error:
                raise InputError(f"{place}: {error}") from None
        self._open.pop()

    def _line(self, line: str, place: str) -> Iterator[Command]:
        pairs = [self._substituted(pair) for pair in _pairs(line.rstrip(f"{_STRAY} \t"))]
        if any(_STRAY in str(pair) for pair in pairs):
            raise ValueError("has a NUL character inside a command; delete it")
        if not pairs:
            return
        first, *rest = pairs
        if first.name:  # as in Line.main.length=2
            target, _, name = first.name.rpartition(".")
            self._aim(target or self._target)
            yield Command(self._edit("edit", [_Pair(name, first.value), *rest]), place)
            return
        verb = _spelled_out(_bare(first.value), self._vocabulary.commands, "command")
        if verb in ("redirect", "compile"):
            yield from self._included(rest, comes_back=verb == "redirect")
        elif text := self._translated(verb, rest):
            yield Command(text, place, verb == "new" and self._is_first(self._target))

    def _is_first(self, target: str) -> bool:
        key = "".join(target.casefold().split())
        is_first = key.partition(".")[0] in _NUMEROUS and key not in self._defined
        self._defined.add(key)
        return is_first

    def _translated(self, verb: str, pairs: list[_Pair]) -> str:
        if verb in ("new", "edit", "batchedit"):
            self._aim(_first(pairs, "an object's name"))
            return self._edit(verb, pairs[1:])
        if verb in ("more", "m", "~"):
            self._aim(self._target)
            return self._edit("edit", pairs)
        if verb in ("set", "solve", "solveall"):
            verb = verb.removesuffix("all")
            options = " ".join(self._options(pairs))
            return f"{verb} {options}".strip() if options or verb == "solve" else ""
        if verb == "var":
            self._variables |= {name.casefold(): value for name, value in pairs}
        elif verb == "cd":
            self._folder = self._find(_first(pairs, "a folder"))
        elif verb in _REFUSED:
            raise ValueError(f"{verb} is not read; run it in OpenDSS, then Save Circuit")
        elif verb in _PASSED:
            if verb in ("select", "open", "close"):
                self._aim(_first(pairs, "an object's name"))
            return " ".join([verb, *map(str, pairs)])
        elif verb in _WITH_EFFECT:
            self._notes.warn(_IGNORED, verb)
        else:
            self._notes.add(_SKIPPED, verb)
        return ""

    def _included(self, pairs: list[_Pair], comes_back: bool) -> Iterator[Command]:
        path, folder = self._find(_first(pairs, "a file"), ".dss"), self._folder
        if not path.is_file():
            raise ValueError(f"{path} is not a file")
        if path.resolve() in self._open:
            raise ValueError(f"{path.name} includes itself")
        if len(self._open) >= caps.MAX_NESTING:
            raise ValueError("files are nested too deeply")
        yield from self.commands(path)
        if comes_back:
            self._folder = folder

    def _aim(self, target: str) -> None:
        if not target:
            raise ValueError("continues an object, but none has been defined")
        kind, dot, name = target.partition(".")
        if not dot:
            kind, name = self._target.partition(".")[0], target
        kind = _OLD_CLASSES.get(kind.casefold(), kind.casefold())
        if kind != "circuit" and kind not in self._vocabulary.properties:
            hint = suggestion(kind, self._vocabulary.properties)
            raise ValueError(f"{target[:60]!r} is of no class that OpenDSS knows{hint}")
        self._target = f"{kind}.{name}"

    def _edit(self, verb: str, pairs: list[_Pair]) -> str:
        words = [verb, quoted(self._target)]
        if self._target.startswith("circuit."):
            self._target = "vsource.source"
        kind = self._target.partition(".")[0]
        names, position = self._vocabulary.properties[kind], -1
        for name, value in pairs:
            if name:
                if (renamed := _OLD_PROPERTIES.get(name.casefold(), "")) in names:
                    name = renamed
                position = names.index(_spelled_out(name, names, f"property of a {kind}"))
            elif (position := position + 1) == len(names):
                raise ValueError(f"{value[:60]!r} is one value more than a {kind} has")
            name = names[position]
            saves = name == "action" and kind not in _SWITCHING_CLASSES
            if name in _USER_MODELS:
                self._notes.warn(_IGNORED, f"{kind} {name}")
            elif name in _DROPPED_PROPERTIES or (saves and _bare(value)[:1] not in "nN"):
                self._notes.add(_SKIPPED, f"{kind} {name}")
            elif name in _FILE_PROPERTIES:
                words.append(f"{name}={self._data_file(value)}")
            else:
                words.append(f"{name}={self._located(value)}")
        return " ".join(words)

    def _options(self, pairs: list[_Pair]) -> Iterator[str]:
        for name, value in pairs:
            option = _spelled_out(name, self._vocabulary.options, "option") if name else ""
            if option == "frequency" and self.mode == "harmonic":
                self._notes.add(_SKIPPED, "set frequency")
            elif option in _PASSED_OPTIONS:
                yield f"{option}={self._located(value)}"
            elif option == "mode":
                self.mode = _mode(_bare(value))
                if self.mode in SHAPE_KINDS:
                    self.shape_kind = self.mode
                elif not self.mode:
                    yield "mode=snapshot"  # which also resets the controls
            elif option == "loadshapeclass":
                self.shape_kind = kind if (kind := _mode(_bare(value))) in SHAPE_KINDS else ""
            elif option in ("class", "type"):
                self._aim(f"{_bare(value)}.")
            elif option in _OPTIONS_WITH_EFFECT or not option:
                self._notes.warn(_IGNORED, f"set {option or value[:20]}")
            elif option == "datapath":
                self._folder = self._find(_bare(value), must=False)
            elif option in ("object", "element"):
                self._aim(_bare(value))
            else:
                self._notes.add(_SKIPPED, f"set {option}")

    def _substituted(self, pair: _Pair) -> _Pair:
        if not _bare(pair.value).startswith("@"):
            return pair
        variable, dot, nodes = _bare(pair.value).partition(".")
        if (value := self._variables.get(variable.casefold())) is None:
            return pair
        return _Pair(pair.name, quoted(_bare(value) + dot + nodes) if dot else value)

    def _located(self, value: str) -> str:
        """OpenDSS works in another folder, so an array's file needs its whole path."""
        if _bare(value).startswith("@"):
            raise ValueError(f"the variable {_bare(value)[:60]} is not defined")
        if value[0] in _CLOSERS and (match := _FILE_IN_ARRAY.fullmatch(f"[{_bare(value)}")):
            return quoted(f"{match[1][1:]}{self._data_file(match[2])}{match[3]}")
        return value

    def _data_file(self, value: str) -> str:
        if not (path := self._find(_bare(value))).is_file():
            raise ValueError(f"{path} is not a file")
        return quoted(str(path.absolute()))

    def _find(self, written: str, suffix: str = "", must: bool = True) -> Path:
        """Most scripts come from Windows, with backslashes and in any letter case."""
        for name in (written, written + suffix):
            path = self._folder
            for part in Path(name.replace("\\", "/")).parts:
                path = _in_any_case(path, part)
            if os.path.exists(path):  # noqa: PTH110
                return path
        if not must:
            return self._folder
        raise ValueError(f"needs {written[:200]!r}, which is not in {self._folder.absolute()}")


def read_script(path: Path) -> str:
    """Editors leave a NUL here and there. UTF-16 and binary files are full of them."""
    data = read_bytes(path)
    body = data.rstrip(b"\0")
    is_wide = data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    if not is_wide and body.count(0) < len(body) / 8:
        data = body.replace(b"\0", _STRAY.encode())
    return decoded(path, data)


def _mode(word: str) -> str:
    return next((mode for start, mode in _MODES.items() if word.casefold().startswith(start)), "")


def _in_any_case(folder: Path, name: str) -> Path:
    if os.path.exists(folder / name) or not os.path.isdir(folder):  # noqa: PTH110, PTH112
        return folder / name
    matches = (path for path in folder.iterdir() if path.name.casefold() == name.casefold())
    return min(matches, default=folder / name)


def _uncommented(text: str) -> Iterator[tuple[int, str]]:
    is_comment = False
    for number, line in enumerate(text.split("\n"), start=1):
        is_comment = is_comment or line.lstrip().startswith("/*")
        if not is_comment:
            yield number, line
        is_comment = is_comment and "*/" not in line


def _pairs(line: str) -> Iterator[_Pair]:
    """Like OpenDSS, this stops at a comment or at the first empty value."""
    position = 0
    while match := _PAIR.match(line, position):
        name, value = (_bare(match[1]), match[3] or "") if match[2] else ("", match[1])
        if not _bare(value):
            return
        closer = _CLOSERS.get(value[0], "")
        yield _Pair(name, value if value.endswith(closer) else value + closer)
        position = match.end()


def _first(pairs: list[_Pair], what: str) -> str:
    if not pairs:
        raise ValueError(f"needs {what}")
    return _bare(pairs[0].value)


def _bare(value: str) -> str:
    closer = _CLOSERS.get(value[:1])
    return value[1:].removesuffix(closer) if closer else value


def quoted(text: str) -> str:
    for opener, closer in _CLOSERS.items():
        if closer not in text:
            return f"{opener}{text}{closer}"
    raise ValueError(f"{text[:60]!r} holds every kind of quote")


def _spelled_out(word: str, names: Sequence[str], what: str) -> str:
    folded = word.casefold()
    if folded in names:
        return folded
    for name in names:
        if folded and name.startswith(folded):
            return name
    raise ValueError(f"{word[:60]!r} is no {what} in OpenDSS{suggestion(word[:60], names)}")
