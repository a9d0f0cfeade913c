"""A run folder's summary and its copy of a plug-in, brought to today's formats as they are read.

No other module knows what earlier ones were like. The files on disk are left as they are.
"""

from typing import Any

from feederflex.coordinator.settings.options import Settings, options_of

# In format 1 a plug-in had no `supports`. It did AC flow if it defined `rating_multipliers`, and
# reserve if it set `prices_edges`.
_DECLARE_SUPPORTS = """

# Added by `feederflex rerun`: this copy was stored before algorithms declared what they support.
from feederflex import Algorithm as _Algorithm

if {name}.rating_multipliers is not _Algorithm.rating_multipliers:
    {name}.supports = {{*{name}.supports, "ac"}}
if getattr({name}, "prices_edges", False):
    {name}.supports = {{*{name}.supports, "reserve"}}
"""


def upgrade_summary(summary: dict[str, Any], version: int) -> dict[str, Any]:
    """Return a summary with every key that today's have."""
    if version == 1:
        summary = _summary_from_format_1(summary)
    # An option that is newer than the folder had its default, so adding one needs no new format.
    defaults = Settings().as_json()
    if summary["runtime"] == "central":
        defaults = {declared.name: defaults[declared.name] for declared in options_of("central")}
    defaults.pop("algorithm", None)  # every summary names it, or is damaged
    return _with_defaults(summary, defaults)


def upgrade_plug_in(source: bytes, class_name: str, archive_comment: bytes) -> bytes:
    """Return the main file of a stored plug-in, as it must be today. Format 1 had no comment."""
    if archive_comment or not class_name.isidentifier():
        return source
    return source + _DECLARE_SUPPORTS.format(name=class_name).encode()


def _summary_from_format_1(summary: dict[str, Any]) -> dict[str, Any]:
    """Add the keys that came while the format stayed 1, with what held before each came."""
    added: dict[str, Any] = {
        "device_width_kw": summary.get("geomean_width_kw"),  # there were no losses
        "mean_loss_kw": None,
        "warnings": [],
        "extra_files": [],
    }
    if summary["runtime"] != "central":
        added |= {"exchanges": 1, "asynchronous": False, "param_defaults": None}
    return _with_defaults(summary, added) | {"format": 2}


def _with_defaults(summary: dict[str, Any], defaults: dict[str, Any]) -> dict[str, Any]:
    return summary | {key: value for key, value in defaults.items() if key not in summary}
