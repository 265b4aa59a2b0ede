"""`mtjax calibrate`."""

from argparse import Namespace

import mtjax as mt
from mtjax._cli.inputs import check_output, of_one_class, with_rows
from mtjax._cli.report import reported


def run(options: Namespace) -> None:
    """Give a saved rule a threshold for new noise, save it and report."""
    check_output(options.output, [options.rule, options.h0])
    rule = mt.load(options.rule, guess_gaps=options.guess_gaps)
    if options.alpha is None and isinstance(rule.criterion, mt.Bayes):
        raise ValueError(
            "A Bayes rule needs both classes for its threshold. Give --alpha, or fit anew."
        )
    h0 = with_rows(of_one_class(options.h0, options), options.rows)
    goal = None if options.alpha is None else mt.NeymanPearson(options.alpha)
    reported(lambda: mt.calibrate(rule, goal, h0=h0), options.output, "Calibrated", [h0])
