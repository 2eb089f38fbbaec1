import random

import pytest
import torch
from cases import THREE, close, row

from torchsem import (
    BoundaryWarning,
    ModelSpec,
    ModelSyntaxError,
    SEMError,
    SEMModule,
    SizeError,
    SpecError,
)


def ml(text, data, **options):
    return SEMModule(text, **options).fit(data, estimator="ml")


def test_names_in_any_script(holzinger):
    renamed = holzinger.rename(columns={"x1": "été", "x2": "身長", "x3": "q.1"})
    close(
        ml("größe =~ été + 身長 + q.1", renamed).theta,
        ml("f =~ x1 + x2 + x3", holzinger).theta,
        1e-12,
    )


@pytest.mark.parametrize("name", ["sleep hours", "item-1"])
def test_backticks(holzinger, name):
    data = holzinger.rename(columns={"x1": name})
    assert ml(f"f =~ `{name}` + x2 + x3", data).converged
    with pytest.raises(ModelSyntaxError, match="backticks"):
        ModelSpec.parse(f"f =~ {name} + x2 + x3")


def test_comments_and_continued_lines(holzinger):
    text = 'f =~ x1 + x2 # it\'s "easy"\n+ x3 +\nx4; x1 ~~ x2'
    with pytest.warns(BoundaryWarning, match="Improper"):  # The residuals correlate below −1.
        test = ml(text, holzinger, bounds=False).test()
    assert (test.statistic, test.df) == (pytest.approx(3.696, abs=1e-3), 1)


def test_modifiers_merge(holzinger):
    found = row(ml("f =~ NA*x1 + a*x1 + x2 + x3; f ~~ 1*f", holzinger).estimates(), "f =~ x1")
    assert (found.est, found.label) == (pytest.approx(0.724, abs=1e-3), "a")


@pytest.mark.parametrize("order", [1, -1])
def test_definitions_in_any_order(holzinger, order):
    lines = ["x5 ~ a*x4", "x6 ~ b*x5", "half := ind/2", "ind := a*b"][::order]
    table = ml("; ".join(lines), holzinger).estimates().set_index("label")
    close([table.est["ind"], table.se["ind"], table.est["half"]], [0.497, 0.038, 0.248], 6e-4)


def test_a_negative_marker(holzinger):
    table = ml("f =~ -1*x4 + x5 + x6", holzinger).estimates()
    close(list(table.est[:3]), [-1, -1.133, -0.924], 1e-3)


@pytest.mark.parametrize(
    "text",
    [
        "\ufefff =\u223c \u22121*x4\u00a0+ x5 + x6\r\n",
        "f = ~ -1*x4 + x5 + x6",
        "f =\u02dc \u20131\u2217x4 +\r\n x5 + x6 ! remark",
    ],
)
def test_pasted_text(text):
    assert ModelSpec.parse(text) == ModelSpec.parse("f =~ -1*x4 + x5 + x6")


@pytest.mark.parametrize(
    ("text", "line", "column", "words"),
    [
        ("f =~ x1 + * x2", 1, 11, "a name"),
        ("level: 1\nf =~ x1 + x2", 1, 1, "both 'level: 1' and 'level: 2'"),
        ("f =~ x1 + x2\nf:x3 ~ y", 2, 1, "must be a predictor"),
        ("y ~ a*x\nb > 0", 2, 1, "not a parameter"),
        ("u | first", 1, 5, "t1"),
        ("y ~ a*x; b := __import__('os')", 1, 15, "Unknown function"),
        ("y ~ a*x; b := a[0]", 1, 16, "operator"),
        ("y ~ a*x; b := c", 1, 10, "not a label"),
        ("y ~ a*x; b := c; c := b", 1, 10, "depends on itself"),
        ("x1 =~ x1 + x2 + x3", 1, 1, "x1 cannot"),
        ("f =~ prior('a')*x1", 1, 6, "not supported"),
        ("", 1, 1, "no statement"),
    ],
)
def test_faults_have_a_position(text, line, column, words):
    with pytest.raises(ModelSyntaxError, match=words) as caught:
        ModelSpec.parse(text)
    assert (caught.value.line, caught.value.column) == (line, column)
    assert str(caught.value).endswith("\n  " + " " * (column - 1) + "^")


def test_a_name_in_the_wrong_case(holzinger):
    with pytest.raises(SEMError, match="Did you mean 'x1'"):
        ml("f =~ X1 + x2 + x3", holzinger)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("f =~ 1*x1 + 2*x1 + x2", "contradict"),
        ("f =~ c(1, 2)*x1 + x2", "group"),
        ("y ~ x; y ~~ -1*y", "bounds"),
    ],
)
def test_contradictions(text, words):
    with pytest.raises(SpecError, match=words):
        SEMModule(text)


def test_equalities_between_labels(holzinger):
    tied = ml("f =~ x4 + a*x5 + a*x6", holzinger)
    close(ml("f =~ x4 + a*x5 + b*x6; a == b", holzinger).theta, tied.theta, 1e-12)
    assert tied.df == 1


@pytest.mark.parametrize(
    ("text", "rule"),
    [
        (THREE, "variance"),
        ("f =~ x4 + a*x5 + a*x6", "variance"),
        ("f =~ x4 + 0.5*x5 + x6", "marker"),
        ("f =~ x1 + a*x2 + x3; g =~ x4 + a*x5 + x6", "marker"),
        ("f =~ x1 + x2 + x3; g =~ x4 + x5 + x6; f ~~ 0.3*g", "marker"),
        ("f =~ x1 + x2 + x3; g =~ x4 + x5 + x6; f ~~ 0*g", "variance"),
        ("f =~ a*x4 + a*x5 + x6", "marker"),
    ],
)
def test_auto_identification_keeps_lavaans_model(holzinger, text, rule):
    auto, marker = ml(text, holzinger), ml(text, holzinger, identification="marker")
    close(auto.implied_cov, marker.implied_cov, 1e-5)
    assert auto.df == marker.df and f" {rule} (" in auto.summary()


def test_masks_give_the_model_of_the_text(holzinger):
    loadings = torch.block_diag(*[torch.ones(3, 1)] * 3).bool()
    spec = ModelSpec.from_masks(loadings, [[0, 0, 1], [0, 0, 1], [0, 0, 0]])
    close(ml(spec, holzinger).theta, ml(THREE + "\nf3 ~ f1 + f2", holzinger).theta, 1e-12)
    assert ml(ModelSpec.from_masks(loadings, covariances=torch.eye(3)), holzinger).df == 27
    interleaved = ModelSpec.from_masks([[1, 0], [0, 1]] * 3)
    assert SEMModule(interleaved).observed == [f"x{j}" for j in range(1, 7)]
    with pytest.raises(SpecError, match="shape"):
        ModelSpec.from_masks(loadings, [[0, 1], [0, 0]])


PIECES = [
    *["f", "g", "x1", "x2", "y", "a", "b", "NA", "c", "start", "label", "exp", "`a b`", "é", "身"]
    * 2,
    *["=~", "~", "~~", ":=", "==", "+", "+", "*", "-", "/", "^", "(", ")", ",", ";", "\n"] * 2,
    *["1", "0", ".5", "1e3", "1e999", "#", "`", '"', "'a'", "|", "<", "\x00", "\u2212", "\ud800"],
]
TEMPLATES = [
    "f =~ x1 + a * x2 + start ( 1 ) * y ; y ~ b * x1 + 1 \n d := ( a + b ) ^ 2 / exp ( a )",
    "f + g =~ NA * x1 + -1 * x2 + c ( a , 1 ) * y \n f ~~ b * g ; a == b",
]


def test_any_text_gives_a_spec_or_an_error_and_specs_print_back():
    rng, parsed = random.Random(0), 0
    for _ in range(4000):
        words = rng.choice(TEMPLATES).split(" ")
        for _ in range(rng.choice([1, 1, 2, 20])):
            at = rng.randrange(len(words) + 1)
            words[at : at + rng.randrange(3)] = rng.choices(PIECES, k=rng.randrange(3))
        try:
            spec = ModelSpec.parse(rng.choice([" ", " ", ""]).join(words))
            assert ModelSpec.parse(str(spec)) == spec
            parsed += 1
            model = SEMModule(spec, groups=[1, 2] if parsed % 2 else None)
        except SEMError:
            continue
        assert model().shape[-1] == len(spec.observed)
    assert parsed > 300


@pytest.mark.parametrize(
    ("text", "error"),
    [
        ("y ~ x\n" * 2_000_000, SizeError),
        ("y ~ a*x; b := " + "(" * 5000 + "a" + ")" * 5000, ModelSyntaxError),
        ("y ~ a*x; b := " + "-" * 5000 + "a", ModelSyntaxError),
        (
            "+".join(f"y{i}" for i in range(1100)) + "~" + "+".join(f"x{i}" for i in range(1100)),
            SizeError,
        ),
        ("y ~ " + "+".join(f"x{i}" for i in range(5000)), SizeError),
    ],
    ids=["length", "brackets", "signs", "product", "covariances"],
)
def test_limits(text, error):
    with pytest.raises(error):
        SEMModule(text)
