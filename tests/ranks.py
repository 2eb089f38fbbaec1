"""Run by two gloo processes for test_distributed.py; each saves what it computed."""

import sys

import torch
import torch.distributed as dist
from cases import draw, factor_cov, factor_text, generator
from torch.utils.data import DataLoader

from torchsem import BWLoss, DataError, SEMModule

TEXT = factor_text(3, 2)
ROWS = draw(factor_cov(3, 2), 200) + 3


class Network(torch.nn.Module):
    def __init__(self, **options):
        super().__init__()
        self.mixing = torch.nn.Parameter(
            torch.eye(6).double() + torch.rand(6, 6, generator=generator(0)) / 9
        )
        self.criterion = BWLoss(SEMModule(TEXT, means=True, dtype=torch.float64), **options)

    def forward(self, x):
        return self.criterion(x @ self.mixing)


def compute(rows, wrap):
    found = {}
    for se in ("sandwich", "huber_white"):
        result = SEMModule(TEXT).fit(DataLoader(rows, batch_size=32), standardize=True, se=se)
        found[se] = (
            result.n,
            result.theta,
            result.vcov,
            result.test().statistic,
            list(result.history.loss),
        )
    for name, options in {"plain": {}, "running": {"standardize": True, "momentum": 0.5}}.items():
        network = wrap(Network(**options))
        for _ in range(2):
            (loss := network(rows)).backward()
        found[name] = (loss.detach(), [x.grad for x in network.parameters()])
    optimiser = torch.optim.LBFGS(
        (network := wrap(Network())).parameters(), max_iter=5, line_search_fn="strong_wolfe"
    )

    def closure():
        optimiser.zero_grad()
        (loss := network(rows)).backward()
        return loss

    optimiser.step(closure)
    found["lbfgs"] = [x.detach() for x in network.parameters()]
    return found


if __name__ == "__main__":
    rank, folder = int(sys.argv[1]), sys.argv[2]
    dist.init_process_group("gloo", f"file://{folder}/store", rank=rank, world_size=2)
    wrap = torch.nn.parallel.DistributedDataParallel
    saved = {first: compute((ROWS[:first], ROWS[first:])[rank], wrap) for first in (1, 130)}
    saved["errors"] = []
    for rows in (ROWS, ROWS[:, : 6 - rank]):
        try:
            SEMModule(TEXT).fit(DataLoader(rows, batch_size=50))
        except DataError as error:
            saved["errors"].append(str(error))
    torch.save(saved, f"{folder}/{rank}.pt")
    dist.destroy_process_group()
