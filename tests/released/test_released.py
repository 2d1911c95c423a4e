"""Public calls give what they gave when they were released."""

import pytest

from tests.released.calls import HERE
from tests.released.calls_0_2 import CALLS
from tests.released.figures import compare, read

pytestmark = pytest.mark.filterwarnings("ignore::clusterrct.DesignWarning")
VALUES = read(HERE / "values.json")


def test_every_call_is_recorded_and_none_is_lost():
    assert set(CALLS) == set(VALUES)


@pytest.mark.parametrize("name", VALUES)
def test_a_call_gives_its_released_figures(name):
    compare(CALLS[name](), VALUES[name], name)
