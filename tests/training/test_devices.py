"""The main paths on an imitation of a GPU, and on other platforms' quirks."""

import json
import os
import subprocess
import sys
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from cases import HERE

from conformance import devices
from torchsem._runtime import keeps_float32

# For four steps in a row. A mask is read, counted and applied, each of which waits.
WAITS = dict.fromkeys(
    ("default", "standardize", "momentum", "a fixed matrix", "a residual covariance", "two groups"),
    [2] * 4,
) | {"debias": [0] * 4, "a mask": [6] * 4}


@pytest.mark.slow
def test_the_imitated_device_gives_the_cpus_answers_with_few_waits():
    command = [sys.executable, HERE / "imitated_device.py"]
    environment = os.environ | {"PYTHONPATH": str(HERE.parent)}
    found = json.loads(subprocess.check_output(command, env=environment, timeout=280))
    assert found["like CUDA"].keys() == devices.SCENARIOS.keys()
    for kind in ("like CUDA", "without float64"):
        for name, gap in found[kind].items():
            assert isinstance(gap, float) and gap < devices.TOLERANCE, (kind, name, gap)
    refreshed = {name: x for name, x in found["waits"].items() if "refresh" in name}
    assert all(first <= 3 and not any(between) for first, *between in refreshed.values())
    assert len(refreshed) == 4 and found["waits"] == WAITS | refreshed
    assert found["many rows"] == 40_000


def test_without_a_gpu_the_check_says_so_and_fails(monkeypatch, capsys):
    monkeypatch.setattr(torch.accelerator, "is_available", lambda: False)
    assert devices.main() == 1 and "No GPU was found" in capsys.readouterr().out


@pytest.mark.parametrize("precision", ["highest", "high"])
def test_lowered_precision_is_seen_where_torch_has_only_its_older_setting(precision, monkeypatch):
    monkeypatch.setattr(torch.backends, "mkldnn", SimpleNamespace())
    monkeypatch.setattr(torch, "get_float32_matmul_precision", lambda: precision)
    assert keeps_float32(torch.ones(1)) == (precision == "highest")


@pytest.mark.parametrize("name", ["a step: default", "a fit: ML in groups", "a fit: FIML"])
def test_numpy_may_make_32_bit_integers_as_on_windows(name, monkeypatch):
    def narrowed(function):
        def call(*args, **kwargs):
            found = function(*args, **kwargs)
            is_default = len(args) == 1 or function.__name__ != "array"
            is_default &= "dtype" not in kwargs and found.dtype == np.int64
            return found.astype(np.int32) if is_default else found

        return call

    wanted = devices.SCENARIOS[name](torch.device("cpu"))
    for maker in ("arange", "array", "full"):
        monkeypatch.setattr(np, maker, narrowed(getattr(np, maker)))
    assert all(map(torch.equal, devices.SCENARIOS[name](torch.device("cpu")), wanted))
