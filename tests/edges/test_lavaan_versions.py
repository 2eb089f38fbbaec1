"""`version="0.7"` against lavaan 0.7-2's answers, and the default's notes on where they differ."""

import json
import lzma

import numpy as np
import pandas as pd
import pytest
from cases import close, row

from conformance import stored
from conformance.calls.compare import faults, generate, has_note_on_07, request
from conformance.case import digest
from torchsem import OptionError, OptionWarning, SEMModule, lavaan
from torchsem._cli import main
from torchsem.datasets import holzinger_swineford

pytestmark = pytest.mark.filterwarnings("ignore::torchsem.SEMWarning")
GENERATED = json.loads(lzma.decompress(stored.CALLS_PATHS["0.7"].read_bytes()))
TWO, ITEMS = "f =~ x1 + x2 + x3; g =~ x4 + x5 + x6", [f"x{k}" for k in range(1, 7)]
DATA = holzinger_swineford().assign(half=np.arange(301) >= 156, six=np.arange(301) // 6)
CUT = DATA.assign(**{x: np.digitize(DATA[x].rank(method="first"), [61, 151, 241]) for x in ITEMS})
BY_GROUP = {"data": CUT, "ordered": ITEMS, "group": "half"}


def both(text, data=DATA, **options):
    return [lavaan.cfa(text, data, **options, version=x) for x in (None, "0.7")]


@pytest.mark.slow_but_one_in(2)
@pytest.mark.parametrize("number", GENERATED)
def test_a_generated_call(number):
    case, answer = generate(stored.SEED, int(number)), GENERATED[number]
    assert digest(request(case)) == answer["fingerprint"]
    assert faults(case, answer["outputs"], "0.7") == []


@pytest.mark.parametrize(
    ("options", "old", "new"),
    [
        (BY_GROUP | {"group_equal": "thresholds"}, (89.014, 26), (28.159, 22)),
        (BY_GROUP | {"group_equal": ["thresholds", "loadings"]}, (85.845, 30), (31.085, 26)),
        (BY_GROUP | {"group_equal": ["thresholds", "loadings", "intercepts"]}, *[(85.845, 30)] * 2),
        ({"estimator": "ULS"}, (22.268, 8), (21.005, 8)),
        ({"cluster": "six"}, (22.625, 8), (23.308, 8)),
        ({"cluster": "six", "estimator": "MLR"}, *[(23.308, 8)] * 2),
    ],
)
def test_each_version_has_its_test_and_the_default_says_when_they_differ(options, old, new):
    results = both(TWO, **options)
    close([(x.test().statistic, x.df) for x in results], [old, new], 1e-3)
    assert [has_note_on_07(x) for x in results] == [old != new, False]


def test_least_squares_has_robust_errors():
    results = both(TWO, CUT, ordered=ITEMS, estimator="DWLS")
    close([row(x.estimates(), "f =~ x2").se for x in results], [0.0893, 0.1144], 1e-4)
    assert not has_note_on_07(
        lavaan.cfa(TWO, CUT, ordered=ITEMS, estimator="DWLS", se="robust.sem")
    )
    with pytest.raises(OptionError, match="only for ordered items"):
        lavaan.cfa(TWO, DATA, estimator="DWLS", version="0.7")


def test_the_gfi():
    old, new = (x.fit_indices() for x in both(TWO))
    close([old["gfi"], new["gfi_lisrel"], new["gfi"]], [0.9735979, 0.9735979, 0.9820687], 1e-6)


def test_a_composites_first_weight_is_fixed():
    text = "k <~ x1 + x2 + x3; g =~ x4 + x5 + x6; g ~ k"
    old, new = both(text)
    assert "not_identified" in old.status and has_note_on_07(old)
    close([new.test().statistic, new.df, new.fit_indices()["baseline_df"]], [12.172, 6, 15], 1e-3)
    with pytest.raises(OptionError, match="supports one composite"):
        lavaan.sem(text + " + ageyr", DATA, version="0.7")
    assert has_note_on_07(lavaan.sem(text.replace("<~", "<~ 1*") + " + ageyr", DATA))


def test_a_marker_that_is_noise_is_replaced():
    data, text = DATA.assign(n=np.random.default_rng(0).normal(size=301)), "f =~ n + x4 + x5 + x6"
    with pytest.warns(OptionWarning, match="replaces the marker n by x4"):
        result = lavaan.cfa(text, data, version="0.7")
    assert row(result.estimates(), "f =~ x4").est == 1 and row(result.estimates(), "f =~ n").se > 0
    assert has_note_on_07(lavaan.cfa(text, data))
    for kept in (
        lavaan.cfa(text, data, version="0.7", bad_marker_crit=0),
        lavaan.cfa(text.replace("n", "1*n"), data, version="0.7"),
    ):
        assert row(kept.estimates(), "f =~ n").est == 1 and not has_note_on_07(kept)


def test_a_target_of_ones_and_zeros_aims_at_the_zeros():
    text, ones = 'efa("e")*f + efa("e")*g =~ ' + " + ".join(ITEMS), np.eye(2).repeat(3, 0)

    def rotated(rotation, target, version=None):
        arguments = {"rotation": rotation, "rotation_args": {"target": target}, "version": version}
        return lavaan.cfa(text, DATA, **arguments)

    zeros, every_cell = rotated("target", np.where(ones, np.nan, 0)), rotated("target", ones)
    assert has_note_on_07(every_cell) and not has_note_on_07(zeros)
    close(rotated("target", ones, "0.7").theta, zeros.theta, 1e-8)
    close(rotated("target.strict", ones, "0.7").theta, every_cell.theta, 1e-8)
    assert (zeros.theta - every_cell.theta).abs().max() > 0.01


def test_each_block_has_its_own_target():
    rng, simple = np.random.default_rng(0), np.eye(4).repeat(3, 0)
    data = pd.DataFrame(rng.normal(size=(2000, 4)) @ simple.T + 0.5 * rng.normal(size=(2000, 12)))
    text = """efa("a")*f + efa("a")*g =~ x0 + x1 + x2 + x3 + x4 + x5
              efa("b")*h + efa("b")*k =~ x6 + x7 + x8 + x9 + x10 + x11"""
    targets = {"a": simple[:6, :2], "b": simple[:6, [1, 0]]}
    arguments = {"rotation": "target", "rotation_args": {"target": targets}, "version": "0.7"}
    result = lavaan.cfa(text, data.add_prefix("x"), **arguments)
    loadings = [row(result.estimates(), x).est for x in ("f =~ x0", "h =~ x6", "k =~ x6")]
    close(np.abs(loadings), [1, 0, 1], 0.1)
    with pytest.raises(OptionError, match="no matrix for the block 'b'"):
        SEMModule(text, rotation="target", rotation_args={"target": {"a": targets["a"]}})


def test_free_intercepts_bring_the_means():
    switches = {"auto_var": True, "auto_fix_first": True, "int_ov_free": True}
    old, new = (lavaan.lavaan(TWO, DATA, **switches, version=x) for x in (None, "0.7"))
    assert old.implied_mean is None and has_note_on_07(old)
    close(new.implied_mean, DATA[ITEMS].mean().to_numpy(), 1e-6)


def test_the_number_of_resamples_may_come_as_in_a_list():
    assert len(lavaan.cfa(TWO, DATA, se="bootstrap", bootstrap={"R": 12}).bootstrap_draws) == 12


def test_an_unknown_version_is_refused():
    with pytest.raises(OptionError, match=r"version='0\.8' is not one of"):
        lavaan.cfa(TWO, DATA, version="0.8")


def test_the_command_line_advises_its_flag_and_takes_it(tmp_path, capsys):
    DATA.to_csv(data := tmp_path / "data.csv")
    (model := tmp_path / "model.lav").write_text(TWO)
    command = ["fit", str(model), str(data), "--lavaan", "cfa", "--cluster", "six"]
    assert main(command) == 0 and "--version 0.7" in " ".join(capsys.readouterr().out.split())
    assert main([*command, "--version", "0.7"]) == 0 and "23.308" in capsys.readouterr().out
