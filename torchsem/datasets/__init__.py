"""Data that ship with the package."""

from importlib import resources

import pandas as pd

__all__ = ["PAPER_MODEL", "bfi", "holzinger_swineford"]

PAPER_MODEL = """\
f1 =~ x1 + x2 + x3
f2 =~ x4 + x5 + x6
f3 =~ x7 + x8 + x9
f3 ~ f1 + f2
"""
"""The model of the empirical example in Yamashita's paper."""


def _read(name: str) -> pd.DataFrame:
    with resources.files(__name__).joinpath(name).open("rb") as file:
        return pd.read_csv(file)


def holzinger_swineford() -> pd.DataFrame:
    """Nine mental ability tests (x1 to x9) of 301 pupils, with sex, age in years and school.

    Collected by K. J. Holzinger and F. Swineford (1939). This is the subset and scaling
    distributed with the R package lavaan as `HolzingerSwineford1939`.

    Examples:
        >>> holzinger_swineford().shape
        (301, 12)
    """
    return _read("holzinger.csv")


def bfi() -> pd.DataFrame:
    """25 six-point personality items of 2,800 people, with gender, education and age.

    The items A1 to O5 come from the International Personality Item Pool, five for each of the
    "big five" traits, and some answers are missing. Collected by Revelle, Wilt and Rosenthal (2010)
    for the SAPA project, and distributed with the R package psych.

    Examples:
        >>> bfi().shape
        (2800, 28)
    """
    return _read("bfi.csv")
