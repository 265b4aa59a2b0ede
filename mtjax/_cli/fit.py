"""`mtjax fit`."""

import warnings
from argparse import Namespace

import mtjax as mt
from mtjax._base.channels import described, names_of, rate_of
from mtjax._cli.choices import criterion_of, model_of
from mtjax._cli.inputs import check_output, recordings_of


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
    if options.rows:
        if len(x0) > 1 or x0[0].ndim > 2 or not len(x0[0][options.rows]):
            raise ValueError(
                f"--rows must lie within one recording of H0, which has {len(x0[0]):,}."
            )
        x0 = [x0[0][options.rows]]
    if options.sample_rate:
        x0, x1 = (
            x and [described(part, names_of(part), options.sample_rate) for part in x]
            for x in (x0, x1)
        )
    model = model_of(options, x0[0].shape[-1], rate_of(x0), has_h1=x1 is not None)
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
