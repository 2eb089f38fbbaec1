from itertools import combinations
from xml.etree import ElementTree

import pytest
from cases import draw, factor_cov, factor_text, fit_case, row
from matplotlib import image
from matplotlib.figure import Figure

from torchsem import OptionError, SEMModule

NAME = '<script>&"$x^$\\N'


def check_layout(diagram):
    scene = diagram._scene
    for a, b in combinations([*scene.shapes, *scene.labels], 2):
        assert (abs(a.centre - b.centre) >= a.half + b.half - 2).any(), (a, b)
    for curve in scene.curves:
        assert not any(shape.holds(curve.points, -0.5).any() for shape in scene.shapes)


@pytest.mark.parametrize(
    "name", ["paper", "democracy", "second_order", "mediation", "mimic", "growth"]
)
def test_nothing_overlaps(name):
    check_layout(fit_case(name)[1].diagram())


def test_twenty_five_items():
    check_layout(SEMModule(factor_text(5, 5)).fit(draw(factor_cov(5, 5), 500)).diagram())


def test_the_diagram_shows_the_estimates(tmp_path):
    result = fit_case("paper")[1]
    diagram, path = result.diagram(), f"{row(result.estimates('all'), 'f3 ~ f1').est:.2f}"
    texts = [element.text for element in ElementTree.fromstring(diagram._repr_svg_())]
    assert {"f1", "x9", path} <= set(texts) and f'n0 -> n2 [label="{path}"]' in diagram.dot
    diagram.save(tmp_path / "d.png", dpi=50)
    assert image.imread(tmp_path / "d.png").std() > 0.05
    with pytest.raises(OptionError, match="group="):
        fit_case("groups_scalar")[1].diagram()


def test_names_stay_text(holzinger, tmp_path):
    data = holzinger.rename(columns={"x1": NAME, "x2": "a\x1bb"})
    result = SEMModule(f"f =~ `{NAME}` + `a\x1bb` + x3 + x4").fit(data)
    assert "<script>" not in result._repr_html_() and "&lt;script&gt;" in result._repr_html_()
    assert "\x1b" not in result.summary()
    assert NAME in [element.text for element in ElementTree.fromstring(result.diagram().svg)]
    assert r'label="<script>&amp;\"$x^$\\N"' in result.diagram().dot
    result.diagram().save(tmp_path / "d.png", dpi=30)
    figure = result.plot_residuals(ax=Figure().subplots())
    figure.savefig(tmp_path / "r.png", dpi=30)
    assert figure.axes[0].images[0].get_array()[3, 0] == result.residuals().iloc[3, 0]
