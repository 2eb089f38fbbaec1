"""Data that ship with the package."""

from importlib import resources

import pandas as pd

__all__ = ["PAPER_MODEL", "bfi", "holzinger_swineford", "oxford_boys", "sleep_study"]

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


def sleep_study() -> pd.DataFrame:
    """Each of 18 subjects' mean `reaction` time in milliseconds, over ten `days` with little sleep.

    Collected by Belenky and others (2003), and distributed with the R package lme4 as `sleepstudy`.

    Examples:
        >>> sleep_study().shape
        (180, 3)
    """
    return _read("sleep_study.csv")


def oxford_boys() -> pd.DataFrame:
    """26 boys' heights in centimetres at nine visits, with each boy's own ages at those visits.

    The columns are height1 to height9 and age1 to age9, and the ages are standardised. From
    Goldstein (1987), as distributed with the R package nlme as `Oxboys`.

    Examples:
        >>> oxford_boys().filter(like="height").shape
        (26, 9)
    """
    return _read("oxford_boys.csv")
