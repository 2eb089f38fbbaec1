import collections
import gc
import sys

import pytest

from torchsem.datasets import holzinger_swineford

collect_ignore = ["imitated_device.py"]  # Importing it registers a device for good.


@pytest.fixture
def holzinger():
    return holzinger_swineford()


@pytest.fixture(autouse=True)
def loopback(monkeypatch):
    """Processes that a test starts talk over loopback, and draw without a screen."""
    monkeypatch.setenv("GLOO_SOCKET_IFNAME", "lo0" if sys.platform == "darwin" else "lo")
    monkeypatch.setenv("MPLBACKEND", "Agg")


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """`slow_but_one_in(k)` leaves every k-th case of a test to `make test`, from the first."""
    seen = collections.Counter()
    for item in items:
        if marker := item.get_closest_marker("slow_but_one_in"):
            if seen[item.function] % marker.args[0]:
                item.add_marker("slow")
            seen[item.function] += 1


def pytest_collection_finish():
    """Otherwise every full collection of garbage walks torch's and the tests' own objects."""
    gc.freeze()
    gc.set_threshold(20_000)
