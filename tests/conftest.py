import os
from pathlib import Path

import jax
import numpy as np
import pytest
from hypothesis import settings

os.environ["MPLBACKEND"] = "Agg"
jax.config.update("jax_num_cpu_devices", 4)
jax.config.update("jax_numpy_rank_promotion", "raise")
# Compiling takes most of the run, and the workers share what they have compiled.
jax.config.update("jax_compilation_cache_dir", str(Path(__file__).parents[1] / ".jax_cache"))
jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("seeded")


@pytest.fixture
def x64():
    with jax.enable_x64():
        yield


@pytest.fixture(autouse=True, scope="module")
def _fresh_caches():
    """Frees compiled programs, and arrays that JAX has converted under another precision."""
    yield
    jax.clear_caches()


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.fixture(scope="session")
def measured():
    if "MTJAX_DATA" not in os.environ:
        pytest.skip("MTJAX_DATA does not name the folder of measured recordings")
    return Path(os.environ["MTJAX_DATA"])


@pytest.fixture
def compilations():
    """A list that grows by one with each compilation."""
    events = []

    def record(name, *_, **__):
        if name.endswith("backend_compile_duration"):
            events.append(name)

    jax.monitoring.register_event_duration_secs_listener(record)
    jax.jit(lambda v: v + 1)(1.0)
    assert events, "JAX no longer reports compilations under this name"
    yield events
    jax.monitoring.unregister_event_duration_listener(record)
