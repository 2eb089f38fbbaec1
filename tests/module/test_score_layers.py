"""Scores that leave the library: `encoder`, `FactorScores`, and exported graphs."""

import numpy as np
import pytest
import torch
from cases import HERE, close, draw, factor_cov, factor_text, randn
from torch import nn

from torchsem import BWLoss, DataError, DataWarning, FactorScores, OptionError, SEMModule

TEXT = factor_text(4, 2)
UNITS = torch.logspace(-1, 1, 8, dtype=torch.float64)
GROUP = torch.arange(400) % 2
ROWS = (draw(factor_cov(4, 2), 400) * (1 + GROUP[:, None] / 2) + GROUP[:, None] + 20) * UNITS


def fitted(text=TEXT, dtype=torch.float64, **options):
    build = {name: options.pop(name) for name in ("groups", "group_equal") if name in options}
    model = SEMModule(text, dtype=dtype, **build)
    model.fit(ROWS, se=None, **{"estimator": "ml", **options})
    return model


@pytest.mark.parametrize("method", ["regression", "bartlett"])
@pytest.mark.parametrize(
    "case",
    [
        {},
        {"estimator": "bw", "standardize": True},
        {"missing": "fiml"},
        {"text": TEXT + "; x1 ~~ x5; f2 ~ f1"},
        {"text": "f =~ x1 + x2 + x3 + x4 + x5; f ~ x6 + x7; x8 ~ f"},
    ],
    ids=str,
)
def test_the_encoder_gives_the_scores(case, method):
    model = fitted(**case)
    if model.columns != [f"x{j}" for j in range(1, 9)]:
        pytest.fail("The test's columns are out of order.")
    state = torch.random.get_rng_state()
    with torch.inference_mode():
        encoder = model.encoder(method)
    assert type(encoder) is nn.Linear and not encoder.weight.is_inference()
    assert torch.equal(state, torch.random.get_rng_state())
    assert all(x.grad is None for x in model.parameters())
    close(encoder(ROWS), model.scores(ROWS, method), 1e-10)


def test_the_encoder_has_the_textbook_weights():
    model = fitted()
    weights = model.factor_cov @ model.loadings.T @ model().inverse()
    close(model.encoder().weight, weights, 1e-10)
    close(model.encoder().bias, -weights @ ROWS.mean(0), 1e-9)


def test_each_group_has_its_own_encoder():
    model = fitted(groups=[0, 1], group_equal=["loadings", "intercepts"], group=GROUP)
    for label in (0, 1):
        rows = ROWS[label == GROUP]
        close(model.encoder(group=label)(rows), model.scores(rows, group=[label] * 200), 1e-10)
    with pytest.raises(DataError, match="group= must give one of"):
        model.encoder()


def test_what_has_no_encoder():
    with pytest.raises(OptionError, match="Use FactorScores"):
        SEMModule(TEXT, ordered=True).encoder()
    with pytest.raises(OptionError, match="no factors"):
        SEMModule("y ~ x").encoder()
    with pytest.raises(OptionError, match="g has no bartlett"), pytest.warns(DataWarning):
        SEMModule(factor_text(3, 3) + "; g =~ f1 + f2 + f3").encoder("bartlett")


def test_a_float32_encoder_warns_of_data_far_from_zero():
    (model := SEMModule(TEXT)).fit(ROWS + 1e6, estimator="ml")
    with pytest.warns(DataWarning, match="rounds the scores"):
        model.encoder()


def test_the_encoder_runs_in_onnx_runtime_with_any_batch(tmp_path):
    import onnxruntime

    model, path = fitted(dtype=torch.float32, standardize=True), tmp_path / "encoder.onnx"
    shapes = [{0: torch.export.Dim("rows")}]
    torch.onnx.export(
        model.encoder().eval(), (ROWS[:3].float(),), path, dynamic_shapes=shapes, dynamo=True
    )
    session = onnxruntime.InferenceSession(path)
    for count in (1, 50):
        (scores,) = session.run(None, {"input": ROWS[:count].numpy().astype(np.float32)})
        close(scores, model.scores(ROWS[:count]), 1e-4)


def test_the_layer_passes_gradients_to_both_sides_and_the_model_itself_refuses_input():
    model, head = fitted(), nn.Linear(5, 8, dtype=torch.float64)
    network, x = nn.Sequential(head, FactorScores(model, "bartlett")), randn(3, 7, 5)
    close(scores := network(x), model.scores(head(x), "bartlett"), 0)
    close(network(x[0, 0]), scores[0, 0], 1e-10)
    scores.square().sum().backward()
    assert head.weight.grad.any() and model.raw_loadings.grad.any()
    assert set(model.parameters()) < set(network.parameters())
    with pytest.raises(OptionError, match=r"FactorScores\(model\)"):
        nn.Sequential(head, model)(x)


@pytest.mark.slow_but_one_in(2)
@pytest.mark.parametrize("method", ["regression", "bartlett"])
def test_an_exported_layer_takes_any_batch_and_forms_no_matrix_for_each_row(method):
    model = SEMModule(factor_text(20, 2), groups=[0, 1], dtype=torch.float64)
    x, group, any_size = randn(50, 40), torch.arange(50) % 2, {0: torch.export.Dim("rows")}
    x[::3, 5:25] = torch.nan
    layer = FactorScores(model, method)
    program = torch.export.export(
        layer, (x[:4].clone(), group[:4].clone()), dynamic_shapes=[any_size] * 2
    )
    for count in (1, 50):
        close(program.module()(x[:count], group[:count]), layer(x[:count], group[:count]), 1e-9)
    shapes = [getattr(node.meta.get("val"), "shape", ()) for node in program.graph.nodes]
    assert not any(list(map(str, shape)).count("40") > 1 for shape in shapes)


def test_traced_scores_of_a_singular_model_are_those_of_eager_code():
    model = SEMModule(TEXT + "; x1 ~~ 0*x1; x2 ~~ 0*x2; x3 ~~ 0*x3", dtype=torch.float64)
    x = randn(2, 6, 8)
    x[:, ::2, 0] = torch.nan
    close(torch.vmap(model.scores)(x), model.scores(x), 1e-6)


def test_stored_layers_give_what_they_gave():
    stored = torch.load(HERE / "data" / "format3_layers.pt", weights_only=False)
    fresh = {
        "target": BWLoss(torch.eye(8), standardize=True, momentum=0.2),
        "scores": FactorScores(SEMModule(TEXT), "bartlett"),
    }
    for name, layer in fresh.items():
        pickled, state, output = stored[name]
        layer.load_state_dict(state)
        close(pickled(stored["rows"]), output, 1e-5)
        close(layer(stored["rows"]), output, 1e-5)
