"""A DataFrame that prints significant digits. pandas prints fixed decimals, which hide a small rate beside a large."""

from typing import Any

import pandas as pd

_DIGITS = ("display.float_format", "{:.4g}".format)


class Table(pd.DataFrame):
    @property
    def _constructor(self) -> type["Table"]:
        return Table

    def __repr__(self) -> str:
        with pd.option_context(*_DIGITS):
            return super().__repr__()

    def _repr_html_(self) -> Any:
        with pd.option_context(*_DIGITS):
            return super()._repr_html_()

    def to_string(self, *args: Any, **kwargs: Any) -> Any:
        with pd.option_context(*_DIGITS):
            return super().to_string(*args, **kwargs)
