from itertools import combinations
from xml.etree import ElementTree

import pytest
from cases import draw, factor_cov, factor_text, fit_case, row
from gallery import GALLERY
from matplotlib import image
from matplotlib.figure import Figure

from torchsem import OptionError, SEMModule

NAME = '<script>&"$x^$\\N'


def check_layout(diagram):
    """No box covers another, no curve enters a shape, and no number touches another's curve."""
    scene = diagram._scene
    for a, b in combinations([*scene.shapes, *scene.labels], 2):
        assert (abs(a.centre - b.centre) >= a.half + b.half).any(), (a, b)
    for curve in scene.curves:
        assert not any(shape.holds(curve.points, -0.5).any() for shape in scene.shapes)
    for k, label in enumerate(scene.labels):
        others = (curve for j, curve in enumerate(scene.curves) if j != k)
        assert not any((abs(x.points - label.centre) < label.half).all(1).any() for x in others), (
            label
        )


@pytest.mark.slow_but_one_in(2)
@pytest.mark.parametrize("name", GALLERY)
def test_nothing_overlaps(name):
    result = GALLERY[name]()
    for stars in (False, True):
        check_layout(result.diagram(stars=stars))


def places(diagram):
    return {shape.name: shape.centre for shape in diagram._scene.shapes}


def test_a_general_factor_faces_the_others_across_the_items():
    at = places(GALLERY["bifactor"]().diagram())
    heights = [at[f"y{k}"][1] for k in range(1, 13)]
    assert heights == sorted(heights) and at["s1"][0] < at["y1"][0] < at["general"][0]


def test_waves_run_from_left_to_right_between_their_intercepts():
    at = places(GALLERY["random_intercepts"]().diagram())
    assert at["wx1"][0] < at["wx2"][0] < at["wx3"][0] == at["y3"][0]
    heights = [at[name][1] for name in ("RIx", "x2", "wx2", "wy2", "y2", "RIy")]
    assert heights == sorted(heights)


def texts(diagram):
    return [element.text for element in ElementTree.fromstring(diagram.svg) if element.text]


def test_a_growth_curve_shows_its_means_and_fixed_loadings():
    result = GALLERY["growth"]()
    means = {f"{row(result.estimates(), f'{name} ~1').est:.2f}" for name in "is"}
    assert {"0", "1", "2", "3", *means} <= set(texts(result.diagram()))


def test_groups_have_named_panels():
    result = GALLERY["groups_scalar"]()
    assert {"Pasteur", "Grant-White"} <= set(texts(result.diagram()))
    alone = texts(result.diagram(group="Pasteur"))
    assert "Pasteur" in alone and "Grant-White" not in alone
    with pytest.raises(OptionError, match="group="):
        result.diagram(group="another")


def test_stars_follow_the_p_values():
    result = GALLERY["serial"]()
    shown = texts(result.diagram(stars=True))
    for name, stars in (("x5 ~ x1", ""), ("x6 ~ x1", "*"), ("x5 ~ x4", "***")):
        assert f"{row(result.estimates('all'), name).est:.2f}{stars}" in shown


def test_twenty_five_items():
    check_layout(SEMModule(factor_text(5, 5)).fit(draw(factor_cov(5, 5), 500)).diagram())


def test_the_diagram_shows_the_estimates(tmp_path):
    result = fit_case("paper")[1]
    diagram, path = result.diagram(), f"{row(result.estimates('all'), 'f3 ~ f1').est:.2f}"
    assert {"f1", "x9", path} <= set(texts(diagram)) and f'n0 -> n2 [label="{path}"]' in diagram.dot
    diagram.save(tmp_path / "d.png", dpi=50)
    assert image.imread(tmp_path / "d.png").std() > 0.05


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
