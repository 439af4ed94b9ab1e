"""`kernels.mq`: queries on kernel cubes, and their use on new data."""

import os
import warnings
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr

from mqdist.results import effects
from mqdist.results.directions import directions
from mqdist.results.dynamics import Dynamics
from mqdist.results.labels import kinds_of, periods_of, require_cubes
from mqdist.results.leads import contrasts
from mqdist.schema.errors import InputError
from mqdist.schema.section import suggest

if TYPE_CHECKING:
    from mqdist.results.summary import Summary


def curves_of(kernels: xr.Dataset) -> list[str]:
    """The names of a run's kernels by lag."""
    kinds = kinds_of(kernels).values()
    return [term.kernel for term in kinds] + [f"{term.kernel}_self" for term in kinds if term.own]


class Queries(Dynamics):
    """A `kind` of feedback is "hawkes", "zumbach", "leverage" or "covariance"."""

    def summary(self, target: str | int, source: str | int | None = None) -> "Summary":
        """One equation: its sample, each term with its error and p, its stability, and warnings.

        Parameters
        ----------
        target : str
            The asset whose variance the equation gives.
        source : str, optional
            In the pairs layout, the other asset of the equation. The default is the target's fit
            alone. In the other layouts, the only source to list. The default is all.

        Returns
        -------
        Summary
            It prints as text, and shows in a notebook as tables. `terms` has its rows of `sums`,
            and `warnings` its warnings.

        Examples
        --------
        >>> process = mqdist.Process.exponential([1, 1], [[0.4, 0], [0.3, 0.4]], 0.5, lags=5)
        >>> kernels = mqdist.fit(mqdist.simulate(process, days=200, seed=0), lags=5)
        >>> print(kernels.mq.summary("B", "A"))  # doctest: +ELLIPSIS
        Variance of B, from its own past and A
        ...
        """
        from mqdist.results.summary import summary

        return summary(self._kernels, target, source)

    def matrix(
        self, kind: str = "hawkes", *, own: bool = False, within: bool = False
    ) -> pd.DataFrame:
        """One kind's sums as a table of targets and sources.

        Parameters
        ----------
        kind : str
            The kind of feedback. For "zumbach" the sum is Σk², which even noise makes positive.
        own : bool
            Give the target's effect on itself in each cell's equation.
        within : bool
            Give the cross effects with a baseline for each day.

        Returns
        -------
        pandas.DataFrame
            A row for each target, and a column for each source.

        Examples
        --------
        >>> process = mqdist.Process.exponential([1, 1], [[0.4, 0], [0.3, 0.4]], 0.5, lags=5)
        >>> kernels = mqdist.fit(mqdist.simulate(process, days=200, seed=0), lags=5)
        >>> round(float(kernels.mq.matrix(within=True).loc["B", "A"]), 1)
        0.2
        """
        term = effects.term_of(self._kernels, kind, own)
        if within and (own or effects.why_pooled(self._kernels)):
            reason = "Own effects have no within-day form. Leave out own or within."
            raise InputError(effects.why_pooled(self._kernels) or reason)
        names = term.strength(within=True) if within else term.total(own=own)
        return effects.as_grid(self._kernels)[names.value].to_pandas()

    def sums(self) -> pd.DataFrame:
        """Every kernel's sum over lags, with its error and test.

        Returns
        -------
        pandas.DataFrame
            A row for each cell, `kind` and `effect` ("own" or "cross"). `value`, `se` and `p` are
            from one baseline for all days, and `within`, `within_se` and `within_p` from a
            baseline for each day. `q` and `within_q` adjust the p-values for false discoveries
            among the rows of that kind and effect. `strength` is `value`, except that for Zumbach
            feedback it averages zero where there is none. `excess` and `within_excess` are the
            part of covariance feedback that common volatility does not explain. With
            `time_reversal` there are also `forward`, `backward` and `difference`, each with its
            `_se`, and `lead_p` and `lead_q`: see `leads`.

        Examples
        --------
        >>> kernels = mqdist.fit(mqdist.simulate(mqdist.Process(0.5, [0.3]), seed=0), lags=2)
        >>> kernels.mq.sums()["kind"].tolist()
        ['hawkes', 'zumbach', 'leverage']
        """
        return effects.effects(self._kernels)

    def links(
        self,
        kind: str | None = None,
        *,
        fdr: float = 0.05,
        top: int | None = 20,
        within: bool = True,
    ) -> pd.DataFrame:
        """The sources whose recent past helps to predict a target, beyond the day's level.

        A shared level that moves within the day makes links too. `leads` tells it from feedback.
        Daily bars have no level within a day. Each span of 12 weeks has its own in that place, so
        a shared level that moves faster than that makes links.

        Parameters
        ----------
        kind : str, optional
            One kind of feedback. The default is all.
        fdr : float
            The false-discovery rate at which a link must pass.
        top : int or None
            How many of the largest links to give, or None for all.
        within : bool
            Judge and rank by the within-day effects. False judges by the pooled ones, which
            assets that are volatile on the same days pass without any feedback.

        Returns
        -------
        pandas.DataFrame
            The rows of `sums` that pass. `attrs["controls_for"]` says what they were judged beyond.

        Warns
        -----
        UserWarning
            If the result has no within-day effects, so that the pooled ones are used.

        Examples
        --------
        >>> process = mqdist.Process.exponential([1, 1], [[0.4, 0], [0.3, 0.4]], 0.5, lags=5)
        >>> kernels = mqdist.fit(mqdist.simulate(process, days=200, seed=0), lags=5)
        >>> kernels.mq.links("hawkes")[["source", "target"]].values.tolist()
        [['A', 'B']]
        """
        table = self.sums()
        if kind is not None:
            table = table[table["kind"] == effects.term_of(self._kernels, kind).name]
        within = self._can_use(within)
        value, q = ("within", "within_q") if within else ("value", "q")
        passed = table[(table["effect"] == "cross") & (table[q] <= fdr)]
        found = effects.strongest(passed, value, top)
        levels = f", and a level for each of the {periods_of(self._kernels)}" * within
        found.attrs["controls_for"] = f"the target's own past{levels}"
        return found

    def leads(
        self, kind: str | None = None, fdr: float = 0.05, top: int | None = 20, *, own: bool = False
    ) -> pd.DataFrame:
        """The sources whose past tells more about a target than their future does.

        A level of volatility that assets share makes links, but it looks the same backwards in
        time, so it makes no lead. This needs a fit with `time_reversal`.

        The test is one-sided. A Hawkes or Zumbach effect leads if it is positive forwards, and
        larger than backwards. One that is larger backwards is no finding, since a target's own
        feedback does that. Leverage and covariance have a sign: a fall raises the variance of
        stocks, and a rise that of some commodities. So they lead in the direction of their
        forward sign, and a negative leverage leads if it is more negative forwards.

        Parameters
        ----------
        kind : str, optional
            One kind of feedback. The default is all.
        fdr : float
            The false-discovery rate, among all the effects of the kinds asked for. 1 lists all.
        top : int or None
            How many of the largest differences to give, or None for all.
        own : bool
            List each asset's effect on itself instead, such as the Zumbach effect of its trends.

        Returns
        -------
        pandas.DataFrame
            A row for each `target`, `source` and `kind` that passes. `forward` and `backward`
            are the within-day effects, and `difference` is the first less the second, with its
            error `se`. `p` tests the lead, and `q` adjusts it for false discoveries.

        Raises
        ------
        InputError
            If the run was fitted without `time_reversal`.

        Examples
        --------
        >>> process = mqdist.Process.exponential([1, 1], [[0.4, 0], [0.3, 0.4]], 0.5, lags=5)
        >>> series = mqdist.simulate(process, days=200, seed=0)
        >>> kernels = mqdist.fit(series, lags=5, time_reversal=True)
        >>> kernels.mq.leads("hawkes")[["source", "target"]].values.tolist()
        [['A', 'B']]
        """
        table = contrasts(self._kernels, kind, own)
        return effects.strongest(table[table["q"] <= fdr], "difference", top)

    def directions(self, kind: str = "hawkes", *, within: bool = True) -> pd.DataFrame:
        """For each pair, the direction whose effect is stronger, and a test of the difference.

        This is no test of who leads: use `leads` for that. With no feedback at all, a shared
        level makes the asset with the thinner tails the stronger source.

        Parameters
        ----------
        kind : str
            "hawkes", "zumbach" or "leverage".
        within : bool
            Compare the within-day effects. False compares the pooled ones.

        Returns
        -------
        pandas.DataFrame
            A row for each pair. `forward` is the effect of `source` on `target`, and `reverse`
            the weaker one, both for returns of unit variance. `difference` is that of their
            sizes, with `se`, `p` and `q`. The table prints with the caution above.

        Examples
        --------
        >>> process = mqdist.Process.exponential([1, 1], [[0.4, 0], [0.3, 0.4]], 0.5, lags=5)
        >>> kernels = mqdist.fit(mqdist.simulate(process, days=200, seed=0), lags=5)
        >>> kernels.mq.directions().query("q < 0.05")[["source", "target"]].values.tolist()
        [['A', 'B']]
        """
        if not (term := effects.term_of(self._kernels, kind)).own:
            raise InputError(f"{term.title} feedback belongs to both assets. Choose another kind.")
        return directions(self._kernels, term, self._can_use(within))

    def pools(self) -> pd.DataFrame:
        """In the factor layout, the sums of one equation for all stocks, and one for each sector.

        Returns
        -------
        pandas.DataFrame
            A row for each `pool`, `driver` and `kind`, with the number of `stocks` and the
            columns of `sums`. The kernels themselves are the variables `pool_phi` and so on.

        Examples
        --------
        >>> process = mqdist.Process.exponential(np.ones(4), 0.4 * np.eye(4), 0.5, lags=5)
        >>> series = mqdist.simulate(process, days=50, seed=0)
        >>> pools = mqdist.fit(series, layout="factor", factors="A", lags=5).mq.pools()
        >>> pools.query("kind == 'hawkes'")[["pool", "driver", "stocks"]].values.tolist()
        [['(all)', '(itself)', 3], ['(all)', 'A', 3]]
        """
        return effects.pools(self._kernels)

    def by_sector(self, sectors: Mapping[str, str] | None = None) -> pd.DataFrame:
        """The mean and spread of the sums, by the target's sector.

        Parameters
        ----------
        sectors : dict, optional
            Each asset's sector. The default is the model's.

        Returns
        -------
        pandas.DataFrame
            `mean`, `std` and `count` for each sector, kind and effect, and for each factor.

        Examples
        --------
        >>> kernels = mqdist.fit(mqdist.simulate(mqdist.Process(0.5, [0.3]), seed=0), lags=2)
        >>> kernels.mq.by_sector({"A": "banks"})["count"].tolist()
        [1, 1, 1]
        """
        kernels = effects.as_grid(self._kernels)
        if sectors is None and "sector" not in kernels.coords:
            raise InputError(
                "The run has no sectors. Pass {asset: sector}, or set [model.sectors]."
            )
        if sectors is None:
            sectors = dict(
                zip(kernels["target"].values, np.atleast_1d(kernels["sector"]), strict=True)
            )
        return effects.by_sector(self.sums(), sectors, kernels.attrs["layout"] == "factor")

    def change(self, earlier: xr.Dataset) -> pd.DataFrame:
        """How each sum has moved since an earlier result.

        Parameters
        ----------
        earlier : xarray.Dataset
            Kernels with the same settings. Otherwise the change is partly that of the method.

        Returns
        -------
        pandas.DataFrame
            `before`, `after`, `change` and the present `se`, the largest change first.

        Examples
        --------
        >>> series = mqdist.simulate(mqdist.Process(0.5, [0.3]), seed=0)
        >>> earlier = mqdist.fit(series.isel(day=slice(200)), lags=2)
        >>> bool(mqdist.fit(series, lags=2).mq.change(earlier)["change"].abs().max() < 0.05)
        True
        """
        return effects.change(self.sums(), effects.effects(earlier))

    def shapes(self, kernel: str = "phi") -> pd.DataFrame:
        """Each cell's best power law a·τ^(−decay) and best exponential a·exp(−decay·τ).

        Parameters
        ----------
        kernel : str
            "phi", "k", "leverage" or "phi_cross", or one of their `_self` forms.

        Returns
        -------
        pandas.DataFrame
            `amplitude`, `decay` and the share `explained`, for each cell and `shape`.

        Examples
        --------
        >>> process = mqdist.Process.exponential(0.5, 0.6, 0.5, lags=8)
        >>> shapes = mqdist.fit(mqdist.simulate(process, days=500, seed=0), lags=8).mq.shapes()
        >>> round(float(shapes.set_index("shape").loc["exponential", "decay"]), 1)
        0.5
        """
        from mqdist.model.shapes import fit_decay

        frames = [
            pd.DataFrame(cells | {"shape": shape} | fit_decay(values, errors, shape == "power_law"))
            for cells, values, errors in self._curves(kernel)
            for shape in ("power_law", "exponential")
        ]
        return pd.concat(frames, ignore_index=True)

    def zhawkes(self, *, own: bool = False) -> pd.DataFrame:
        """The parameters of the exponential ZHawkes form that is nearest to each cell's K.

        Parameters
        ----------
        own : bool
            Fit `K_self` instead.

        Returns
        -------
        pandas.DataFrame
            `n_H`, `beta`, `n_Z` and `omega` for each cell.

        Examples
        --------
        >>> process = mqdist.Process.exponential(0.5, 0.5, 0.5, 0.1, 0.3, lags=8)
        >>> kernels = mqdist.fit(mqdist.simulate(process, days=500, seed=0), lags=8)
        >>> round(float(kernels.mq.zhawkes().loc[0, "n_H"]), 1)
        0.5
        """
        from mqdist.model.zhawkes import fit_zhawkes

        require_cubes(self._kernels)
        K = effects.as_grid(self._kernels)["K_self" if own else "K"]
        rows = [
            {"target": target, "source": source, **fit_zhawkes(cell)._asdict()}
            for target in K["target"].values
            for source, cell in zip(K["source"].values, K.sel(target=target).values, strict=True)
        ]
        return pd.DataFrame(rows).dropna(ignore_index=True)

    def export(self, path: str | os.PathLike[str], kernel: str | None = None) -> None:
        """Write `sums()`, or one kernel lag by lag, to a file.

        Parameters
        ----------
        path : str or path
            Its name ends in .csv or .parquet.
        kernel : str, optional
            As for `shapes`.

        Returns
        -------
        None

        Examples
        --------
        >>> kernels = mqdist.fit(mqdist.simulate(mqdist.Process(0.5, [0.3]), seed=0), lags=2)
        >>> kernels.mq.export("phi.csv", "phi")
        >>> list(pd.read_csv("phi.csv"))
        ['target', 'source', 'lag', 'value', 'se']
        """
        if kernel is None:
            return effects.export(self.sums(), Path(path))
        lag = self._kernels["lag"].values
        frames = [
            pd.DataFrame(
                {name: labels.repeat(len(lag)) for name, labels in cells.items()}
                | {"lag": np.tile(lag, len(values)), "value": values.ravel(), "se": errors.ravel()}
            )
            for cells, values, errors in self._curves(kernel)
        ]
        return effects.export(pd.concat(frames), Path(path))

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the whole dataset to one file, which `open_kernels` reads.

        Unlike `to_zarr`, it works where file names ignore case, and so confuse `k` with `K`.

        Parameters
        ----------
        path : str or path
            Its name ends in .zip. It holds a Zarr group, and replaces any file that is there.

        Returns
        -------
        None

        Examples
        --------
        >>> kernels = mqdist.fit(mqdist.simulate(mqdist.Process(0.5, [0.3]), seed=0), lags=2)
        >>> kernels.mq.save("kernels.zip")
        >>> mqdist.open_kernels("kernels.zip").identical(kernels)
        True
        """
        from mqdist.results.saving import save_zip

        save_zip(self._kernels, Path(path).expanduser())

    def _can_use(self, within: bool) -> bool:
        if within and (reason := effects.why_pooled(self._kernels)):
            warnings.warn(
                f"{reason} within=False asks for them without this warning.", stacklevel=3
            )
            return False
        return within

    def _curves(self, kernel: str) -> Iterator[tuple[dict[str, Any], np.ndarray, np.ndarray]]:
        """The fitted cells' labels, values and errors, some targets at a time."""
        if kernel not in (curves := curves_of(self._kernels)):
            raise InputError(f"{kernel!r} is not a kernel by lag. {suggest(kernel, curves)}")
        kernels = effects.as_grid(self._kernels)
        for start in range(0, kernels.sizes["target"], 16):
            part = kernels.isel(target=slice(start, start + 16))
            values = part[kernel].values
            target, source = cells = np.nonzero(np.nan_to_num(values).any(-1))
            labels = {
                "target": part["target"].values[target],
                "source": part["source"].values[source],
            }
            yield labels, values[cells], part[f"{kernel}_se"].values[cells]


if TYPE_CHECKING:

    class Kernels(xr.Dataset):
        """Tells editors and type checkers of `.mq`. At run time it is a plain Dataset."""

        @property
        def mq(self) -> Queries: ...

else:
    Kernels = xr.Dataset
