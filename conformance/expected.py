"""From lavaan's answer, the numbers that torchsem is held to."""

from conformance.case import Case
from conformance.lavaan_answers import Answer

# For each output, lavaan's numbers by key. None is R's NA.
Expected = dict[str, dict[str, float | None]]

_APPROXIMATE_FIT = ("cfi", "tli", "rmsea", "rmsea.ci.lower", "rmsea.ci.upper")
_PLAIN = ("chisq", "baseline.chisq", "baseline.df", *_APPROXIMATE_FIT, "srmr", "gfi", "agfi")
_LIKELIHOOD = ("pvalue", "logl", "aic", "bic")


def _index_names(case: Case) -> dict[str, list[str]]:
    names = {"df": ["df", "npar"], "indices": list(_PLAIN)}
    if case.has("ml") and not case.has("two_stage"):
        names["indices"] += _LIKELIHOOD
    if case.has("two_stage") and case.has("se_normal"):
        return names  # lavaan then scales by normal theory, and torchsem by the rows.
    if not case.has("se_normal"):
        names["scaled_indices"] = [f"{name}.scaled" for name in ("chisq", *_APPROXIMATE_FIT)]
    if case.has("ml") or (case.has("dwls") and case.has("all_ordered")):
        names["robust_indices"] = [f"{name}.robust" for name in _APPROXIMATE_FIT]
    return names


def expected_values(case: Case, answer: Answer) -> Expected:
    """lavaan's outputs, with its fit measures sorted by kind and given torchsem's names."""
    outputs = dict(answer["outputs"])
    if not case.has("se_normal") or case.has("two_stage"):
        # torchsem's score statistics are then robust, and lavaan's never are.
        outputs.pop("mi", None)
        outputs.pop("score_tests", None)
    if measures := outputs.pop("indices", None):
        for output, names in _index_names(case).items():
            outputs[output] = {name.replace(".", "_"): measures[name] for name in names}
    return outputs
