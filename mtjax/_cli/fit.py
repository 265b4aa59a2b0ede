"""`mtjax fit`."""

import functools
from argparse import Namespace

import mtjax as mt
from mtjax._cli.choices import criterion_of, model_of
from mtjax._cli.inputs import check_output, recordings_of, with_rows
from mtjax._cli.report import reported
from mtjax._data.recording import breaks_of, described, names_of, rate_of


def run(options: Namespace) -> None:
    """Fit, save and report."""
    check_output(
        options.output,
        [
            options.h0,
            options.h1,
            options.steering,
            options.bank,
            options.positions,
            *(options.signals or ()),
        ],
    )
    criterion, (x0, x1) = criterion_of(options), recordings_of(options.h0, options.h1, options)
    x0 = with_rows(x0, options.rows)
    if options.sample_rate:
        x0, x1 = (
            x
            and [
                described(part, names_of(part), options.sample_rate, breaks_of(part)) for part in x
            ]
            for x in (x0, x1)
        )
    model = model_of(options, x0[0].shape[-1], rate_of(x0), has_h1=x1 is not None)
    make = functools.partial(
        mt.fit,
        x0,
        x1,
        criterion,
        n=options.n,
        model=model,
        family=getattr(mt, options.family.title()),
        calibration=options.calibration,
        confidence=options.confidence,
        drop_targets=options.drop_targets,
        guess_gaps=options.guess_gaps,
    )
    reported(make, options.output, "Fitted", [x for x in (x0, x1) if x is not None])
