"""Applies `--set KEY=VALUE` to a draft."""

import re
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

from feederflex.scenarios.errors import InputError
from feederflex.scenarios.format.draft import Draft, name_in
from feederflex.scenarios.format.keys import HEADING, ITEMS, NAMED_BY, NOUNS, SECTION_OF
from feederflex.scenarios.format.upgrades import FORMAT
from feederflex.scenarios.inputs.caps import MAX_NESTING
from feederflex.scenarios.inputs.mistakes import Mistakes, RawTable, shown, suggestion
from feederflex.scenarios.inputs.schema import check_format
from feederflex.scenarios.inputs.text import composed
from feederflex.scenarios.inputs.toml import parse_toml
from feederflex.scenarios.model import KINDS

Overrides = Mapping[str, object] | Sequence[str]

_PART = r""" "(?:[^"\\]|\\.)*" | '[^']*' | [^\s."'=]+ """
_KEY = rf"\s* (?:{_PART}) (?: \s*\.\s* (?:{_PART}) )* \s*"


def split_key(key: str) -> list[str]:
    """Split a dotted key into its parts, which are quoted as in TOML."""
    try:
        if re.fullmatch(_KEY, key, re.VERBOSE):
            parts = re.findall(_PART, key, re.VERBOSE)
            return [parse_toml(f"v = {part}")["v"] if part[0] in "\"'" else part for part in parts]
    except ValueError:
        pass
    raise InputError(f"--set {key}: not a dotted key; quote any part that holds a dot or a space")


def parse_value(text: str) -> object:
    """Read a TOML value, or else return the bare text."""
    try:
        (value,) = parse_toml(f"v = {text}").values()
    except ValueError:
        return text.strip()
    return value


def apply_overrides(draft: Draft, overrides: Overrides, mistakes: Mistakes) -> None:
    found = [(source, *one) for source, *given in assignments(overrides) for one in _single(*given)]
    # An id that is given a bus is meant to be new. Any other that is unknown may be misspelt.
    placed = {(key[0], ".".join(key[1:-1])) for _, key, _ in found if key[2:][-1:] == ["bus"]}
    for source, key, value in found:
        kind, name = key[0], ".".join(key[1:-1])
        if kind in KINDS and (kind, name) in placed and composed(name) not in _ids(draft, kind):
            draft.lists[kind].append(RawTable({"id": name}, source, f"{NOUNS[kind]} {name!r}"))
        _apply(draft, key, value, source, mistakes)


def under_ac_flow(overrides: Overrides | None) -> Overrides:
    """Return overrides that ask for AC flow, unless the given ones name a flow themselves."""
    key = "feeder.power_flow"
    if overrides is None or isinstance(overrides, Mapping):
        return {key: "ac", **(overrides or {})}
    if isinstance(overrides, str):
        return [f"{key}=ac", overrides]
    return [f"{key}=ac", *overrides] if isinstance(overrides, list | tuple) else overrides


def assignments(overrides: Overrides) -> list[tuple[str, list[str], object]]:
    """Return each override as it was given, with the parts of its key and its value."""
    if isinstance(overrides, Mapping):
        return [(f"--set {key}", split_key(str(key)), value) for key, value in overrides.items()]
    if not isinstance(overrides, str | list | tuple):
        raise InputError(f"--set: must be a dict or a list of KEY=VALUE, not {shown(overrides)}")
    found = []
    for text in [overrides] if isinstance(overrides, str) else overrides:
        match = re.fullmatch(rf"({_KEY}|[^=]+)=(.*)", str(text), re.VERBOSE | re.DOTALL)
        if not match:
            raise InputError(f"--set {text}: must be KEY=VALUE, such as feeder.v_max_pu=1.01")
        found.append((f"--set {text}", split_key(match[1]), parse_value(match[2])))
    return found


def _single(parts: Any, value: Any) -> Iterator[tuple[list[str], Any]]:
    if isinstance(value, Mapping) and len(parts) < MAX_NESTING and parts != ["profiles"]:
        for key, inner in value.items():
            yield from _single([*parts, str(key)], inner)
    else:
        yield parts, value


def _ids(draft: Draft, kind: str) -> list[str | None]:
    return [name_in(item, NAMED_BY[kind]) for item in draft.lists[kind]]


def _apply(draft: Draft, parts: list[str], value: Any, source: str, mistakes: Mistakes) -> None:
    option = RawTable({}, source)
    match parts:
        case ["extends"]:
            mistakes.add(option, "extends", "belongs in a file; name that scenario instead")
        case ["format"]:
            check_format(RawTable({"format": value}, source), FORMAT)
        case [key]:
            if key in KINDS:
                draft.lists[key] = []
            draft.overlay(RawTable({key: value}, source), Path(), mistakes)
        case ["feeder" | "objective" as section, key]:
            draft.overlay(RawTable({section: {key: value}}, source), Path(), mistakes)
        case ["forecast", key, *names]:
            given = {".".join(names): value} if names else value
            draft.overlay(RawTable({"forecast": {key: given}}, source), Path(), mistakes)
        case [section, kind, *rest] if SECTION_OF.get(kind) == section:
            _set_in_list(draft, kind, rest, value, option, mistakes)
        case [kind, *rest] if kind in ITEMS:
            _set_in_list(draft, kind, rest, value, option, mistakes)
        case [first, *_] if first in ("feeder", "objective", *HEADING.keys):
            mistakes.add(option, ".".join(parts), "unknown key: it has too many parts")
        case [first, *_]:
            mistakes.add(option, first, HEADING.unknown(first))


def _set_in_list(
    draft: Draft, kind: str, parts: list[str], value: object, option: RawTable, mistakes: Mistakes
) -> None:
    """Set a key in every item of a list, or in the one whose id comes before the key."""
    *id_parts, key = parts
    items, ids = draft.lists[kind], _ids(draft, kind)
    if kind in KINDS and key not in ITEMS[kind].keys and (value is None or str(value) == "none"):
        if (name := composed(".".join(parts))) in ids:
            del items[ids.index(name)]
        elif kind not in draft.broken:
            hint = suggestion(name, filter(None, ids))
            mistakes.add(option, (), f"no {NOUNS[kind]} has the id {name!r}{hint}")
        return
    if key not in ITEMS[kind].keys:
        is_id = not id_parts and key in ids
        mistakes.add(option, key, "needs a key after the id" if is_id else ITEMS[kind].unknown(key))
        return
    if id_parts:
        wanted = composed(".".join(id_parts))
        items = [item for item, name in zip(items, ids, strict=True) if name == wanted]
        if not items and kind == "buses":  # every bus is there, though few are listed
            items = [RawTable({"name": wanted}, option.source, f"bus {wanted!r}")]
            draft.lists[kind] += items
        elif not items and kind not in draft.broken:
            hint = suggestion(wanted, filter(None, ids))
            if kind in KINDS and not hint.endswith("?"):
                hint += "; a new one needs a bus"
            mistakes.add(option, (), f"no {NOUNS[kind]} has the id {wanted!r}{hint}")
    elif not items and kind == "buses":
        hint = f"use feeder.{key} for all, or feeder.buses.NAME.{key} for one"
        mistakes.add(option, key, f"no bus has limits of its own; {hint}")
    for item in items:
        item.update(RawTable({key: value}, option.source))
