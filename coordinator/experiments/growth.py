"""An experiment whose file has gained seeds, values or cases keeps the runs that it has."""

import itertools
from collections.abc import Hashable, Sequence
from dataclasses import replace
from typing import TypeVar

from feederflex.coordinator.experiments.combinations import Study, check_design
from feederflex.coordinator.experiments.files import label, outline
from feederflex.coordinator.experiments.manifest import Manifest

_Key = TypeVar("_Key", bound=Hashable)


def earlier_part(study: Study, manifest: Manifest) -> Study:
    """Return the part of a study that the manifest describes, if it has only grown since.

    Otherwise return the whole study.
    """
    design, old = study.design, manifest.design
    if old is None or outline(old) == outline(design) or old.swept.keys() != design.swept.keys():
        return study
    by_label = {key: {label(v): v for v in values} for key, values in design.swept.items()}
    try:
        swept = {
            key: [by_label[key][label(v)] for v in values] for key, values in old.swept.items()
        }
    except KeyError:
        return study
    if not set(old.seeds) <= set(design.seeds):
        return study
    return check_design(replace(design, swept=swept, seeds=old.seeds))


def numbers(keys: Sequence[_Key], earlier: Sequence[_Key], theirs: Sequence[int]) -> list[int]:
    """Number the folders of `keys`. An earlier key keeps its number, and new ones get the next."""
    known, free = dict(zip(earlier, theirs, strict=True)), itertools.count(len(earlier) + 1)
    return [known[key] if key in known else next(free) for key in keys]


def run_keys(study: Study) -> list[Hashable]:
    """Return what tells each run from the others: its swept values and its seed."""
    return [
        (frozenset((key, label(value)) for key, value in combination.swept.items()), seed)
        for combination, seed in study.runs
    ]
