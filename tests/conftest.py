import os
from pathlib import Path

import jax
import pytest

from spiremap.core.threads import numerics

pytest.register_assert_rewrite("tests.helpers")

SLOWEST = "posterior calibration dust devices flawed_maps resume maps adaptive mapmaking".split()


@pytest.fixture
def float64():
    """The numerics under which the top-level calls run the core."""
    with numerics():
        yield


@pytest.fixture
def compiled():
    """A list that gains an entry with each compilation."""
    events = []

    def listen(event, seconds, **_):
        events.extend([event] * event.endswith("jaxpr_to_mlir_module_duration"))

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield events
    jax.monitoring.unregister_event_duration_listener(listen)


@pytest.fixture(scope="session", autouse=True)
def shared_compilations(tmp_path_factory):
    """Let the workers of one run, and the processes they start, reuse each other's compilations."""
    base = tmp_path_factory.getbasetemp()
    folder = (base.parent if "PYTEST_XDIST_WORKER" in os.environ else base) / "compiled"
    folder = os.environ.setdefault("JAX_COMPILATION_CACHE_DIR", str(folder))
    jax.config.update("jax_compilation_cache_dir", folder)
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.2)


@pytest.fixture(scope="module", autouse=True)
def room_for_compiled_code():
    """Each kernel maps memory of its own, and XLA crashes at Linux's limit of 65,530 maps."""
    maps = Path("/proc/self/maps")
    if maps.exists() and maps.read_bytes().count(b"\n") > 35_000:
        jax.clear_caches()


def pytest_collection_modifyitems(items):
    """The slowest files go first, so that the workers finish together."""
    rank = {name: i - len(SLOWEST) for i, name in enumerate(SLOWEST)}
    items.sort(key=lambda item: rank.get(item.path.stem.removeprefix("test_"), 0))
