"""How a p-value is printed. The command's --help imports this file, so it must not load torch."""

import math


def p_value_text(pvalue: float, resamples: int = 0) -> str:
    """A p-value with three decimals, but never 0.000, which would claim that it is exactly 0.

    A small one is "< 0.001". If it is a share of fewer than 1,000 `resamples`, a share of 0 says
    only that it is below one of them, so with 50 it is "< 0.020".
    """
    if math.isnan(pvalue):
        return "NA"
    if (text := f"{pvalue:z.3f}") != "0.000":
        return text
    thousandths = math.ceil(1000 / resamples) if resamples else 1
    return f"< {thousandths / 1000:.3f}"
