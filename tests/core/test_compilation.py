import threading

import jax
import numpy as np

from spiremap.core import compilation
from spiremap.core.threads import in_thread


def test_a_call_uses_what_another_thread_compiled_ahead(float64, compiled, monkeypatch):
    started, tracers = [], []
    monkeypatch.setattr(compilation, "usable_cores", lambda: 2)
    monkeypatch.setattr(compilation, "in_thread", lambda work: started.append(in_thread(work)))

    @compilation.jit
    def product(matrix, vector):
        tracers.append(threading.current_thread())
        return matrix @ vector

    matrix = jax.device_put(2 * np.eye(3), jax.devices()[0])
    product.compile_ahead(matrix, np.zeros(3))
    started[0].result()
    compiled.clear()
    np.testing.assert_array_equal(product(matrix, np.arange(3.0)), [0, 2, 4])
    assert not compiled and len(tracers) == 1 and tracers != [threading.current_thread()]
