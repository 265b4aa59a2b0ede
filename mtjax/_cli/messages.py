"""The library's messages in the words of the command line, with the user's own text untouched."""

import contextlib
import re
import sys
from collections.abc import Iterator, Mapping

from mtjax._base.warn import collected_warnings, printable, warn

_FLAGS = {
    r"variable=(NAME)?": "FILE:NAME",
    r"columns=": "--columns",
    **{
        pattern: f"--{name.replace('_', '-')}{space}"
        for name in ("decimal", "skip_rows", "raw_channels", "raw")
        for pattern, space in ((rf"{name}=(?=[\w'\"])", " "), (f"{name}=", ""))
    },
    r"\(io\.read has iq=True\)": "(--iq)",
    r"with cfar=True": "with --cfar",
    r"pass \S+\.swapaxes\(1, 2\).*": "pass --channels-as-rows.",
    r"later must be the pair .*": "--later-h0 and --later-h1 must be given as H0 and H1 are.",
    r"calibrate\(rule, h0=new_noise\)": "mtjax calibrate",
    r"Rolling (?=has|needs|cannot)": "detect ",
    r"with Rolling": "with mtjax detect",
    r"guess_gaps=False": "--no-guess-gaps",
    r"drop_targets=True": "--drop-targets",
    r"pass noise=, ": "",
    r"pass \w+\.T": "pass --channels-as-rows",
}
_HYPOTHESES = {r"x0\b": "H0", r"x1\b": "H1"}
# A name from a file stands in quotes.
_QUOTED = r"""(?<![\w=])(?:'[^']*'|"[^"]*")(?!\w)"""


def _reworded(text: str, words: Mapping[str, str]) -> str:
    for pattern, word in words.items():
        pieces = re.split(f"({_QUOTED})", text)
        pieces[::2] = [re.sub(rf"(?<![/.\w]){pattern}(?!\w*\.\w)", word, p) for p in pieces[::2]]
        text = "".join(pieces)
    return text


def with_flags(message: object) -> str:
    """The message, with flags where it names Python's keywords."""
    return printable(_reworded(str(message), _FLAGS))


def say(kind: str, message: object) -> None:
    """One line on standard error."""
    print(f"mtjax: {kind}: {' '.join(with_flags(message).split())}", file=sys.stderr)


@contextlib.contextmanager
def about_hypotheses() -> Iterator[set[str]]:
    """For a call that takes x0 and x1, which the commands call H0 and H1.

    Its warnings are given at the end, but for those whose text has been added to the set.
    """
    muted: set[str] = set()
    try:
        with collected_warnings() as caught:
            yield muted
    except ValueError as error:
        raise ValueError(_reworded(with_flags(error), _HYPOTHESES)) from error
    finally:
        for text, category in {str(warning): type(warning) for warning in caught}.items():
            if text not in muted:
                warn(_reworded(with_flags(text), _HYPOTHESES), category)
