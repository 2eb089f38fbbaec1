"""Moments from batches, and from two real processes."""

import subprocess
import sys

import pytest
import ranks
import torch
from cases import HERE, ITEMS, THREE, close, covariance, randn
from torch.utils.data import DataLoader, TensorDataset

from torchsem import DataError, DataWarning, OptionError, RunningMoments, SEMModule, compare


def test_running_moments_merge_and_survive_an_offset():
    x = randn(1000, 4)
    left, right = RunningMoments(4), RunningMoments(4)
    for k, batch in enumerate((x + 1e9).split(7)):
        (left if k % 3 else right).update(batch)
    whole = left.merge(right).merge(RunningMoments(4))
    assert whole.n == 1000
    close(whole.cov(), covariance(x), 1e-6)
    close(whole.mean - 1e9, x.mean(0), 1e-5)


class Counted:
    def __init__(self, x):
        self.loader, self.passes = DataLoader(TensorDataset(x), batch_size=50, shuffle=True), 0

    def __iter__(self):
        self.passes += 1
        return iter(self.loader)


@pytest.mark.parametrize(("estimator", "passes"), [("bw", 2), ("ml", 1), ("uls", 2)])
@pytest.mark.parametrize("means", [False, True])
def test_a_loader_gives_the_fit_of_its_rows(holzinger, estimator, passes, means):
    x, model = torch.tensor(holzinger[ITEMS].to_numpy()), SEMModule(THREE, means=means)
    held, streamed = (
        model.fit(x, estimator=estimator),
        model.fit(loader := Counted(x), estimator=estimator),
    )
    close(streamed.vcov, held.vcov, 1e-9)
    close(streamed.test().statistic, held.test().statistic, 1e-6)
    assert "CFI" in streamed.summary() and loader.passes == passes


def test_what_needs_the_rows_again(holzinger):
    x = torch.tensor(holzinger[ITEMS].to_numpy())
    small, large = (SEMModule(THREE + extra, ITEMS).fit(Counted(x)) for extra in ("", "\nf1 =~ x9"))
    assert compare(small, large).pvalue < 1e-4
    with pytest.raises(DataError, match="does not keep its loader"):
        small.modification_indices()
    with pytest.raises(DataError, match="second pass"):
        SEMModule(THREE).fit(iter(x.split(50)))
    assert SEMModule(THREE).fit(iter(x.split(50)), se="normal").test().pvalue < 1e-4
    with pytest.raises(OptionError, match="in memory"):
        SEMModule(THREE).fit(Counted(x), se="bootstrap")
    with pytest.warns(DataWarning, match="drop_last"):
        SEMModule(THREE).fit(DataLoader(x, batch_size=50, drop_last=True))


@pytest.mark.slow
def test_two_processes_with_unequal_shards_equal_one(tmp_path):
    workers = [
        subprocess.Popen([sys.executable, HERE / "ranks.py", str(rank), tmp_path])
        for rank in (0, 1)
    ]
    try:
        assert [worker.wait(200) for worker in workers] == [0, 0]
    finally:
        for worker in workers:
            worker.kill()
    first, second = (torch.load(tmp_path / f"{rank}.pt") for rank in (0, 1))
    alone = ranks.compute(ranks.ROWS, lambda network: network)
    for split in (1, 130):
        torch.testing.assert_close(first[split], second[split], atol=0, rtol=0)
        torch.testing.assert_close(first[split], alone, atol=1e-7, rtol=1e-7)
    assert all("same rows" in saved["errors"][0] for saved in (first, second))
    assert "Another process" in first["errors"][1] and "shape" in second["errors"][1]
