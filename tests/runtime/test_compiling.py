import numpy as np

from jaxdpro.runtime import compiling


def test_programs_are_dropped_before_the_memory_maps_run_out(monkeypatch):
    traces = []
    monkeypatch.setattr(compiling, "_JITTED", [])
    monkeypatch.setattr(compiling, "_COUNT_EVERY", 1)
    monkeypatch.setattr(compiling, "_MOST_MAPS", np.inf)
    shifted = compiling.tuned_jit(lambda v, by: (traces.append(by), v + by)[1], static=("by",))
    for by in (1, 2, 1):
        shifted(np.zeros(2), by)
    monkeypatch.setattr(compiling, "_MOST_MAPS", 0)
    assert [shifted(np.zeros(2), by)[0] for by in (2, 3, 1)] == [2, 3, 1]
    assert traces == [1, 2, 3, 1]
