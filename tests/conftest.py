"""Keep the garbage collector off the objects that last for the whole run."""

import gc

import pytest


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
