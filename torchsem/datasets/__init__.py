"""Data that ship with the package."""

from importlib import resources

import pandas as pd

__all__ = ["PAPER_MODEL", "holzinger_swineford"]

PAPER_MODEL = """\
f1 =~ x1 + x2 + x3
f2 =~ x4 + x5 + x6
f3 =~ x7 + x8 + x9
f3 ~ f1 + f2
"""
"""The model of the empirical example in Yamashita's paper."""


def holzinger_swineford() -> pd.DataFrame:
    """Nine mental ability tests (x1 to x9) of 301 pupils, with sex, age in years and school.

    Collected by K. J. Holzinger and F. Swineford (1939). This is the subset and scaling
    distributed with the R package lavaan as `HolzingerSwineford1939`.

    Examples:
        >>> holzinger_swineford().shape
        (301, 12)
    """
    with resources.files(__name__).joinpath("holzinger.csv").open("rb") as file:
        return pd.read_csv(file)
