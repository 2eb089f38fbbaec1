"""Agreement with the paper, with lavaan, and with an independent BW implementation."""

import pytest
from cases import (
    COVARIANCE_CASES,
    ITEMS,
    fit_case,
    largest_gaps,
    read_data,
    reference,
    row,
    z_scores,
)

from torchsem import SEMModule
from torchsem.datasets import PAPER_MODEL

ALL = [*COVARIANCE_CASES, "growth", "groups_configural", "groups_scalar"]
PAIRS = [(name, e) for name in ALL for e in ("bw", "ml")] + [("missing", "ml"), ("ordinal", "dwls")]


@pytest.mark.parametrize(("name", "estimator"), PAIRS)
def test_reference_case(name, estimator):
    case, (_, result) = reference(name), fit_case(name, estimator)
    expected = dict(case[estimator])
    if (name, estimator) == ("democracy", "ml"):
        # At its default tolerance lavaan stops 1.2e-4 short; this is its own converged answer.
        expected["raw"] = reference("lavaan")["cases"]["democracy"]["raw"]
    assert (result.status, result.n, result.df) == ("converged", case["n"], case["df"])
    for scale in ("raw", "all"):
        assert len(result.estimates(scale)) == len(expected[scale])
        estimates, errors = largest_gaps(result.estimates(scale), expected[scale])
        assert estimates < 1e-4 and errors < 1e-4
    if estimator == "bw":
        assert result.loss == pytest.approx(expected["loss"], abs=1e-9)
    for index, value in expected.get("fit", {}).items():
        assert result.fit_indices()[index.replace(".", "_")] == pytest.approx(value, abs=1e-5)


@pytest.mark.parametrize("name", ALL)
def test_the_standardised_solution_does_not_depend_on_identification(name):
    table = fit_case(name, identification="auto")[1].estimates("all")
    assert max(largest_gaps(table, reference(name)["bw"]["all"])) < 1e-4


@pytest.mark.parametrize("name", reference("lavaan")["cases"])
def test_further_lavaan_case(name):
    case = reference("lavaan")["cases"][name]
    model = SEMModule(case["model"], identification="marker", bounds=False, **case["build"])
    result = model.fit(read_data(case["data"]), **case["fit"])
    table = result.estimates()
    assert len(table) == len(case["raw"])
    estimates, errors = largest_gaps(table, [{**r, "se": r.get("se") or 0} for r in case["raw"]])
    assert estimates < 1e-4
    assert result.se_method is None or errors < 1e-4
    # lavaan scales the two-stage statistic with another estimate of the information.
    wanted = ["chisq", "df", "srmr"] if name == "two_stage" else case["indices"]
    for index in wanted:
        found = result.fit_indices()[index.replace(".", "_")]
        assert found == pytest.approx(case["indices"][index], abs=1e-4, rel=1e-5), index


# For x1 to x9: loading, its error, uniqueness, its error. Then the paths from f1 and f2
# with their errors, the three factor correlations, and GFI, AGFI, SRMR and RMSEA.
PAPER = {
    "bw": """.79 .08 .37 .10  .42 .06 .81 .08  .58 .06 .65 .07  .85 .05 .27 .04  .85 .04 .27 .04
             .84 .05 .29 .04  .53 .06 .69 .07  .68 .06 .52 .07  .73 .06 .45 .07
             .44 .09 .10 .08  .44 .48 .29  .94 .89 .06 .09""",
    "ml": """.77 .07 .40 .08  .42 .07 .82 .07  .58 .07 .66 .07  .85 .05 .27 .04  .85 .05 .27 .04
             .84 .05 .30 .04  .57 .06 .67 .07  .72 .07 .48 .07  .66 .06 .56 .07
             .43 .09 .09 .08  .46 .47 .28  .94 .89 .07 .09""",
    "gls": """.67 .07 .40 .07  .32 .07 .76 .07  .49 .07 .59 .06  .83 .05 .25 .03  .83 .05 .23 .03
              .83 .05 .30 .04  .59 .06 .50 .06  .70 .06 .47 .06  .71 .06 .45 .06
              .60 .12 .00 .11  .53 .60 .32  .94 .89 .09 .09""",
}


@pytest.mark.parametrize(("estimator", "tolerance"), [("bw", 0.006), ("ml", 0.008), ("gls", 0.008)])
def test_the_papers_tables(holzinger, estimator, tolerance):
    result = SEMModule(PAPER_MODEL).fit(z_scores(holzinger[ITEMS]), estimator=estimator)
    table = result.estimates("latent")
    names = [n for j in range(9) for n in (f"f{j // 3 + 1} =~ x{j + 1}", f"x{j + 1} ~~ x{j + 1}")]
    rows = [row(table, name) for name in (*names, "f3 ~ f1", "f3 ~ f2")]
    found = [value for r in rows for value in (r.est, r.se)] + list(
        result.factor_correlations().est
    )
    found += [result.fit_indices()[name] for name in ("gfi", "agfi", "srmr", "rmsea")]
    assert found == pytest.approx([float(x) for x in PAPER[estimator].split()], abs=tolerance)
