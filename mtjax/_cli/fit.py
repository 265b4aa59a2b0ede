"""`mtjax fit`."""

import warnings
from argparse import Namespace

import mtjax as mt
from mtjax._cli.choices import criterion_of, model_of
from mtjax._cli.inputs import check_output, recordings_of


def run(options: Namespace) -> None:
    """Fit, save and report."""
    check_output(
        options.output,
        [options.h0, options.h1, options.steering, options.bank, *(options.signals or ())],
    )
    criterion, (x0, x1) = criterion_of(options), recordings_of(options.h0, options.h1, options)
    model = model_of(options, x0[0].shape[-1], has_h1=x1 is not None)
    with warnings.catch_warnings(record=True) as caught:
        rule = mt.fit(
            x0,
            x1,
            criterion,
            n=options.n,
            model=model,
            family=getattr(mt, options.family.title()),
            calibration=options.calibration,
            confidence=options.confidence,
        )
    for warning in caught:
        if str(warning.message) not in rule.report.warnings:  # the report is printed anyway
            warnings.warn(warning.message, stacklevel=1)
    mt.save(options.output, rule)
    sizes = " and ".join(
        f"{sum(part[..., 0].size for part in x):,}" for x in (x0, x1) if x is not None
    )
    print(f"{rule}\nFitted on {sizes} snapshots. Saved to {options.output}.")
