"""Bringing the description in an older file up to the current version, before it is decoded."""

from collections.abc import Callable, Mapping
from typing import Any

from mtjax.io._limits import FormatError

Fields = dict[str, Any]
# For each type that a version changed, a function from its old saved fields to its new ones.
Step = Mapping[str, Callable[[Fields], Fields]]

_NO_GAPS = {"type": "Gaps", "fields": {"shortest": 0, "center": 0.0, "gain": 0.0}}

# STEPS[k] leads from version k + 1 to version k + 2.
# Versions 2 and 3 also added to the record of a fit, whose new fields have defaults.
STEPS: list[Step] = [
    {},
    {
        "Rule": lambda fields: fields | {"gaps": _NO_GAPS},
        "StudentScore": lambda fields: fields | {"past": 0},
    },
    {"Gaps": lambda fields: fields | {"zero_is_data": False}},
    {
        **dict.fromkeys(("MTTest", "LaggedTest", "GQLRT"), lambda fields: fields | {"floor": None}),
        "Detection": lambda fields: fields | {"floor": False},
    },
]


def current_version() -> int:
    """The version that `save` writes."""
    return len(STEPS) + 1


def _apply(step: Step, node: Any) -> Any:
    if isinstance(node, list):
        return [_apply(step, part) for part in node]
    if not isinstance(node, dict):
        return node
    node = {key: _apply(step, part) for key, part in node.items()}
    kind = node.get("type")
    if isinstance(kind, str) and kind in step and "fields" in node:
        node["fields"] = step[kind](node["fields"])
    return node


def migrate(rule: Any, version: object) -> Any:
    """The description of a rule that was saved in `version`, as it would be saved today."""
    if not isinstance(version, int) or not 1 <= version <= current_version():
        raise FormatError(
            f"it has format version {version}, and this mtjax reads up to version "
            f"{current_version()}. If a newer mtjax wrote it, upgrade."
        )
    for step in STEPS[version - 1 :]:
        rule = _apply(step, rule)
    return rule
