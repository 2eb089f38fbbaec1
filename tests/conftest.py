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


def pytest_collection_finish():
    """Otherwise every full collection of garbage walks torch's and the tests' own objects."""
    gc.freeze()
    gc.set_threshold(20_000)
