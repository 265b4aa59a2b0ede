import json
import socket
import subprocess
import sys

import jax
import numpy as np
import pytest
import reference as ref
from jax.sharding import AxisType, NamedSharding, PartitionSpec

import mtjax as mt

A, NP = ref.STEERING, mt.NeymanPearson(0.05)


@pytest.fixture(params=[AxisType.Auto, AxisType.Explicit], ids=["auto", "explicit"])
def mesh(request):
    return jax.make_mesh((4,), ("trials",), (request.param,), devices=jax.devices("cpu"))


@pytest.fixture(scope="module")
def rule():
    x = ref.detection_data(np.random.default_rng(0), 0.0, 4000)
    return mt.fit(*x, NP, n=20, model=mt.Detection(A))


def spread(x, mesh):
    return jax.device_put(x, NamedSharding(mesh, PartitionSpec("trials")))


@pytest.mark.parametrize("whole", [False, True])
@pytest.mark.slow
def test_simulation_gives_the_same_on_four_devices(rule, mesh, whole):
    def run(**options):
        scene = mt.sim.DetectionScene(A, 0.0, mt.sim.StudentNoise(3))
        return mt.sim.statistics(jax.random.key(0), rule, scene, 1, n=20, trials=1003, **options)

    np.testing.assert_allclose(
        run(mesh=mesh, whole_snapshots=whole), run(whole_snapshots=whole), 1e-5
    )


def test_a_batch_stays_on_its_devices(rule, mesh, rng):
    x = ref.contaminated(rng, 400, 20, 8)
    out = rule(spread(x, mesh))
    np.testing.assert_allclose(out.pvalue, rule(x).pvalue, 1e-3)
    assert out.statistic.sharding.shard_shape((400,)) == (100,)
    with jax.set_mesh(mesh):
        np.testing.assert_allclose(
            mt.statistic(rule.u, rule.score, spread(x, mesh)), out.statistic, 1e-5
        )
    large = jax.ShapeDtypeStruct((80_000, 20, 8), np.complex64, sharding=spread(x, mesh).sharding)
    program = jax.jit(lambda rule, x: rule(x).statistic).lower(rule, large).compile().as_text()
    assert "all-gather" not in program


def test_a_scan_stays_on_its_devices(mesh, rng):
    model, x = mt.Scan(ref.ula(np.linspace(-1, 1, 5))), ref.contaminated(rng, 400, 20, 8)
    rule = mt.fit(ref.contaminated(rng, 4000, 8), None, NP, n=20, model=model)
    cells = rule.scan(spread(x, mesh))
    np.testing.assert_allclose(cells, rule.scan(x), atol=1e-4)
    assert cells.sharding.shard_shape((400, 5)) == (100, 5)


@pytest.mark.parametrize("model", [mt.Detection(A), mt.Learned()], ids=["Detection", "Learned"])
@pytest.mark.slow
def test_the_objective_takes_sharded_training_data(mesh, rng, model):
    x = ref.detection_data(rng, 0.0, 4000)

    @jax.value_and_grad
    def loss(width, x0, x1):
        return mt.objective(mt.Gaussian(width, mt.Residual(A)), x0, x1, NP, n=20, model=model)

    for function in (loss, jax.jit(loss)):
        np.testing.assert_allclose(
            function(3.0, *(spread(part, mesh) for part in x)), loss(3.0, *x), 1e-3
        )


WORKER = """
import functools, json, sys
import jax, numpy as np
from jaxlib import _jax
# JAX has no setting for the address that Gloo listens on, which is otherwise the host name's.
_jax.make_gloo_tcp_collectives = functools.partial(
    _jax.make_gloo_tcp_collectives, hostname="127.0.0.1"
)
address, rank = sys.argv[1], int(sys.argv[2])
jax.distributed.initialize(
    address, 2, rank, coordinator_bind_address=address, initialization_timeout=100,
    cluster_detection_method="deactivate",
)
import mtjax as mt
mesh = jax.make_mesh((2,), ("trials",))
a = np.ones(4) / 2
scene = mt.sim.DetectionScene(a, 0.0, mt.sim.StudentNoise(3))
u, score, key = mt.Gaussian(3.0, mt.Residual(a)), mt.EnergyScore(a), jax.random.key(0)
x = np.asarray(scene.sample(key, 1, (8, 50)))

def results(mesh, place):
    simulated = mt.sim.statistics(key, mt.baselines.NSDD(a), scene, 1, n=20, trials=101, mesh=mesh)
    def loss(width, x0, x1):
        member = mt.Gaussian(width, u.distance)
        return mt.objective(member, x0, x1, mt.Bayes(), n=20, model=mt.Detection(a))
    value, slope = jax.jit(jax.value_and_grad(loss))(3.0, place(x[0]), place(2 * x[1]))
    total = jax.jit(lambda x: mt.statistic(u, score, x).sum())(place(x))
    return [*np.asarray(simulated).tolist(), float(value), float(slope), float(total)]

rows = jax.NamedSharding(mesh, jax.P("trials"))
spread = lambda v: jax.make_array_from_callback(v.shape, rows, lambda index: v[index])
print(json.dumps([jax.process_count(), results(mesh, spread), results(None, np.asarray)]))
"""


@pytest.mark.slow
def test_two_processes_agree_with_one():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    workers = [
        subprocess.Popen(
            [sys.executable, "-c", WORKER, address, str(rank)], stdout=subprocess.PIPE, text=True
        )
        for rank in (0, 1)
    ]
    try:
        outputs = [worker.communicate(timeout=200)[0] for worker in workers]
    finally:
        for worker in workers:
            worker.kill()
    assert [worker.returncode for worker in workers] == [0, 0]
    for output in outputs:
        processes, spread, alone = json.loads(output.splitlines()[-1])
        assert processes == 2
        np.testing.assert_allclose(spread, alone, 1e-4)


@pytest.mark.slow
def test_sharded_training_sets_are_tuned_where_they_are(rng):
    sets = np.array([ref.detection_data(rng, 0.0, 2000) for _ in range(4)], np.complex64)
    goal, model = mt.NeymanPearson(0.05), mt.Detection(ref.STEERING)
    widths = jax.jit(jax.vmap(lambda x: mt.tune(mt.Gaussian, *x, goal, n=20, model=model).u.width))
    mesh = jax.sharding.Mesh(jax.devices("cpu"), ("sets",))
    sharded = jax.device_put(sets, jax.NamedSharding(mesh, jax.P("sets")))
    program = widths.lower(sharded).compile()
    assert "all-gather" not in program.as_text()
    np.testing.assert_allclose(program(sharded), widths(sets), 1e-4)
