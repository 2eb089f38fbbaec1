"""Padded batches with a mask, and a fixed matrix as the target."""

import copy

import numpy as np
import pandas as pd
import pytest
import torch
from cases import close, covariance, draw, factor_cov, factor_text, randn
from torch.utils.data import DataLoader, TensorDataset

from torchsem import BWLoss, DataError, OptionError, SEMModule, bw_squared, explore

TEXT, NAMES = factor_text(3, 2), [f"x{j}" for j in range(1, 7)]
LENGTHS = torch.tensor([9, 3, 0, 7, 9, 5, 8, 6] * 3)
MASK = torch.arange(9) < LENGTHS[:, None]
SPEAKER = torch.arange(len(MASK)) % 2  # One label for each sequence.
HIDDEN = draw(factor_cov(3, 2), *MASK.shape) * (1 + SPEAKER[:, None, None]) + 5
HIDDEN[~MASK] = torch.tensor([torch.nan, torch.inf, 0, 0, 1e30, 0], dtype=torch.float64)
TOKEN_SPEAKER = SPEAKER.repeat_interleave(LENGTHS)
OPTIONS = [
    {},
    {"standardize": True},
    {"momentum": 0.3},
    {"standardize": True, "momentum": 0.3},
    {"debias": True},
    {"standardize": True, "debias": True},
]


def outcome(criterion, x, *group, **mask):
    """The value and gradient at a second step, and the state after it."""
    criterion(x.flip(-1).roll(1, -1), *group, **mask)
    x = x.clone().requires_grad_()
    value = criterion(x, *group, **mask)
    return value, torch.autograd.grad(value, x)[0], list(criterion.state_dict().values())


@pytest.mark.parametrize("is_hidden", [False, True])
@pytest.mark.parametrize("groups", [None, [0, 1]])
@pytest.mark.parametrize("options", OPTIONS, ids=str)
def test_a_masked_loss_is_that_of_the_marked_rows(options, groups, is_hidden, monkeypatch):
    if is_hidden:  # As in a compiled step, which `test_torch_contracts.py` runs.
        monkeypatch.setattr("torchsem._training.step_rows.is_readable", lambda mask: False)
    criterion = BWLoss(SEMModule(TEXT, groups=groups, dtype=torch.float64), **options)
    expected = outcome(copy.deepcopy(criterion), HIDDEN[MASK], groups and TOKEN_SPEAKER)
    value, in_x, state = outcome(criterion, HIDDEN, groups and SPEAKER, mask=MASK.long())
    close(value, expected[0], 1e-9)
    close(in_x[MASK], expected[1], 1e-9)
    assert not in_x[~MASK].any()
    for found, true in zip(state, expected[2], strict=True):
        close(found, true, 1e-9)


def as_columns(hidden):
    return dict(zip(NAMES, hidden.unbind(-1), strict=True))


def test_a_mask_with_other_kinds_of_data_and_labels():
    model = SEMModule(TEXT, groups=["a", "b"], dtype=torch.float64)
    words = np.array(["a", "b"])
    expected = model.loss(HIDDEN[MASK], words[TOKEN_SPEAKER])
    by_token = np.where(MASK, words[SPEAKER][:, None], "padding")
    batch = as_columns(HIDDEN) | {"attention_mask": MASK, "who": list(words[SPEAKER]), "step": 3}
    table = pd.DataFrame(HIDDEN.flatten(0, 1).numpy(), columns=NAMES)
    table = table.assign(real=MASK.flatten().numpy(), who=by_token.flatten())
    theta = model.fit(HIDDEN[MASK], group=words[TOKEN_SPEAKER]).theta
    model.reset_parameters()
    for data, group, mask in [
        (HIDDEN.numpy(), by_token, MASK.tolist()),
        (list(HIDDEN), list(words[SPEAKER]), MASK),
        (batch, "who", "attention_mask"),
        (table, table.who, table.real),
        (table, "who", "real"),
    ]:
        close(model.loss(data, group, mask=mask), expected, 1e-10)
        close(copy.deepcopy(model).fit(data, group=group, mask=mask).theta, theta, 1e-10)


@pytest.mark.filterwarnings("ignore:With only 21 clusters")
def test_a_masked_fit_takes_weights_and_clusters_for_each_sequence():
    sequence, weights = torch.arange(len(MASK)), 1.0 + SPEAKER
    found = SEMModule(TEXT).fit(HIDDEN, mask=MASK, cluster=sequence, weights=weights)
    by_token = {"cluster": sequence.repeat_interleave(LENGTHS), "weights": 1.0 + TOKEN_SPEAKER}
    close(found.vcov, SEMModule(TEXT).fit(HIDDEN[MASK], **by_token).vcov, 1e-10)
    assert found.n == MASK.sum() and "as independent" not in found.summary()
    assert "as independent" in SEMModule(TEXT).fit(HIDDEN, mask=MASK).summary()


@pytest.mark.parametrize("missing", ["listwise", "two_stage"])
def test_a_loader_names_its_mask(missing):
    expected = SEMModule(TEXT).fit(HIDDEN[MASK], missing=missing)
    tuples = DataLoader(TensorDataset(HIDDEN, SPEAKER, MASK), batch_size=1)  # One is all padding.
    dicts = [as_columns(x) | {"m": m} for x, m in zip(HIDDEN, MASK, strict=True)]
    for loader, mask in ((tuples, 2), (DataLoader(dicts, batch_size=5), "m")):
        found = SEMModule(TEXT).fit(loader, mask=mask, missing=missing)
        close(found.theta, expected.theta, 1e-8)
        close(found.vcov, expected.vcov, 1e-8)


def test_explore_and_fit_path_take_a_mask():
    close(
        explore(HIDDEN, 2, mask=MASK, draws=2).scree.values,
        explore(HIDDEN[MASK], 2, draws=2).scree.values,
        1e-9,
    )
    options = {"penalize": "f1 ~~ f2", "strengths": 3}
    found = SEMModule(TEXT).fit_path(HIDDEN, mask=MASK, **options)
    close(found.best.theta, SEMModule(TEXT).fit_path(HIDDEN[MASK], **options).best.theta, 1e-9)


@pytest.mark.parametrize("method", ["fit", "loss"])
@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"mask": MASK[:, :5]}, r"mask must have shape \(24, 9\).* not \(24, 5\)"),
        ({"mask": MASK & False}, "mask marks no rows"),
        ({"mask": 2 * MASK}, "mask must hold only 0 and 1"),
        ({"mask": "attention_mask"}, "mask= names a column"),
        ({"mask": MASK, "group": SPEAKER[:3]}, "group= must have the mask's shape"),
    ],
)
def test_a_bad_mask_is_named(method, options, message):
    with pytest.raises(DataError, match=message):
        getattr(SEMModule(TEXT), method)(HIDDEN, **options)


def test_padded_data_without_a_usable_mask_name_it():
    loader = DataLoader(TensorDataset(HIDDEN, MASK & False), batch_size=5)
    for data, options, message in [
        (HIDDEN, {}, "pass mask=.*fit_batch"),
        (as_columns(HIDDEN), {}, "pass mask="),
        (loader, {}, "pass mask="),
        (loader, {"mask": MASK}, "With a loader, mask= must be"),
        (loader, {"mask": 2}, "mask=2 must be the mask's position"),
        (loader, {"mask": 1}, "mask marks no rows"),
        (None, {"cov": torch.eye(6), "n": 9, "mask": MASK}, "mask= goes with data"),
    ]:
        with pytest.raises(DataError, match=message):
            SEMModule(TEXT).fit(data, **options)


# A fixed matrix as the target.

TARGETS = {
    "identity": torch.eye(6, dtype=torch.float64),
    "factors": factor_cov(3, 2),
    "singular": torch.corrcoef(randn(6, 4)),
}


def model_with(*covs):
    """A model whose Σ is fixed at these matrices, one for each group."""

    def value(i, j):
        each = ", ".join(f"{cov[i, j]:.17f}" for cov in covs)
        return each if len(covs) == 1 else f"c({each})"

    text = "\n".join(f"x{i + 1} ~~ {value(i, j)}*x{j + 1}" for i in range(6) for j in range(i, 6))
    groups = None if len(covs) == 1 else range(len(covs))
    return SEMModule(text, bounds=False, groups=groups, means=False, dtype=torch.float64)


@pytest.mark.parametrize("rows", [5, 40])
@pytest.mark.parametrize("name", TARGETS)
@pytest.mark.parametrize("options", OPTIONS[:4], ids=str)
def test_a_matrix_gives_the_loss_of_a_model_fixed_at_it(options, name, rows):
    x, target = 2 * randn(rows, 6, seed=1) + 1, TARGETS[name]
    expected = outcome(BWLoss(model_with(target), **options), x)
    for dtype, tolerance in ((torch.float64, 1e-6), (torch.float32, 1e-3)):
        value, in_x, _ = outcome(BWLoss(target.to(dtype), **options), x.to(dtype))
        assert value.dtype == dtype
        close(value, expected[0], tolerance)
        close(in_x, expected[1], tolerance)
    close(BWLoss(target)(x), bw_squared(covariance(x), target), 1e-6)


@pytest.mark.parametrize("options", OPTIONS[:4], ids=str)
def test_a_matrix_for_each_group_with_a_mask(options):
    covs = TARGETS["identity"], TARGETS["factors"]
    found = outcome(BWLoss(torch.stack(covs), **options), HIDDEN, SPEAKER, mask=MASK)
    expected = outcome(BWLoss(model_with(*covs), **options), HIDDEN, SPEAKER, mask=MASK)
    close(found[0], expected[0], 1e-9)
    close(found[1], expected[1], 1e-9)


@pytest.mark.parametrize(("name", "standardize"), [("identity", False), ("twins", True)])
def test_debiasing_toward_a_matrix_nearly_leaves_the_truth_where_it_is(name, standardize):
    """By the mean gradient in a linear map of true rows. The twins share no factor structure."""
    twins = torch.full((6, 6), 0.4, dtype=torch.float64).fill_diagonal_(1)
    twins[0, 1] = twins[1, 0] = 0.97
    target, slopes = TARGETS.get(name, twins), []
    batches = draw(target, 8000, 8)
    for debias in (False, True):
        criterion = BWLoss(target, standardize, debias=debias)
        mixing = torch.eye(6, dtype=torch.float64, requires_grad=True)
        values = criterion(batches @ mixing)
        slopes.append(torch.autograd.grad(values.mean(), mixing)[0].norm())
    close(criterion(batches[0]), values[0], 1e-9)  # One batch may take the fast route.
    assert slopes[1] < slopes[0] / 4


def test_the_target_is_copied_stored_and_moved():
    given, x = factor_cov(3, 2).float(), randn(9, 6)
    criterion, expected = BWLoss(given), bw_squared(covariance(x), given.double())
    given.zero_()
    assert not list(criterion.parameters())
    close(criterion.bfloat16().double()(x), expected, 1e-10)
    with torch.device("meta"):
        empty = BWLoss(torch.eye(6))
    empty.to_empty(device="cpu").model().fill_(torch.nan)  # as uninitialised memory may be
    for other in (BWLoss(np.eye(6)), empty.double()):
        other.load_state_dict(criterion.state_dict())
        close(other(x), expected, 1e-10)


@pytest.mark.parametrize(
    ("target", "error", "message"),
    [
        ("f =~ x1 + x2", OptionError, "an SEMModule or a covariance matrix, not str"),
        (torch.nn.Parameter(torch.eye(3)), OptionError, "stays fixed"),
        (torch.ones(3), DataError, r"shape \(p, p\)"),
        (torch.ones(3, 3).tril(), DataError, "symmetric"),
        (-torch.eye(3), DataError, "positive semidefinite"),
        (torch.eye(3) / 0, DataError, "finite"),
        (torch.eye(4), DataError, r"x must be real, with shape \(rows, 4\)"),
    ],
)
def test_a_bad_target_is_refused(target, error, message):
    with pytest.raises(error, match=message):
        BWLoss(target)(randn(5, 3))
