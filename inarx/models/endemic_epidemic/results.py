"""The results of an endemic-epidemic model."""

from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from inarx._typing import Array
from inarx.base.reporting.tables import number, pairs_table
from inarx.base.results import Results
from inarx.inputs.options import read_choice

if TYPE_CHECKING:
    from inarx.models.endemic_epidemic.model import EndemicEpidemic


class EndemicEpidemicResults(Results):
    """A fitted `EndemicEpidemic`. With several series, its forecasts have ``cov`` and ``aggregate``."""

    model: "EndemicEpidemic"

    @cached_property
    def _by_part(self) -> dict[str, Array]:
        return self.model.family.cases_by_part(self.valid_params)

    def _places(self, series: Any) -> list[int]:
        names = self.model.sample.series
        if series is None:
            return list(range(len(names)))
        chosen = series if pd.api.types.is_list_like(series) else [series]
        if not len(chosen):
            raise ValueError("series is empty. Name one or more, or leave it out for their sum.")
        return [names.index(read_choice("series", str(name), names)) for name in chosen]

    def components(self, series: Any = None) -> pd.DataFrame:
        """The fitted means, divided into the columns ``endemic``, ``own`` and ``spread``.

        Parameters
        ----------
        series : str or list of str, optional
            The series to add up. By default, all. A count that is missing is left out of the sum.

        Returns
        -------
        DataFrame
        """
        places = self._places(series)
        sums = {name: _sum_across(cases[:, places]) for name, cases in self._by_part.items()}
        return pd.DataFrame(sums, index=self.in_sample.index)

    def shares(self, series: Any = None) -> pd.Series:
        """The share of the fitted cases that comes from each part.

        Parameters
        ----------
        series : str or list of str, optional
            The series to add up. By default, all.

        Returns
        -------
        Series
        """
        totals = self.components(series).sum()
        return (totals / totals.sum()).rename("share")

    @property
    def spectral_radii(self) -> pd.Series:
        """The largest eigenvalue of the matrix of own and spread rates, in each period."""
        radii = self.model.family.transmission(self.valid_params).spectral_radii()
        return pd.Series(radii, index=self.in_sample.index, name="spectral radius")

    @property
    def spectral_radius(self) -> float:
        """The largest of `spectral_radii`. While it is below 1, an outbreak dies out unless cases are imported."""
        return float(self.spectral_radii.max())

    @property
    def weights(self) -> pd.DataFrame | None:
        """The weights w_ji, with a row for each source j. With ``C(pair)`` they include each pair's coefficient."""
        weights = self.model.family.transmission(self.valid_params).weights
        names = list(self.model.sample.series)
        if weights is None or isinstance(weights, np.ndarray):
            return None if weights is None else pd.DataFrame(weights, names, names, copy=True)
        columns = (pd.arrays.SparseArray(column.toarray().ravel(), fill_value=0.0) for column in weights.T.tocsr())
        return pd.DataFrame(dict(zip(names, columns)), names)

    def plot_components(self, series: Any = None, *, ax: Any = None) -> Any:
        """The three parts of the fitted mean, stacked under the counts.

        Parameters
        ----------
        series : str or list of str, optional
            The series to draw, a panel each. By default, one panel has the sum of all.
        ax : Axes or list of Axes, optional

        Returns
        -------
        matplotlib.figure.Figure
        """
        from inarx.plotting.components import plot_stacks

        names = self.model.sample.series
        counts = self.model.sample.in_rows(self.model.sample.y).reshape(self.nobs, -1)
        chosen: dict[str, list[str]] = {names[place]: [names[place]] for place in self._places(series)}
        if series is None and len(names) > 1:
            chosen = {f"All {len(names)} series": list(names)}
        parts = list(self.model.family.structure.parts)
        panels = {
            title: (_sum_across(counts[:, self._places(members)]), self.components(members)[parts])
            for title, members in chosen.items()
        }
        return plot_stacks(panels, ax)

    def extra_tables(self, alpha: float) -> list[Any]:
        if not self.nobs:
            return []
        radii = self.spectral_radii
        low = number(radii.min())
        high = number(radii.max())
        left = [
            ("Spectral radius", high if low == high else f"{low} to {high}"),
            ("Series", str(len(self.model.sample.series))),
            ("Links between them", str(len(self.model.family.structure.links.values))),
        ]
        return [
            pairs_table(left, [(f"Share of cases, {name}", f"{share:.3f}") for name, share in self.shares().items()])
        ]


def _sum_across(values: Array) -> Array:
    """The sum of each row's values, which is NaN only if all of them are."""
    return pd.DataFrame(values).sum(axis=1, min_count=1).to_numpy()
