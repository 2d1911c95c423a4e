"""Settings that spare the whole run some work."""

import gc
import os

import pytest

# wildboottest compiles a loop at each call, which takes longer than running it on small trials.
os.environ.setdefault("NUMBA_DISABLE_JIT", "1")


@pytest.hookimpl(wrapper=True)
def pytest_collection():
    """Set aside the libraries and the collected tests, which every full collection would visit.

    statsmodels asks for a full collection at each use of Holm's method.
    """
    gc.disable()
    try:
        return (yield)
    finally:
        gc.freeze()
        gc.enable()
