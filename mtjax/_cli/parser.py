"""The arguments of each command."""

import argparse
import re
import sys
from collections.abc import Callable
from typing import Any, NoReturn

from mtjax import __version__
from mtjax._base.limits import LIMITS

FAMILIES = ("gaussian", "student", "spline", "anisotropic", "constant")


# The options that each later release added. An abbreviation keeps the meaning that it first had.
_ADDED = (
    "--bank --cfar --dopplers --events --raw --raw-channels --sample-rate --skip-rows --snr-db "
    "--no-cache",
    "--band --bearing --bearings --drop-targets --elevation --lags --later-h0 --later-h1 "
    "--mismatch --positions "
    "--pulse-rate --rows --speed --untuned",
    "--no-breaks --no-guess-gaps --false-per-hour",
    "--utc",
)


_NUMBER = re.compile(r"\d*\.?\d+\.?(e[-+]?\d+)?", re.IGNORECASE)


class Parser(argparse.ArgumentParser):
    """Reports a mistake in one line."""

    def error(self, message: str) -> NoReturn:
        self.exit(2, f"mtjax: error: {message} (see {self.prog} --help)\n")

    def parse_known_args(self, args: Any = None, namespace: Any = None) -> Any:
        """Two numbers after --speed become one word. An option of any length would take a file."""
        words = list(sys.argv[1:] if args is None else args)
        for k in range(len(words) - 3, -1, -1):
            is_speed = len(words[k]) > 3 and "--speed".startswith(words[k])
            if is_speed and all(map(_NUMBER.fullmatch, words[k + 1 : k + 3])):
                words[k + 1 : k + 3] = [" ".join(words[k + 1 : k + 3])]
        options, rest = super().parse_known_args(words, namespace)
        if hasattr(options, "recordings") and not any(word.startswith("-") for word in rest):
            options.recordings, rest = options.recordings + rest, []  # more files, after a flag
        return options, rest

    def _get_option_tuples(self, option_string: str) -> list[Any]:
        def release(found: Any) -> int:
            is_new = found[1] == "--sample-rate" and not self.prog.endswith("apply")
            return (
                2
                if is_new
                else sum(k + 1 for k, new in enumerate(_ADDED) if found[1] in new.split())
            )

        matches = super()._get_option_tuples(option_string)
        return [found for found in matches if release(found) == min(map(release, matches))]


def count(text: str) -> int:
    """A whole number, at least 1."""
    if not text.isdecimal() or not int(text):
        raise argparse.ArgumentTypeError(f"must be a whole number, at least 1, not {text!r}")
    return int(text)


def at_most(name: str) -> Callable[[str], int]:
    """A `count` within the limit of this name."""

    def limited(text: str) -> int:
        if len(text) > 20 or count(text) > LIMITS[name]:
            raise argparse.ArgumentTypeError(f"can be at most {LIMITS[name]:,}, not {text}")
        return int(text)

    return limited


def hertz(text: str) -> float:
    """A rate that a recorder could have."""
    if not 1e-15 <= float(text) <= 1e15:
        raise argparse.ArgumentTypeError(
            f"must be a positive number from 1e-15 to 1e15, not {text}"
        )
    return float(text)


def lags(text: str) -> int | str:
    """A `count`, or auto."""
    return text if text == "auto" else count(text)


def speeds(text: str) -> list[float]:
    """One speed, or the lowest and the highest."""
    found = sorted(map(float, text.split()))
    if not 0 < len(found) < 3 or not 0 < found[0] <= found[-1] < float("inf"):
        raise argparse.ArgumentTypeError(f"must be one positive number or two, not {text!r}")
    return found


def rows(text: str) -> slice:
    """FIRST:END, of which either may be left out."""
    first, colon, end = text.partition(":")
    if not colon or not all(part.isdecimal() for part in (first, end) if part):
        raise argparse.ArgumentTypeError(f"must be FIRST:END, such as 0:40000, not {text!r}")
    return slice(int(first or 0), int(end) if end else None)


def column(text: str) -> int | str:
    """A position or a name."""
    return int(text) if text.removeprefix("-").isdecimal() else text


def columns(text: str) -> list[int | str]:
    """Names, positions and ranges such as 0-3, separated by commas."""
    chosen: list[int | str] = []
    for part in (part.strip() for part in text.split(",")):
        first, _, last = part.partition("-")
        is_range = first.isdecimal() and last.isdecimal()
        if is_range and len(chosen) + int(last) > LIMITS["columns"]:
            raise argparse.ArgumentTypeError(f"can reach at most {LIMITS['columns']:,}, not {last}")
        chosen += range(int(first), int(last) + 1) if is_range else [column(part)]
    return chosen


def _command(commands: Any, name: str, summary: str, *examples: str) -> argparse.ArgumentParser:
    parser = commands.add_parser(
        name,
        help=summary,
        description=summary,
        epilog="examples:\n" + "\n".join(f"  mtjax {name} {line}".rstrip() for line in examples),
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("--no-cache", action="store_true", help="keep no compiled programs on disk")
    return parser


def _add_reading(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group(
        "reading (FILE:NAME picks a variable, a sheet or a recording)"
    ).add_argument
    add("--columns", type=columns, help="the channels: names, or positions from 0, as in 0-3,7")
    add("--channels-as-rows", action="store_true", help="the file has a row for each channel")
    add(
        "--no-guess-gaps",
        dest="guess_gaps",
        action="store_false",
        help="zeros and repeated snapshots are data; only a NaN is a gap",
    )
    add(
        "--no-breaks",
        dest="breaks",
        action="store_false",
        help="the rows are consecutive, whatever the file's clock shows",
    )
    add("--iq", action="store_true", help="the columns are pairs of I and Q")
    add("--decimal", choices=(".", ","), metavar="MARK", help="'.' or ',', for ambiguous text")
    add("--skip-rows", type=int, default=0, metavar="K", help="text: ignore the first K lines")
    add("--raw", metavar="TYPE", help="the file is bare samples, such as cf32, cs16, cu8 or i16_be")
    add(
        "--raw-channels",
        type=at_most("columns"),
        metavar="P",
        help="interleaved in bare samples (default: 1)",
    )


def _add_training(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "h0",
        metavar="H0",
        help="the recording under H0, or one with a label column; several as a,b or as 'run*.edf'",
    )
    add("h1", metavar="H1", nargs="?", help="the recording under H1")
    add("-n", type=at_most("n"), required=True, help="snapshots in a decision")
    add("--label", type=column, metavar="COLUMN", help="the column that tells H0 from H1")
    add("--h1-label", metavar="VALUE", help="the label of H1 (default: the larger number)")
    add = parser.add_argument_group(
        "criterion: Neyman-Pearson, or Bayes with its options"
    ).add_argument
    add("--alpha", type=float, help="the false-alarm rate (default: 0.05)")
    add("--prior0", type=float, help="Bayes: the probability of H0 (default: 0.5)")
    add("--loss10", type=float, help="Bayes: the loss for a false alarm (default: 1)")
    add("--loss01", type=float, help="Bayes: the loss for a miss (default: 1)")


def _add_signal(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("the signal to detect in noise alone").add_argument
    add("--steering", metavar="FILE", help="the steering vector; for adaptive, or a subspace")
    add("--bank", metavar="FILE", help="a steering vector in each row, for scan")
    add(
        "--dopplers",
        type=at_most("scanned"),
        metavar="K",
        help="scan K Dopplers: cell k is k/K cycles a pulse",
    )
    add("--pulse-rate", type=hertz, metavar="HZ", help="give those Dopplers in Hz")
    add("--cfar", action="store_true", help="ignore the noise level")
    add("--snr-db", type=float, help="the signal level to design for")
    add("--mismatch", type=float, metavar="SHARE", help="of a target that may lie off its vector")
    add = parser.add_argument_group("a wave on an array of real sensors (wideband)").add_argument
    add("--positions", metavar="FILE", help="a row for each sensor: east and north, or lat and lon")
    add("--band", type=float, nargs=2, metavar=("LOW", "HIGH"), help="the signal's band, in Hz")
    add(
        "--speed",
        type=speeds,
        metavar="SPEED [HIGH]",
        help="in metres a second; detect takes a range",
    )
    add("--bearings", type=at_most("scanned"), metavar="K", help="scan so many (default: 120)")
    add(
        "--bearing",
        type=float,
        metavar="DEGREES",
        help="or this one: the source's, clockwise from north",
    )
    add("--elevation", type=float, metavar="DEGREES", help="the source's (default: 0)")
    add("--sample-rate", type=hertz, metavar="HZ", help="snapshots a second (default: the file's)")


def _add_fit(commands: Any) -> None:
    parser = _command(
        commands,
        "fit",
        "Fit a rule on a recording of each hypothesis, or of noise alone, and print its report.",
        "noise.npy target.npy -n 32 --alpha 0.05 -o rule.npz",
        "noise.npy --steering a.csv -n 64 --alpha 1e-3 --cfar -o rule.npz",
        "radar.npz:clutter --dopplers 16 -n 32 --alpha 0.02 -o rule.npz",
        "array.wav --rows 0:40000 --positions xy.csv --band 1 5 --speed 340 -n 1000 -o rule.npz",
        "radar.npz:clutter radar.npz:target -n 32 --family student -o rule.npz",
        "rest1.edf,rest2.edf 'task*.edf' -n 128 --lags auto -o rule.npz",
        "eeg.csv --label class -n 32 --prior0 0.5 -o rule.npz",
        "h0.mat h1.mat -n 300 --alpha 1e-3 --model detection --steering a.csv -o rule.npz",
    )
    _add_training(parser)
    parser.add_argument(
        "-o", "--output", required=True, metavar="RULE", help="the .npz file to write"
    )
    add = parser.add_argument_group("method (the first choice is the default)").add_argument
    add(
        "--model",
        choices=(
            "learned",
            "discriminant",
            "detection",
            "classification",
            "adaptive",
            "scan",
            "wideband",
        ),
    )
    add("--signals", nargs=2, metavar=("A0", "A1"), help="both signals, for classification")
    add("--widely-linear", action="store_true", help="use an improper signal of fixed phase")
    add("--lags", type=lags, metavar="L", help="discriminant: samples in a snapshot, or auto")
    add("--untuned", action="store_true", help="discriminant: take no steps of Adam")
    add("--family", choices=FAMILIES, default=FAMILIES[0])
    add("--confidence", type=float, help="keep the rate under alpha with this probability")
    add("--calibration", choices=("auto", "normal", "saddlepoint", "blocks"), default="auto")
    add(
        "--rows",
        type=rows,
        metavar="FIRST:END",
        help="fit on these rows of H0 alone; the report counts from FIRST",
    )
    add("--drop-targets", action="store_true", help="leave out what looks like the signal in H0")
    _add_signal(parser)
    _add_reading(parser)


def _add_detect(commands: Any) -> None:
    parser = _command(
        commands,
        "detect",
        "Find the events in one recording, with no training: the noise is learned as it goes.",
        "station.mseed --band 1 10",
        "array.wav --positions xy.csv --band 1 5 --speed 300 450 -o events.csv",
        "N*.mseed --positions stations.xml --band 1 5 --speed 300 450 --utc",
        "radar.npy --dopplers 16 --plot scan.png",
        "- --raw cs16 --raw-channels 8 --steering a.csv",
    )
    add = parser.add_argument
    add(
        "recordings",
        metavar="RECORDING",
        nargs="+",
        help="a file; one for each sensor or day; or - for WAV or bare samples on standard input",
    )
    add("-n", type=at_most("n"), help="snapshots in a decision (default: 32, or from the band)")
    add("--false-per-hour", type=float, metavar="R", help="false events in noise (default: 1)")
    add(
        "--alpha",
        type=float,
        help="or the rate for a window (default, without a sample rate: 0.001)",
    )
    add(
        "--memory",
        type=count,
        help="snapshots to learn from (default: 64 to 1024 windows, or a shorter file)",
    )
    add("--hop", type=at_most("hop"), help="snapshots between the starts of windows (default: n/4)")
    add("-o", "--output", metavar="FILE", help="where to write (default: standard output)")
    add("--format", choices=("csv", "json"), help="default: by the output's extension, or csv")
    add("--utc", action="store_true", help="add each event's start in ISO 8601, as a last column")
    add("--plot", metavar="IMAGE", help="draw the timeline, or a scan's cells, to this file")
    _add_signal(parser)
    _add_reading(parser)


def _add_calibrate(commands: Any) -> None:
    parser = _command(
        commands,
        "calibrate",
        "Set a rule's threshold anew on noise that has changed, and keep its test.",
        "rule.npz today.npy -o today.npz",
    )
    add = parser.add_argument
    add("rule", metavar="RULE", help="a file that `mtjax fit` wrote")
    add("h0", metavar="H0", help="a recording of the new noise, or several as for fit")
    add("-o", "--output", required=True, metavar="RULE", help="the .npz file to write")
    add("--alpha", type=float, help="the false-alarm rate (default: the rule's)")
    add("--rows", type=rows, metavar="FIRST:END", help="use these rows alone, from 0")
    _add_reading(parser)


def _add_compare(commands: Any) -> None:
    parser = _command(
        commands,
        "compare",
        "Cross-validate the tests that apply to your data, and say which is best.",
        "eeg.csv --label class -n 32 --plot roc.png",
        "rest.edf task.edf -n 128 --later-h0 rest2.edf --later-h1 task2.edf",
        "noise.npy --steering a.csv -n 64 --alpha 0.01",
    )
    _add_training(parser)
    add = parser.add_argument
    add("--steering", metavar="FILE", help="the signal's vector or subspace; without H1, injected")
    add("--snr-db", type=float, help="the injected signal's level, after whitening")
    add("--later-h0", metavar="H0", help="a later recording to try the tests on")
    add("--later-h1", metavar="H1", help="the same under H1")
    add("--plot", metavar="IMAGE", help="draw the ROC curves to this file")
    _add_reading(parser)


def _add_apply(commands: Any) -> None:
    parser = _command(
        commands,
        "apply",
        "Cut a recording into windows, and write a decision for each.",
        "rule.npz recording.npy -o decisions.csv",
        "rule.npz radar.npz:target --hop 8 --format json --plot timeline.png",
        "rule.npz capture.cs16 --hop 8 --events --sample-rate 2e6",
    )
    add = parser.add_argument
    add("rule", metavar="RULE", help="a file that `mtjax fit` wrote")
    add("recording", metavar="RECORDING")
    add("--hop", type=at_most("hop"), help="snapshots between the starts of windows (default: n)")
    add("-o", "--output", metavar="FILE", help="where to write (default: standard output)")
    add("--format", choices=("csv", "json"), help="default: by the output's extension, or csv")
    add("--events", action="store_true", help="write merged alarms in place of each window")
    add("--sample-rate", type=hertz, metavar="HZ", help="snapshots a second (default: the file's)")
    add("--plot", metavar="IMAGE", help="draw the timeline, or a scan's cells, to this file")
    _add_reading(parser)


def make_parser() -> Parser:
    """The parser of the whole command line."""
    parser = Parser(
        prog="mtjax",
        description="Decide between two hypotheses from multichannel data in heavy-tailed noise.",
        epilog="examples:\n  mtjax demo\n  mtjax fit h0.npy h1.npy -n 32 --alpha 0.05 -o rule.npz"
        "\n  mtjax apply rule.npz recording.npy -o decisions.csv",
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("--version", action="version", version=f"mtjax {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    _command(commands, "demo", "Fit the paper's detector, and compare it with the GQLRT.", "")
    _add_detect(commands)
    _add_fit(commands)
    _add_apply(commands)
    _add_calibrate(commands)
    _add_compare(commands)
    add = _command(
        commands,
        "reproduce",
        "Reproduce the paper's figures, each panel as a PNG and a CSV.",
        "--out figures --quick",
        "2 S4a --out figures",
    ).add_argument
    add("figures", metavar="FIGURE", nargs="*", help="1 to 4, S1 to S5, or a panel (default: all)")
    add("--out", required=True, metavar="DIR", help="finished panels there are not redone")
    add("--quick", action="store_true", help="fewer trials and points, for a first look")
    return parser
