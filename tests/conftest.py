import gc
import os
import re
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest
from hypothesis import settings

os.environ["MPLBACKEND"] = "Agg"
# Compiling takes most of the run, and these options shorten it. `XLA_FLAGS= make test` keeps the
# defaults. The workers inherit the flags, and share what they have compiled.
_QUICK_OPTIONS = {
    "xla_cpu_use_fusion_emitters": False,
    "xla_backend_optimization_level": 1,
    "xla_cpu_parallel_codegen_split_count": 1,
}
# A flag that this XLA does not know would abort the process, so another process tries each first.
_KNOWN_FLAGS = f"""
import contextlib, jax
for name, value in {_QUICK_OPTIONS}.items():
    with contextlib.suppress(jax.errors.JaxRuntimeError):
        jax.jit(lambda: 0, compiler_options={{name: value}}).lower().compile()
        print(f"--{{name}}={{value}}".lower(), end=" ")
"""
if "XLA_FLAGS" not in os.environ:
    os.environ["XLA_FLAGS"] = subprocess.check_output(
        [sys.executable, "-c", _KNOWN_FLAGS], text=True
    )
gc.set_threshold(100_000, 20, 100)  # tracing makes many objects, and little garbage
jax.config.update("jax_num_cpu_devices", 4)
jax.config.update("jax_numpy_rank_promotion", "raise")
jax.config.update("jax_compilation_cache_dir", str(Path(__file__).parents[1] / ".jax_cache"))
jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.05)
settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("seeded")


_OPTIONAL = (
    "edfio|equinox|flax|h5py|matplotlib|mne|nbformat|netCDF4|obspy|openpyxl|pandas|polars|pyedflib"
    "|pyts|sigmf|sklearn|soundfile|xarray"
)


def _skipped_if_a_package_is_missing(report):
    """So that the tests run wherever JAX does. `make test` installs them all."""
    if report.failed and (
        found := re.search(f"No module named '({_OPTIONAL})", str(report.longrepr))
    ):
        report.outcome, report.longrepr = "skipped", (report.nodeid, 0, f"needs {found[1]}")
    return report


@pytest.hookimpl(wrapper=True)
def pytest_make_collect_report():
    return _skipped_if_a_package_is_missing((yield))


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport():
    return _skipped_if_a_package_is_missing((yield))


def _is_light(item):
    return not item.get_closest_marker("heavy")


def pytest_collection_modifyitems(items):
    """The heavy tests stay together, so that one worker has their programs."""
    items.sort(key=_is_light)


@pytest.fixture(autouse=True)
def _optimised_only_if_heavy(request, monkeypatch):
    """Unoptimised programs compile in half the time, and run several times slower."""
    is_light = bool(os.environ["XLA_FLAGS"]) and _is_light(request.node)
    if jax.config.read("jax_disable_most_optimizations") and not is_light:
        jax.clear_caches()
    jax.config.update("jax_disable_most_optimizations", is_light)
    monkeypatch.setenv("JAX_DISABLE_MOST_OPTIMIZATIONS", str(is_light))


@pytest.fixture
def x64():
    with jax.enable_x64():
        yield


@pytest.fixture(autouse=True, scope="module")
def _room_for_programs():
    """Tests share compiled programs, until their pages near Linux's limit of 65530 mappings."""
    yield
    maps = Path("/proc/self/maps")
    if not maps.exists() or maps.read_bytes().count(b"\n") > 30_000:
        jax.clear_caches()


@pytest.fixture
def as_on(monkeypatch):
    """Makes programs take the forms of the platform that it is given."""

    def switch(platform):
        def choose(*arguments, default, **forms):
            return forms.get(platform, default)(*arguments)

        jax.clear_caches()
        monkeypatch.setattr(jax.lax, "platform_dependent", choose)

    yield switch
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


@pytest.fixture(scope="session")
def documented():
    """From a task of the benchmark's page to its figures: ours, and the usual tool's if any."""
    page = (Path(__file__).parents[1] / "docs/benchmark.md").read_text("utf-8").replace("−", "-")

    def figures(task):
        (cells,) = re.findall(
            rf"^\| {re.escape(task)}(?:, L = \d+)?†? \| \w+ \|(.*)", page, re.MULTILINE
        )
        return [float(cell.split()[-1]) for cell in cells.split("|")[:2] if cell.strip()]

    return figures
