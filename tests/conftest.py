import pytest

from torchsem.datasets import holzinger_swineford


@pytest.fixture
def holzinger():
    return holzinger_swineford()
