"""A griffe extension that keeps methods outside the API pin out of the reference."""

import re
from pathlib import Path

import griffe

PIN = Path(__file__).parents[1] / "tests" / "public_api.txt"


class HideInternal(griffe.Extension):
    """Removes each method whose name no public class has."""

    def on_class_members(self, *, cls: griffe.Class, **_: object) -> None:
        public = {"__init__", *re.findall(r"\.(\w+)", PIN.read_text("utf-8"))}
        for name in cls.functions.keys() - public:
            cls.del_member(name)
