"""Every differentiable entry point, put through what users do to modules.

Each treatment must give the value and the gradients of a plain eager call.
"""

import copy
import functools
import io
import pickle

import pytest
import torch
import torch.distributed as dist
from cases import draw, factor_cov, randn
from torch import nn
from torch.distributions import kl_divergence
from torch.func import functional_call
from torch.fx.experimental.proxy_tensor import make_fx
from torch.nn.utils import parametrize, prune
from torch.optim import swa_utils
from torch.utils.checkpoint import checkpoint

from torchsem import BWLoss, OptionError, SEMModule, bw_squared, bw_squared_rows

TEXT = "f =~ x1 + x2 + x3; g =~ x4 + x5 + x6; g ~ f"
GROUP = torch.arange(40) % 2
MASK = torch.arange(5) < torch.tensor([5, 4, 2, 5, 3, 5, 0, 4])[:, None]
GROUPS = {"groups": [0, 1], "group_equal": ["loadings", "intercepts"]}
GAPS = torch.zeros(40, 6).index_put(
    (torch.arange(30), torch.arange(30) % 6), torch.tensor(torch.nan)
)
# For each: the model's options, the loss's, and the call.
ENTRIES = {
    "forward": ({}, {}, lambda c, x: (c.model() @ x.T).square().mean()),
    "bw_squared": ({}, {}, lambda c, x: bw_squared(x.T @ x / 40, c.model())),
    "two batches": ({}, {}, lambda c, x: bw_squared_rows(x[:9], x[9:] @ c.model())),
    "model.loss": ({"means": True}, {}, lambda c, x: c.model.loss(x)),
    "BWLoss": ({}, {}, lambda c, x: c(x)),
    "few rows": ({}, {"standardize": True}, lambda c, x: c(x[:5])),
    "momentum": ({}, {"standardize": True, "momentum": 0.3}, lambda c, x: c(x)),
    "groups": (GROUPS, {"standardize": True}, lambda c, x: c(x, GROUP)),
    "groups, momentum": (GROUPS, {"momentum": 0.3}, lambda c, x: c(x, GROUP)),
    "debias": ({}, {"debias": True}, lambda c, x: c(x[:9])),
    "debias, groups": (GROUPS, {"standardize": True, "debias": True}, lambda c, x: c(x, GROUP)),
    "mask": (GROUPS, {"momentum": 0.3}, lambda c, x: c(x.view(8, 5, 6), GROUP[:8], mask=MASK)),
    "regression": ({}, {}, lambda c, x: c.model.scores(x).pow(3).mean()),
    "bartlett": (GROUPS, {}, lambda c, x: c.model.scores(x, "bartlett", group=GROUP).pow(3).mean()),
    "log_prob": (GROUPS, {}, lambda c, x: c.model.log_prob(x + GAPS, group=GROUP).mean()),
    "posterior": ({}, {}, lambda c, x: divergences(c.model, x)),
    "predict": ({"means": True}, {}, lambda c, x: c.model.predict(x + GAPS).pow(3).mean()),
    "theta by row": (GROUPS, {}, lambda c, x: moderated(c.model, x)),
    "intervene": ({}, {}, lambda c, x: c.model.intervene({"f": x[:, 0]}).log_prob(x).mean()),
    "solve": (
        {},
        {},
        lambda c, x: c.model.solve(x.T @ x / 40, select="g ~ f", scale="all") * c.model().sum(),
    ),
}
ROWS = draw(factor_cov(3, 2, 0.5), 3, 40, seed=3) / 3 + draw(factor_cov(3, 2, 0.5), 40, seed=1)
UNITS = torch.tensor([0.1, 1, 10, 3, 0.3, 1], dtype=torch.float64)
HARD = {
    # No factors, so `solve` needs its restarts.
    "noise in unequal units": (randn(3, 40, 6, seed=2) + 5) * UNITS,
    # The fast path must decline these.
    "a constant and a copy": ROWS[..., [0, 1, 2, 3, 3, 5]].index_fill(-1, torch.tensor(5), 2.0),
    "nearly collapsed": ROWS[..., :1] + ROWS / 300,
}
pytestmark = pytest.mark.filterwarnings(
    "ignore::torchsem.BoundaryWarning",
    # torch remarks on hooks and on FSDP for any module whose inputs need no gradient.
    "ignore:Full backward hook is firing",
    "ignore:FSDP2-wrapped module .* returned a view",
)


def divergences(model, x):
    return kl_divergence(model.posterior(x + GAPS), model.factor_distribution()).mean()


def moderated(model, x):
    size = model._maps.structure.size
    start = model.unconstrain(x.new_full((size,), 0.5)) + model.direct_effects.mean()
    theta = model.constrain(start + x[:, :1] / 10)
    return model.log_prob(x, theta, group=GROUP).mean()


class Network(nn.Module):
    def __init__(self, entry, rows):
        super().__init__()
        self.rows = rows
        build, options, _ = ENTRIES[entry]
        self.entry, self.encoder = entry, nn.Linear(6, 6, bias=False, dtype=torch.float64)
        self.criterion = BWLoss(SEMModule(TEXT, dtype=torch.float64, **build), **options)
        nn.init.eye_(self.encoder.weight)

    def forward(self, x):
        with torch.autocast("cpu", enabled=False):
            features = self.encoder(x)
        if self.entry in ("forward", "bw_squared", "solve"):  # Their own products must stay exact.
            with torch.autocast("cpu", enabled=False):
                return ENTRIES[self.entry][2](self.criterion, features)
        return ENTRIES[self.entry][2](self.criterion, features)


def warmed_up(entry, rows):
    network = Network(entry, rows)
    network(rows[0]), network(rows[1])
    return network


def outcome(network, call=None):
    """The value, the gradients in x and in Λ, and the buffers."""
    x, model = network.rows[2].clone().requires_grad_(), network.criterion.model
    (value := (network if call is None else call)(x)).backward()
    loadings = next(p.grad for name, p in model.named_parameters() if "raw_loadings" in name)
    loadings = loadings.full_tensor() if hasattr(loadings, "full_tensor") else loadings
    return [value, x.grad, loadings, *network.buffers()]


def hooks(network):
    model, calls = network.criterion.model, []
    model.register_forward_pre_hook(lambda *_: calls.append("before"))
    model.register_forward_hook(lambda _, inputs, cov: calls.append(cov.shape[-1]))
    model.register_full_backward_pre_hook(lambda *_: calls.append("backward"))
    found = outcome(network)
    count = 1 + (network.entry == "posterior")  # That one asks for two distributions.
    assert calls == ["before", 6] * count + ["backward"] * count
    return found


class Doubled(nn.Module):
    def forward(self, x):
        return 2 * x

    def right_inverse(self, x):
        return x / 2


def parametrization(network):
    parametrize.register_parametrization(network.criterion.model, "raw_loadings", Doubled())
    value, in_x, in_loadings, *buffers = outcome(network)
    return [value, in_x, in_loadings / 2, *buffers]


def pruning(network):
    model = prune.identity(network.criterion.model, "raw_loadings")
    with torch.no_grad():  # What is pruned is out of date until the module's hook runs.
        model.raw_loadings = 0 * model.raw_loadings
    return outcome(network)[:3]


def freezing(network):
    network.criterion.model.raw_uniqueness.requires_grad_(False)
    found = outcome(network)
    assert network.criterion.model.raw_uniqueness.grad is None
    return found


def averaging(network, **options):
    average = swa_utils.AveragedModel(network, use_buffers=True, **options)
    for _ in range(3):
        average.update_parameters(network)
    network.load_state_dict(average.module.state_dict())
    return outcome(network)[:3]


def autocast(network):
    with torch.autocast("cpu", torch.bfloat16):
        return outcome(network)


def dtype_moves(network):
    state = copy.deepcopy(network.state_dict())
    assert network.bfloat16().criterion.model().dtype == torch.float32
    assert all(x.dtype in (torch.float32, torch.int64) for x in network.buffers())
    network.double().load_state_dict(state)
    return outcome(network)


def meta(network):
    with torch.device("meta"):
        empty = Network(network.entry, network.rows)
    empty.to_empty(device="cpu").load_state_dict(network.state_dict())
    return outcome(empty)


def saving(network):
    torch.save(network, stored := io.BytesIO())
    stored.seek(0)
    return outcome(torch.load(stored, weights_only=False))


def after_inference_mode(network):
    state = copy.deepcopy(network.state_dict())
    with torch.inference_mode():
        network(network.rows[0])
    network.load_state_dict(state)
    return outcome(network)


def func_grad(network):
    def call(parameters, x):
        return functional_call(network, parameters, (x,))

    (in_parameters, in_x), value = torch.func.grad_and_value(call, (0, 1))(
        dict(network.named_parameters()), network.rows[2]
    )
    return [value, in_x, in_parameters["criterion.model.raw_loadings"], *network.buffers()]


def func_jacfwd(network):
    in_x, value = torch.func.jacfwd(lambda x: (y := network(x), y), has_aux=True)(network.rows[2])
    return [value, in_x]


def func_vmap(network):
    if network.criterion.momentum:  # As with BatchNorm.
        with pytest.raises(OptionError, match="eval mode"):
            torch.vmap(network)(network.rows)
        return outcome(network)
    return outcome(network, lambda x: torch.vmap(network)(torch.stack([x, network.rows[0]]))[0])[:3]


def compiled(network):
    torch.compiler.reset()
    return outcome(network, torch.compile(network, backend="aot_eager", fullgraph=True))


def exported(network):
    program = torch.export.export(network, (network.rows[0],)).module()
    x = network.rows[2].clone().requires_grad_()
    return [value := program(x), torch.autograd.grad(value, x)[0]]


def traced(network):
    state = copy.deepcopy(network.state_dict())
    program = make_fx(network)(network.rows[0])
    network.load_state_dict(state)
    x = network.rows[2].clone().requires_grad_()
    return [value := program(x), torch.autograd.grad(value, x)[0]]


def in_place(network):
    """The features change before a gradient that is itself to be differentiated."""
    x, features = network.rows[2].clone().requires_grad_(), []
    network.encoder.register_forward_hook(lambda _, inputs, output: features.append(output))
    value = network(x)
    features[0].relu_()
    try:
        return [value, torch.autograd.grad(value, x, create_graph=True)[0]]
    except RuntimeError as error:
        assert "modified by an inplace operation" in str(error)
        return [value, outcome(warmed_up(network.entry, network.rows))[1]]


def ddp(network):
    return outcome(network, nn.parallel.DistributedDataParallel(network))


def fsdp2(network):
    from torch.distributed.fsdp import fully_shard

    fully_shard(
        network.criterion.model, mesh=dist.init_device_mesh("cpu", (1,)), reshard_after_forward=True
    )
    return outcome(network)


TREATMENTS = {
    **{
        f.__name__: f
        for f in (hooks, parametrization, pruning, freezing, averaging, autocast, dtype_moves, meta)
    },
    **{
        f.__name__: f
        for f in (
            saving,
            after_inference_mode,
            func_grad,
            func_jacfwd,
            func_vmap,
            compiled,
            exported,
        )
    },
    "ema": lambda network: averaging(network, multi_avg_fn=swa_utils.get_ema_multi_avg_fn(0.5)),
    "checkpoint": lambda network: outcome(
        network, lambda x: checkpoint(network, x, use_reentrant=False)
    ),
    "reentrant": lambda network: outcome(
        network, lambda x: checkpoint(network, x, use_reentrant=True)
    ),
    "traced": traced,
    "in_place": in_place,
    "ddp": ddp,
    "fsdp2": fsdp2,
}


PATH_CHANGING = ("hooks", "func_grad", "func_vmap", "checkpoint", "reentrant", "in_place")


@functools.cache
def plain_call(entry, batch):
    """The network before it, and its outcome."""
    network = warmed_up(entry, HARD.get(batch, ROWS))
    return pickle.dumps(network), outcome(network)


def check(entry, treatment, batch=None):
    stored, expected = plain_call(entry, batch)
    found = TREATMENTS[treatment](pickle.loads(stored))
    assert len(found) >= 2
    for a, b in zip(found, expected, strict=False):
        torch.testing.assert_close(
            a,
            b,
            atol=1e-7,
            rtol=1e-7 * (batch is not None),
            equal_nan=entry == "solve" and batch is not None,
            msg=lambda text: f"{treatment}: {text}",
        )


@pytest.fixture
def one_process(tmp_path):
    """`tests/moments/test_streams.py` runs two."""
    dist.init_process_group("gloo", f"file://{tmp_path}/store", rank=0, world_size=1)
    yield
    dist.destroy_process_group()


# Tracing is slow, and these entries run the same code as others do.
TRACED_ELSEWHERE = ("forward", "two batches", "BWLoss", "groups", "debias", "regression", "predict")
PAIRS = [
    (entry, treatment)
    for entry in ENTRIES
    for treatment in TREATMENTS
    if not (entry in TRACED_ELSEWHERE and treatment in ("traced", "exported", "compiled"))
]


@pytest.mark.slow_but_one_in(5)
@pytest.mark.parametrize(("entry", "treatment"), PAIRS)
def test_it_changes_nothing(entry, treatment, request):
    if treatment in ("ddp", "fsdp2"):
        request.getfixturevalue("one_process")
    check(entry, treatment)


@pytest.mark.slow_but_one_in(7)
@pytest.mark.filterwarnings("ignore::torchsem.SEMWarning")
@pytest.mark.parametrize("batch", HARD)
@pytest.mark.parametrize("entry", ENTRIES)
def test_nor_on_a_hard_batch(entry, batch):
    """By the treatments that change which path is taken, and are quick."""
    for treatment in ("checkpoint",) if entry == "solve" else PATH_CHANGING:  # That one is slow.
        check(entry, treatment, batch)


@pytest.mark.slow_but_one_in(2)
@pytest.mark.parametrize("options", [{"momentum": 0.3}, {"debias": True}], ids=str)
def test_a_fixed_target_with_a_mask_compiles_and_exports(options):
    def criterion():
        return BWLoss(factor_cov(3, 2), standardize=True, **options)

    x = ROWS[0].view(8, 5, 6).masked_fill(~MASK[..., None], torch.nan).requires_grad_()
    torch.compiler.reset()
    calls = [
        criterion(),
        torch.compile(criterion(), backend="aot_eager", fullgraph=True),
        torch.export.export(criterion(), (x.detach(),), {"mask": ~MASK}).module(),
    ]
    outcomes = [(value := call(x, mask=MASK), torch.autograd.grad(value, x)[0]) for call in calls]
    torch.testing.assert_close(outcomes[1:], outcomes[:1] * 2)
