"""Run by two gloo processes for test_distributed.py; each saves what it computed."""

import sys

import pytest
import torch
import torch.distributed as dist
from cases import close, draw, factor_cov, factor_text, generator
from torch.utils.data import DataLoader

from torchsem import BWLoss, DataError, OptionError, OptionWarning, SEMModule, bw_squared_rows

TEXT = factor_text(3, 2)
ROWS = draw(factor_cov(3, 2), 200) + 3


class Network(torch.nn.Module):
    def __init__(self, groups=None, **options):
        super().__init__()
        self.mixing = torch.nn.Parameter(
            torch.eye(6).double() + torch.rand(6, 6, generator=generator(0)) / 9
        )
        self.criterion = BWLoss(
            SEMModule(TEXT, means=True, groups=groups, dtype=torch.float64), **options
        )

    def forward(self, x):
        group = (
            (x[:, 0] > 3.3).long() if self.criterion.model._maps.structure.table.groups else None
        )
        return self.criterion(x @ self.mixing, group)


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
    running = {"standardize": True, "momentum": 0.5}
    for name, options in {
        "plain": {},
        "running": running,
        "groups": {"groups": [0, 1], **running},
        "refresh": {"momentum": 0.5, "refresh": 4},
        "refresh in groups": {"groups": [0, 1], "refresh": 4, **running},
    }.items():
        network = wrap(Network(**options))
        for step in range(2):
            (loss := network(rows + step * rows.roll(1, 1) / 9)).backward()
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


def check_pooled_batches(rank):
    """One process's mask marks nothing. Each gradient is doubled, since DDP would halve it."""
    x, y, is_real = ROWS[:20], 2 * ROWS[20:31], torch.arange(20) < 9
    own_x, own_y = (slice(12), slice(12, None))[rank], (slice(1), slice(1, None))[rank]
    for debias in (False, True):
        whole, part = x.clone().requires_grad_(), x[own_x].clone().requires_grad_()
        (expected := bw_squared_rows(whole, y, x_mask=is_real, debias=debias)).backward()
        options = {"x_mask": is_real[own_x], "debias": debias, "distributed": True}
        (found := bw_squared_rows(part, y[own_y], **options)).backward()
        close(found, expected, 1e-12)
        close(part.grad, 2 * whole.grad[own_x], 1e-12)
    compiled = torch.compile(bw_squared_rows, backend="aot_eager")
    close(compiled(x[own_x], y[own_y], distributed=True), bw_squared_rows(x, y), 1e-12)


def check_likelihoods_of_shards(rank):
    """The shards are unequal. Each group is a part of the work, so both processes get one."""
    answers, own = (ROWS > 3).double(), (slice(60), slice(60, None))[rank]
    labels = {
        "group": torch.arange(200) % 2,
        "cluster": torch.arange(200) // 4,
        "weights": 1 + ROWS[:, 0].abs(),
    }
    model = SEMModule(factor_text(6, 1), ordered=True, link="probit", groups=[0, 1])
    for names in (["group"], list(labels)):
        whole = model.fit(answers, **{name: labels[name] for name in names})
        pooled = model.fit(
            answers[own], distributed=True, **{name: labels[name][own] for name in names}
        )
        close(pooled.theta, whole.theta, 1e-6)
        close(pooled.vcov, whole.vcov, 1e-6)
    with pytest.raises(DataError, match="in several processes"):
        SEMModule(TEXT).fit(ROWS[own], cluster=torch.arange(len(ROWS[own])) // 4, distributed=True)


def other_uses(rank):
    """Each asserts for itself, on both processes."""
    from torch.distributed.fsdp import fully_shard

    rows = ROWS[rank::2].clone().requires_grad_()
    expected = torch.autograd.grad(Network()(rows), rows)[0]
    close(torch.func.grad(Network())(rows), expected, 1e-10)
    close(torch.func.jacrev(Network())(rows), expected, 1e-10)
    compiled = torch.compile(Network(), backend="aot_eager", fullgraph=True)
    close(torch.autograd.grad(compiled(rows), rows)[0], expected, 1e-10)

    whole, sharded = Network(distributed=False), Network()
    fully_shard(sharded.criterion.model, mesh=dist.init_device_mesh("cpu", (2,)))
    for network, x in ((whole, ROWS), (sharded, rows)):
        network(x).backward()
    close(
        sharded.criterion.model.raw_loadings.grad.full_tensor(),
        whole.criterion.model.raw_loadings.grad,
        1e-10,
    )

    # Each process has 4 of a batch's 8 rows. At the truth, the mean gradient in κ is zero.
    (truth := SEMModule(TEXT, dtype=torch.float64)).fit(cov=factor_cov(3, 2), n=99, se=None)
    batches, slopes = draw(factor_cov(3, 2), 1500, 4, seed=1 + rank), []
    for debias in (False, True):
        criterion = torch.nn.parallel.DistributedDataParallel(BWLoss(truth, True, debias=debias))
        truth.zero_grad()
        criterion(batches).mean().backward()
        slopes.append(truth.raw_uniqueness.grad.mean())
    assert slopes[0] > 0.1 and slopes[1].abs() < slopes[0] / 10, slopes

    alone = [dist.new_group([k]) for k in range(2)][rank]
    close(Network(process_group=alone)(rows), Network(distributed=False)(rows), 1e-10)

    check_pooled_batches(rank)

    gappy = ROWS.clone()
    gappy[::7, 2] = torch.nan
    pooled = SEMModule(TEXT).fit(gappy[rank::2], missing="two_stage", distributed=True)
    close(pooled.vcov, SEMModule(TEXT).fit(gappy, missing="two_stage").vcov, 1e-8)

    check_likelihoods_of_shards(rank)

    network = torch.nn.parallel.DistributedDataParallel(Network(momentum=0.5))
    with pytest.warns(OptionWarning, match="join"), network.join():
        for _ in range(1 + 2 * rank):
            network(rows.detach()).backward()
    with pytest.raises(OptionError, match="join"):
        Network(distributed=True)(rows)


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
    other_uses(rank)
    torch.save(saved, f"{folder}/{rank}.pt")
    dist.barrier()
    dist.destroy_process_group()
