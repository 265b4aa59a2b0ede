"""Compile for an accelerator without one, and print what the compiler says. Nothing is run.

Usage: make accelerators, or make gpu or make tpu for one of them

The first argument is gpu or tpu, and any others keep only the jobs whose name holds one of them.
Memory and traffic are a chip's, over its share of the batch.
"""

import math
import re
import socket
import sys
import time
import warnings
from pathlib import Path

if sys.argv[1:2] not in (["gpu"], ["tpu"]):
    sys.exit(__doc__)
if sys.argv[1] == "tpu" and [name for _, name in socket.if_nameindex()] != ["lo"]:
    sys.exit("The TPU library must not reach a network. Run: make tpu")

import jax
import numpy as np
import transformed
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


def launches(text, choose):
    """The kernels that one call launches, if `choose` picks among a conditional's branches.

    A loop whose length depends on the data counts once.
    """
    bodies = dict(re.findall(r"^(?:ENTRY )?%([\w.-]+) [^\n]*\{\n(.*?)^\}", text, re.M | re.S))

    def of_line(line):
        kind = re.search(r"[\])}] ([a-z-]+)\(", line)
        kind = kind[1] if kind else ""
        if kind == "while":
            trips = re.search(r'known_trip_count":\{"n":"(\d+)', line)
            parts = re.findall(r"(?:body|condition)=%([\w.-]+)", line)
            return sum(map(of_body, parts)) * (int(trips[1]) if trips else 1)
        called = re.findall(
            r"%([\w.-]+)", re.split("computations?=|to_apply=|calls=", line, maxsplit=1)[-1]
        )
        if kind == "conditional":
            return choose(of_body(name) for name in called if name in bodies)
        if kind == "call":
            return of_body(called[0])
        return kind in ("fusion", "custom-call", "sort", "copy")

    def of_body(name):
        return sum(map(of_line, bodies[name].splitlines()))

    return of_body(re.search(r"^ENTRY %([\w.-]+)", text, re.M)[1])


def is_wanted(name):
    return not sys.argv[2:] or any(part in name for part in sys.argv[2:])


def size_of(x):
    return x.size * x.dtype.itemsize if x else TRIALS * N * 8 * 8


def for_a_gpu():
    config = (Path(__file__).parent / "h100.txtpb").read_text()
    found = topologies.get_topology_desc(platform="cuda", target_config=config, topology="1x1x1")
    mesh = jax.sharding.Mesh(found.devices, ("chips",))

    def figures(function, shared, x):
        program = compiled(function, shared, x, mesh)[0]
        fewest, most = (launches(program.as_text(), choose) for choose in (min, max))
        memory = program.memory_analysis().temp_size_in_bytes / 1e6
        return f"{fewest} to {most}" if most > fewest else fewest, round(memory)

    print(f"JAX {jax.__version__}, for an H100")
    header("job", "input, MB", "launches", "memory, MB", "plain: launches", "memory, MB")
    for name, job in transformed.jobs():
        if is_wanted(name):
            x = batch(*job.shape, 8)
            both = (*figures(job.ours, job.shared, x), *figures(job.plain, job.shared, x))
            row(name, round(size_of(x) / 1e6), *both)
    for name, job in jobs(mesh):
        if is_wanted(name) and not name.startswith(("(36)", "`statistic`", "`rule.test")):
            function, shared, x = job()
            row(name, round(size_of(x) / 1e6) if x else "", *figures(function, shared, x), "", "")


def for_a_tpu():
    devices = topologies.get_topology_desc("v5e:2x2", "tpu").devices
    print(f"JAX {jax.__version__}, for {devices[0].device_kind}")
    for count in (1, 4):
        mesh = jax.sharding.Mesh(devices[:count], ("chips",))
        header(f"{count} chip(s)", "memory", "traffic", "compiling, CPU s", "between chips, kB")
        for name, job in jobs(mesh):
            if not is_wanted(f"{count}: {name}"):
                continue
            function, shared, x = job()
            program, seconds = compiled(function, shared, x, mesh)
            size = size_of(x) / count
            memory = program.memory_analysis().temp_size_in_bytes
            traffic = program.cost_analysis()["bytes accessed"]
            between = exchanged(program.as_text()) / 1000
            row(name, memory / size, traffic / size, seconds, between, digits=1)


if __name__ == "__main__":
    warnings.simplefilter("ignore", mt.FitWarning)
    for_a_gpu() if sys.argv[1] == "gpu" else for_a_tpu()
