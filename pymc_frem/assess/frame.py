"""A DataFrame that prints significant digits. pandas prints fixed decimals, which hide a small rate beside a large."""

from collections.abc import Callable
from functools import wraps
from typing import Any

import pandas as pd


def _with_digits(show: Callable[..., Any]) -> Callable[..., Any]:
    """Wrap a method that prints, so that it shows four significant digits unless the user has set a format."""

    @wraps(show)
    def method(*args: Any, **kwargs: Any) -> Any:
        with pd.option_context("display.float_format", pd.get_option("display.float_format") or "{:.4g}".format):
            return show(*args, **kwargs)

    return method


class Column(pd.Series):
    """A column of a `Frame`, which prints in the same way."""

    @property
    def _constructor(self) -> type["Column"]:
        return Column

    @property
    def _constructor_expanddim(self) -> type["Frame"]:
        return Frame

    __repr__ = _with_digits(pd.Series.__repr__)
    to_string = _with_digits(pd.Series.to_string)


class Frame(pd.DataFrame):
    """A DataFrame that prints significant digits, as do the tables that are made from it."""

    _constructor_sliced = Column

    @property
    def _constructor(self) -> type["Frame"]:
        return Frame

    __repr__ = _with_digits(pd.DataFrame.__repr__)
    _repr_html_ = _with_digits(pd.DataFrame._repr_html_)
    to_string = _with_digits(pd.DataFrame.to_string)
    to_html = _with_digits(pd.DataFrame.to_html)
