"""Loads a scenario: finds its file, follows `extends`, applies overrides and checks the result."""

import os
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from feederflex.scenarios.errors import InputError
from feederflex.scenarios.format.actual import aligned, corrected
from feederflex.scenarios.format.draft import Draft, path_from
from feederflex.scenarios.format.overrides import Overrides, apply_overrides
from feederflex.scenarios.format.synthetic import PREFIX, synthetic
from feederflex.scenarios.format.upgrades import FORMAT, upgrade, upgrade_stored, upgrade_stores
from feederflex.scenarios.format.validation import validated
from feederflex.scenarios.inputs.bulk import without_collecting
from feederflex.scenarios.inputs.caps import MAX_NESTING
from feederflex.scenarios.inputs.mistakes import Mistakes, RawTable, blaming, listed, suggestion
from feederflex.scenarios.inputs.schema import as_name, as_path, check_format
from feederflex.scenarios.inputs.text import BUILT_IN_FOLDER
from feederflex.scenarios.inputs.toml import read_toml
from feederflex.scenarios.model import Scenario
from feederflex.scenarios.staging import settle

Source = str | os.PathLike[str] | Mapping[str, Any] | Scenario

_TO_IMPORT = (".m", ".dss", ".json")


def built_in_names() -> list[str]:
    return sorted(path.stem for path in BUILT_IN_FOLDER.glob("*.toml"))


def load(scenario: Source = "ieee37", set: Overrides | None = None) -> Scenario:
    """Read a scenario from a file, a built-in name or a dict, or check and change a loaded one.

    `set` holds overrides, as `["feeder.v_max_pu=1.01"]` or `{"feeder.v_max_pu": 1.01}`.
    Any fault raises an InputError that names the file, the item and the field.
    """
    return load_as_of(FORMAT, scenario, set)


def load_as_of(version: int, scenario: Source, overrides: Overrides | None) -> Scenario:
    """Load a scenario with the defaults of one version of the format."""
    with without_collecting(), Mistakes() as mistakes:
        if isinstance(scenario, Scenario):
            draft = Draft.of(scenario)
        elif isinstance(scenario, Mapping):
            draft = _draft_of_dict(scenario, mistakes)
        else:
            as_path(scenario, "scenario", "a name, a path, a dict or a Scenario")
            draft = _read_draft(os.fspath(scenario), mistakes)
        apply_overrides(draft, () if overrides is None else overrides, mistakes)
        upgrade(draft, version)
        loaded = validated(draft, mistakes)
    assert loaded is not None  # or there would have been a fault
    return upgrade_stores(loaded, version)


def load_stored(path: Path) -> Scenario:
    """Load the scenario that is kept with a result, with the meaning that it had then."""
    return _load_stored(path, is_actual=False)


def load_actual(forecast: Scenario, path: Path, is_stored: bool = False) -> Scenario:
    """Load what came to pass: a table of the profiles that differ, or a whole scenario.

    The copy that `is_stored` in a day's folder is always a whole scenario.
    """
    if is_stored:
        return aligned(_load_stored(path, is_actual=True), forecast, path)
    with without_collecting(), Mistakes() as mistakes:
        if path.suffix.lower() == ".toml":
            draft = _read_draft(str(path), mistakes)
        else:
            draft = Draft.of(replace(forecast, profiles=corrected(forecast, path, mistakes)))
        loaded = validated(replace(draft, is_actual=True), mistakes)
    assert loaded is not None
    return aligned(loaded, forecast, path)


def _load_stored(path: Path, is_actual: bool) -> Scenario:
    with without_collecting(), Mistakes() as mistakes:
        draft = replace(_read_draft(str(path), mistakes), is_actual=is_actual)
        version = upgrade_stored(draft)
        loaded = validated(draft, mistakes)
    assert loaded is not None
    return upgrade_stores(loaded, version)


def _locate(name: str, path: Path) -> Path | Scenario:
    """Find the file at `path`, or else the built-in scenario of this name."""
    settle(path.parent)
    # Unlike Path's methods, these never raise on a name that is too long or forbidden.
    exists, is_folder = os.path.exists(path), os.path.isdir(path)  # noqa: PTH110, PTH112
    if exists and not is_folder:
        return path
    if name in built_in_names():
        return BUILT_IN_FOLDER / f"{name}.toml"
    if name.startswith(PREFIX):
        return synthetic(name, load(BUILT_IN_FOLDER / "ieee37.toml").profiles)
    if is_folder:
        files = sorted(map(str, path.glob("*.toml")))
        hint = suggestion(str(path / "scenario.toml"), files)
        raise InputError(f"{path}: is a folder, not a scenario file{hint}")
    names = [*built_in_names(), f"{PREFIX}N[:SEED]"]
    hint = suggestion(name, names)
    if not hint.endswith(listed(names)):
        hint += f" The built-in ones are {listed(names)}"
    raise InputError(f"{path}: no such file or built-in scenario{hint}")


def _draft_of_dict(values: Mapping[str, Any], mistakes: Mistakes) -> Draft:
    layer = RawTable({"name": "scenario", **values}, "scenario")
    check_format(layer, FORMAT)
    base = layer.values.pop("extends", None)
    draft = Draft.empty(layer.source) if base is None else Draft.of(load(base))
    draft.overlay(layer, Path(), mistakes)
    return draft


def _read_draft(name: str, mistakes: Mistakes) -> Draft:
    """Read a file and those that it extends, and lay each over its base."""
    layers: dict[Path, tuple[Path, RawTable]] = {}
    versions: list[int] = []
    top = base = _locate(name, Path(name))
    while isinstance(base, Path):
        if base.suffix.lower() in _TO_IMPORT:
            raise InputError(f"{base}: is not a scenario; `feederflex import` makes one from it")
        path, layer = base, RawTable(read_toml(base), str(base))
        versions.append(check_format(layer, FORMAT))
        layers[path.resolve()] = path, layer
        if path is top:  # a scenario does not take the name of the one that it extends
            layer.values.setdefault("name", path.stem)
        if "extends" not in layer.values:
            break
        with blaming(f"{path}: extends", ValueError):
            name = as_name(layer.values.pop("extends"))
            base = _locate(name, path_from(path.parent, name))
        if isinstance(base, Path) and base.resolve() in layers:
            files = " -> ".join(str(file) for file, _ in layers.values())
            raise InputError(f"{path}: extends: makes a cycle: {files} -> {base}")
        if len(layers) > MAX_NESTING:
            raise InputError(f"{top}: extends: is nested too deeply; the limit is {MAX_NESTING}")

    draft = Draft.of(base) if isinstance(base, Scenario) else Draft.empty(str(top))
    for path, layer in reversed(layers.values()):
        draft.overlay(layer, path.parent, mistakes)
    draft.version = versions[0] if versions else None
    return draft
