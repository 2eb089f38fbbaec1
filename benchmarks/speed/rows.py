"""`bw_squared_rows` beside what an engineer would use instead: its speed, and its gradient's error.

`make bench ARGS=two_batches` gives the times, and `python -m benchmarks.speed.rows` the errors.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from benchmarks.features import image_features, like_features, text_features
from benchmarks.speed.analyses import Rows
from benchmarks.tools import check, timed
from torchsem import bw_squared, bw_squared_rows

Distance = Callable[[Tensor, Tensor], Tensor]
# The rows of x, the rows of y, and the features.
SHAPES = [
    (16, 16, 128),
    (64, 64, 384),
    (64, 64, 1024),
    (64, 64, 16384),
    (256, 256, 384),
    (256, 256, 4096),
    (512, 512, 512),
    (32, 2000, 384),
    (1024, 1024, 384),
    (2048, 2048, 64),
]
_MOST_FEATURES_FOR_COVARIANCES = 1024  # With more, each call of those peers takes a minute.


def by_svd(x: Tensor, y: Tensor) -> Tensor:
    """The three lines that one would write by hand."""
    x_mean, y_mean = x.mean(0), y.mean(0)
    x, y = (x - x_mean) / len(x) ** 0.5, (y - y_mean) / len(y) ** 0.5
    traces = x.square().sum() + y.square().sum() + (x_mean - y_mean).square().sum()
    return traces - 2 * torch.linalg.svdvals(x @ y.T).sum()


def _moments(rows: Tensor) -> tuple[Tensor, Tensor]:
    return rows.mean(0), rows.T.cov(correction=0)


def by_covariances(x: Tensor, y: Tensor) -> Tensor:
    (x_mean, x_cov), (y_mean, y_cov) = _moments(x), _moments(y)
    return bw_squared(x_cov, y_cov) + (x_mean - y_mean).square().sum()


def by_pot(x: Tensor, y: Tensor) -> Tensor:
    import ot

    (x_mean, x_cov), (y_mean, y_cov) = _moments(x), _moments(y)
    return ot.gaussian.bures_wasserstein_distance(x_mean, y_mean, x_cov, y_cov) ** 2


def by_torchmetrics(x: Tensor, y: Tensor) -> Tensor:
    """Its FID metric keeps no gradient, so this calls the formula inside it."""
    from torchmetrics.image.fid import _compute_fid

    return _compute_fid(*_moments(x), *_moments(y))


def value_and_gradient(distance: Distance, x: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
    x = x.detach().requires_grad_()
    value = distance(x, y)
    return value.detach(), torch.autograd.grad(value, x)[0]


def _pair(n: int, m: int, p: int) -> tuple[Tensor, Tensor]:
    """Real features if there are any of that width, and otherwise a random network's."""
    if p == 384:
        rows = image_features()[0]
    else:  # A very wide one is several side by side.
        rows = torch.cat([like_features(n + m, min(p, 1024), k) for k in range(-(-p // 1024))], 1)
    return rows[:n].clone(), rows[n : n + m].clone()


def two_batches() -> Rows:
    for n, m, p in SHAPES:
        x, y = _pair(n, m, p)
        check("the distance", bw_squared_rows(x, y) / by_svd(x.double(), y.double()), 1, 1e-6)
        peers = {"svdvals": by_svd}
        if p <= _MOST_FEATURES_FOR_COVARIANCES:
            peers |= {"POT": by_pot, "torchmetrics": by_torchmetrics}
        for name, peer in peers.items():
            try:
                own, other = timed(
                    lambda x=x, y=y: value_and_gradient(bw_squared_rows, x, y),
                    lambda x=x, y=y, peer=peer: value_and_gradient(peer, x, y),
                )
            except RuntimeError:  # The peer's decomposition failed on a singular covariance.
                continue
            yield f"rows {n} and {m}, p = {p}", own, name, other
    for n in (10_000, 100_000):  # Here the SVD would need an n × n matrix.
        x, y = _pair(n, n, 128)
        own, other = timed(
            lambda x=x, y=y: value_and_gradient(bw_squared_rows, x, y),
            lambda x=x, y=y: value_and_gradient(by_pot, x, y),
        )
        yield f"rows {n} each, p = 128", own, "POT", other


def gradient_errors() -> None:
    """Each float32 gradient's distance from the float64 SVD's, relative to that one's norm."""
    methods = {
        "bw_squared_rows": bw_squared_rows,
        "bw_squared": by_covariances,
        "svdvals": by_svd,
        "POT": by_pot,
        "torchmetrics": by_torchmetrics,
    }
    print(f"{'':28}" + "".join(f"{name:>16}" for name in methods))
    for kind, features in (("images", image_features()[0]), ("text", text_features()[0])):
        cases = {f"{n} rows": (features[:n], features[n : 2 * n]) for n in (64, 256, 1024)}
        x, y = cases["64 rows"]
        cases["64 rows, nearly equal"] = x, x.lerp(y, 1e-3)
        for case, (x, y) in cases.items():
            true = value_and_gradient(by_svd, x.double(), y.double())[1]
            errors = []
            for method in methods.values():
                try:
                    error = (value_and_gradient(method, x, y)[1] - true).norm() / true.norm()
                    errors.append(f"{error:>16.0e}")
                except RuntimeError:
                    errors.append(f"{'raises':>16}")
            print(f"{f'{kind}, {case}':<28}" + "".join(errors))


if __name__ == "__main__":
    gradient_errors()
