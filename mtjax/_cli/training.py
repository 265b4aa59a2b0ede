"""The commands that learn: `fit`, `calibrate`, `compare` and `demo`."""

import functools
from argparse import Namespace
from collections.abc import Callable, Sequence

import jax
import numpy as np

import mtjax as mt
from mtjax._base.warn import printable, without_warnings
from mtjax._cli.choices import Layout, criterion_of, model_of, steering_of
from mtjax._cli.inputs import check_output, of_one_class, recordings_of, with_rows
from mtjax._cli.messages import about_hypotheses
from mtjax._cli.outputs import FigureFile
from mtjax._data.recording import breaks_of, described, names_of


def _reported(
    make: Callable[[], mt.Rule], output: str, verb: str, data: Sequence[list[np.ndarray]]
) -> None:
    """Make a rule from these recordings of each class. Warnings that its report repeats are
    muted."""
    with about_hypotheses() as muted:
        rule = make()
        muted.update(rule.report.warnings)
    mt.save(output, rule)
    sizes = " and ".join(f"{sum(part[..., 0].size for part in x):,}" for x in data)
    report = str(rule).replace("drop_targets=True", "--drop-targets")
    print(printable(f"{report}\n{verb} on {sizes} snapshots. Saved to {output}."))


def fit(options: Namespace) -> None:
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
    model = model_of(options, Layout.of(x0), has_h1=x1 is not None)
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
    _reported(make, options.output, "Fitted", [x for x in (x0, x1) if x is not None])


def calibrate(options: Namespace) -> None:
    """Give a saved rule a threshold for new noise, save it and report."""
    check_output(options.output, [options.rule, options.h0])
    rule = mt.load(options.rule, guess_gaps=None if options.guess_gaps else False)
    h0 = with_rows(of_one_class(options.h0, options), options.rows)
    goal = None if options.alpha is None else mt.NeymanPearson(options.alpha)
    _reported(lambda: mt.calibrate(rule, goal, h0=h0), options.output, "Calibrated", [h0])


def compare(options: Namespace) -> None:
    """Print the table, and draw the ROC curves."""
    if options.plot:
        check_output(
            options.plot,
            [options.h0, options.h1, options.steering, options.later_h0, options.later_h1],
        )
    figure = FigureFile(options.plot, (7, 5)) if options.plot else None
    criterion, (x0, x1) = criterion_of(options), recordings_of(options.h0, options.h1, options)
    steering = steering_of(options, Layout.of(x0)) if options.steering else None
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


_TRIALS, _N, _ALPHA, _SNR_DB = 100_000, 300, 1e-3, -5.0


def demo(options: Namespace) -> None:
    """Fit the detector, and print its simulated rates beside the GQLRT's."""
    keys = jax.random.split(jax.random.key(0), 4)
    a = mt.sim.ula_steering(8, np.pi / 3)
    scene = mt.sim.DetectionScene(a, _SNR_DB, mt.sim.ContaminatedNoise(0.25, 10.0))
    x0, x1 = (scene.sample(keys[k], k, (30_000,)) for k in (0, 1))
    print(
        f"A BPSK signal at {_SNR_DB:g} dB on 8 sensors. A quarter of the noise is 10× louder.\n"
        f"Each decision takes {_N} snapshots, at a false-alarm rate of {_ALPHA:g}.\n"
    )
    criterion, model = mt.NeymanPearson(_ALPHA), mt.Detection(a)
    rules = {"MT-GQLRT": mt.fit(x0, x1, criterion, n=_N, model=model)}
    # That the GQLRT cannot tell the hypotheses apart is what the table is to show.
    with without_warnings(mt.FitWarning):
        rules["GQLRT"] = mt.fit(x0, x1, criterion, n=_N, model=model, family=mt.Constant)
    print(f"{rules['MT-GQLRT']}\n\nOn {_TRIALS:,} fresh trials of each hypothesis:")
    print(f"  {'':10}{'detections':>12}{'false alarms':>14}")
    for name, rule in rules.items():
        t0, t1 = (
            mt.sim.statistics(keys[2 + k], rule, scene, k, n=_N, trials=_TRIALS) for k in (0, 1)
        )
        size, power = (np.mean(np.asarray(t) > float(rule.threshold)) for t in (t0, t1))
        print(f"  {name:10}{power:12.4f}{size:14.4f}")
