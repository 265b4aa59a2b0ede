"""`mtjax compare`."""

from argparse import Namespace

import mtjax as mt
from mtjax._base.warn import printable
from mtjax._cli.choices import criterion_of, steering_of
from mtjax._cli.figures import FigureFile
from mtjax._cli.inputs import check_output, recordings_of
from mtjax._cli.messages import about_hypotheses


def run(options: Namespace) -> None:
    """Print the table, and draw the ROC curves."""
    if options.plot:
        check_output(
            options.plot,
            [options.h0, options.h1, options.steering, options.later_h0, options.later_h1],
        )
    figure = FigureFile(options.plot, (7, 5)) if options.plot else None
    criterion, (x0, x1) = criterion_of(options), recordings_of(options.h0, options.h1, options)
    steering = steering_of(options) if options.steering else None
    if x1 is None and steering is None:
        raise ValueError(
            "Give two recordings, H0 and H1; one file with --label COLUMN; or noise alone with "
            "--steering."
        )
    if options.later_h1 and not options.later_h0:
        raise ValueError("--later-h1 needs --later-h0 too.")
    later = recordings_of(options.later_h0, options.later_h1, options) if options.later_h0 else None
    with about_hypotheses():
        result = mt.compare(
            x0,
            x1,
            criterion,
            n=options.n,
            later=later,
            steering=steering,
            snr_db=options.snr_db,
            guess_gaps=options.guess_gaps,
        )
    print(printable(str(result)))
    if figure:
        mt.plot.comparison(result, ax=figure.axes())
        figure.save()
    if all(row.error for row in result.rows.values()):
        raise ValueError("Every test failed; the table says why.")
