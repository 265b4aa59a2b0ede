"""`mtjax demo`: the paper's detection example."""

from argparse import Namespace

import jax
import numpy as np

import mtjax as mt
from mtjax._base.warn import without_warnings

_TRIALS, _N, _ALPHA, _SNR_DB = 100_000, 300, 1e-3, -5.0


def run(options: Namespace) -> None:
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
