"""Compile for a TPU v5e without one, and print what the compiler says. Nothing is run.

Usage: make accelerators

Arguments keep only the jobs whose name holds one of them. Memory and traffic are a chip's, over its
share of the batch. The traffic counts branches that are not taken, and a loop's body once.
"""

import math
import re
import socket
import sys
import time
import warnings

if [name for _, name in socket.if_nameindex()] != ["lo"]:
    sys.exit("The TPU library must not reach a network. Run: make accelerators")

import jax
import numpy as np
from jax.experimental import topologies
from models import GOAL, KEY, MODELS, SCENE, SCORE, A, N, U, as_taken_by, plain, rule_of
from tables import header, row

import mtjax as mt

TRIALS = 10_000


def batch(*shape, dtype=np.complex64):
    return jax.ShapeDtypeStruct(shape, dtype)


def jobs(mesh):
    """Each job's name, and what gives its function, its small arguments, and its batch or None."""
    x = batch(TRIALS, N, 8)
    yield "(36) in three lines of `jax.numpy`", lambda: (plain, (A, 5.0), x)
    yield "`statistic`", lambda: (lambda parts, x: mt.statistic(*parts, x), (U, SCORE), x)
    for name in MODELS:
        own = batch(TRIALS, N, 8, dtype=as_taken_by(name, A).dtype)
        if mesh.size == 1:
            yield (
                f"`rule.test(x)`, {name}",
                lambda name=name, own=own: (lambda test, x: test(x), rule_of(name).test, own),
            )
        yield (
            f"`rule(x)`, {name}",
            lambda name=name, own=own: (lambda rule, x: rule(x), rule_of(name), own),
        )

    def slide(rule, x):
        """Each chip has a recording of its own."""
        each = jax.shard_map(
            lambda rule, x: rule.slide(x, hop=10),
            mesh=mesh,
            in_specs=(jax.P(), jax.P("chips")),
            out_specs=jax.P("chips"),
            check_vma=False,
        )
        return each(rule, x)

    recordings = batch(TRIALS * N, 8)
    yield "`slide`, hop 10", lambda: (slide, rule_of("`Detection`"), recordings)

    def loss(u, x):
        return mt.objective(u, x, 1.1 * x, GOAL, n=N, model=mt.Detection(A))

    yield "the gradient of `objective`", lambda: (jax.grad(loss), U, batch(TRIALS * N, 8))

    def tune(model, x):
        return jax.vmap(lambda x: mt.tune(mt.Gaussian, *x, GOAL, n=N, model=model))(x)

    yield "`tune` under `vmap`, 48 sets", lambda: (tune, mt.Detection(A), batch(48, 2, 30_000, 8))
    options = {"n": N, "mesh": mesh if mesh.size > 1 else None}

    def simulate(parts, _):
        return mt.sim.statistics(*parts, 0, trials=TRIALS, **options)

    def tail_rate(parts, _):
        return mt.sim.tail_rate(*parts, 2.0, **options)

    yield "`sim.statistics`", lambda: (simulate, (KEY, rule_of("`Detection`").test, SCENE), None)
    yield "`sim.tail_rate`", lambda: (tail_rate, (KEY, rule_of("`Detection`").test, SCENE), None)


def exchanged(text):
    """The bytes of the results of the operations between chips."""
    kinds = "all-gather|all-reduce|all-to-all|collective-permute|reduce-scatter"
    results = re.findall(rf"= (.*?) (?:{kinds})(?:-done)?\(", text)
    arrays = re.findall(r"[a-z]+?(\d*)\[([\d,]*)\]", " ".join(results))
    return sum(
        int(bits or 8) // 8 * math.prod(map(int, filter(None, shape.split(","))))
        for bits, shape in arrays
    )


def compiled(function, shared, x, mesh):
    def placed(leaf, *spec):
        kind = jax.typeof(leaf) if not isinstance(leaf, jax.ShapeDtypeStruct) else leaf
        where = jax.NamedSharding(mesh, jax.P(*spec))
        return jax.ShapeDtypeStruct(kind.shape, kind.dtype, sharding=where)

    arguments = jax.tree.map(placed, shared), x and placed(x, "chips")
    start = time.process_time()
    program = jax.jit(function).lower(*arguments).compile()
    return program, time.process_time() - start


def main():
    warnings.simplefilter("ignore", mt.FitWarning)
    devices = topologies.get_topology_desc("v5e:2x2", "tpu").devices
    print(f"JAX {jax.__version__}, for {devices[0].device_kind}")
    for count in (1, 4):
        mesh = jax.sharding.Mesh(devices[:count], ("chips",))
        header(f"{count} chip(s)", "memory", "traffic", "compiling, CPU s", "between chips, kB")
        for name, job in jobs(mesh):
            if sys.argv[1:] and not any(part in f"{count}: {name}" for part in sys.argv[1:]):
                continue
            function, shared, x = job()
            program, seconds = compiled(function, shared, x, mesh)
            size = (x.size * x.dtype.itemsize if x else TRIALS * N * 8 * 8) / count
            memory = program.memory_analysis().temp_size_in_bytes
            traffic = program.cost_analysis()["bytes accessed"]
            between = exchanged(program.as_text()) / 1000
            row(name, memory / size, traffic / size, seconds, between, digits=1)


if __name__ == "__main__":
    main()
