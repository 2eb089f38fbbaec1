"""The BW loss in a plain loop, and the small-batch bias with and without momentum."""

import sys

import torch

from torchsem import BWLoss, SEMModule

STEPS = 150 if "--short" in sys.argv else 2000
torch.manual_seed(0)

# Sixteen independent variables with one common variance, whose true value is 1.
SPEC = "\n".join(f"x{j} ~~ v*x{j}" for j in range(1, 17))


def learnt_variance(batch_size, momentum):
    model = SEMModule(SPEC)
    criterion = BWLoss(model, momentum=momentum)
    optimiser, trail = torch.optim.Adam(model.parameters(), lr=0.01), []
    for _ in range(STEPS):
        optimiser.zero_grad()
        criterion(torch.randn(batch_size, 16)).backward()
        optimiser.step()
        trail.append(model.theta.item())
    return torch.tensor(trail[STEPS // 2 :]).mean()


print("batch  no momentum  momentum 0.1  momentum 0.01")
for size in (16, 64, 256):
    print(f"{size:5}", *(f"{learnt_variance(size, m):12.3f}" for m in (None, 0.1, 0.01)))
