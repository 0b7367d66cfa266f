"""The kinds of covariance, under our names and under statsmodels', with their options."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from inarx._typing import Array
from inarx.base import bootstrap
from inarx.estimation.covariance import KERNELS, clustered_product, long_run_product, plain_product
from inarx.estimation.estimate import Equations
from inarx.inputs.options import check_keywords, read_choice, read_flag, read_real, read_whole
from inarx.inputs.tables.sample_reader import read_clusters

if TYPE_CHECKING:
    from inarx.base.model import Model


class CovType(NamedTuple):
    """The `kind` of covariance that a name stands for, and the keys that its `cov_kwds` may have."""

    kind: str
    options: tuple[str, ...] = ()


_SANDWICH = CovType("sandwich")
_INFORMATION = CovType("oim", ("scale",))
_HAC = CovType("hac", ("maxlags", "use_correction", "kernel"))
COV_TYPES = {
    "corrected": CovType("corrected"),
    "sandwich": _SANDWICH,
    "oim": _INFORMATION,
    "hac": _HAC,
    "bootstrap": CovType("bootstrap", ("reps", "rng", "n_jobs")),
    "opg": CovType("opg"),
    "cluster": CovType("cluster", ("groups", "use_correction", "df_correction")),
    "HC0": _SANDWICH,
    "HC1": _SANDWICH,
    "HAC": _HAC,
    "nonrobust": _INFORMATION,
    "approx": _INFORMATION,
    "robust": _SANDWICH,
    "robust_approx": _SANDWICH,
}
_NEEDS_LEVERAGE = 'is for linear regression. The default, cov_type="corrected", allows for the leverage of each row.'
_NEEDS_PANEL = 'is for stacked panels, and a model here has one row a period. Write cov_type="HAC".'
_REFUSED = {
    "hc2": _NEEDS_LEVERAGE,
    "hc3": _NEEDS_LEVERAGE,
    "hac-panel": _NEEDS_PANEL,
    "hac-groupsum": _NEEDS_PANEL,
    "fixed scale": 'is written as fit(scale=...), which multiplies the "nonrobust" covariance.',
    "none": "would save next to no time here. Leave cov_type out.",
}


def read_covariance(
    model: Model, method: str, cov_type: Any, cov_kwds: Any, **beside: Any
) -> tuple[str, dict[str, Any]]:
    """The name, and the user's options as plain values that can be saved. Some may come `beside` the others."""
    if cov_kwds is not None and not isinstance(cov_kwds, Mapping):
        raise TypeError(f'cov_kwds must be a dict, such as {{"maxlags": 4}}, not {cov_kwds!r}.')
    options = dict(cov_kwds or {})
    for name, value in beside.items():
        if value is not None and options.setdefault(name, value) != value:
            raise ValueError(f"{name} is {value!r}, but cov_kwds has {options[name]!r}. Give it once.")
    if options.get("groups") is not None and _read_name(cov_type) == "cluster":
        options["groups"] = read_clusters(options["groups"], model.source.table, model.sample.rows).tolist()
    return check_covariance(method, cov_type, options)


def _read_name(cov_type: Any) -> str:
    if isinstance(cov_type, str):
        if reason := _REFUSED.get(cov_type.lower()):
            raise ValueError(f'cov_type="{cov_type}" {reason}')
        cov_type = {"hc0": "HC0", "hc1": "HC1"}.get(cov_type, cov_type)
    return read_choice("cov_type", cov_type, COV_TYPES)


def check_covariance(method: str, cov_type: Any, cov_kwds: Mapping[str, Any]) -> tuple[str, dict[str, Any]]:
    """As `read_covariance`, once any groups have become a number for each period."""
    cov_type = _read_name(cov_type)
    options = dict(cov_kwds)
    kind, known = COV_TYPES[cov_type]
    if "use_correction" in options and kind in ("corrected", "sandwich"):
        raise TypeError(f'cov_type="{cov_type}" has no option \'use_correction\'. "HC1" is "HC0" with the correction.')
    if "scale" in options and kind != "oim":
        raise TypeError(f'cov_type="{cov_type}" has no option \'scale\', which goes with "nonrobust". Leave one out.')
    check_keywords(f'cov_type="{cov_type}"', options, known)
    if kind in ("oim", "opg") and method != "mle":
        raise ValueError(
            f'cov_type="{cov_type}" needs a likelihood, so it does not go with method="{method}". Leave it out.'
        )
    if kind == "bootstrap":
        return cov_type, bootstrap.read_options(options)
    if kind == "cluster" and not isinstance(options.get("groups"), list):
        raise ValueError('cov_type="cluster" needs the group of each period, as in cov_kwds={"groups": data["year"]}.')
    readers: dict[str, Callable[[str, Any], Any]] = {
        "maxlags": read_whole,
        "use_correction": read_flag,
        "df_correction": read_flag,
        "kernel": lambda name, value: read_choice(name, value, KERNELS),
        "scale": _read_scale,
        "groups": lambda name, codes: [read_whole(name, code, -1, len(codes)) for code in codes],
    }
    # As in statsmodels, None stands for an option's default.
    return cov_type, {name: readers[name](name, value) for name, value in options.items() if value is not None}


def _read_scale(name: str, scale: Any) -> str | float:
    if not isinstance(scale, str):
        return read_real(name, scale, 0)
    if scale.upper() != "X2":
        raise ValueError(f'scale must be "X2", for the Pearson dispersion, or a number, not {scale!r}.')
    return "X2"


def count_clusters(cov_kwds: Mapping[str, Any]) -> int:
    """The number of groups that have a term. A period without one has the code −1."""
    return len(set(cov_kwds["groups"]) - {-1})


def pearson_dispersion(model: Model, params: Array, free: int) -> float:
    """Σe² over the residual degrees of freedom, where `free` counts the estimated parameters."""
    counts = model.sample.counts
    used = model.sample.in_rows(model.sample.used)
    mean, variance = (values[used] for values in model.family.moments(params))
    squares = np.divide((counts - mean) ** 2, variance, out=np.zeros(len(counts)), where=variance > 0)
    return float(squares.sum()) / max(len(counts) - free, 1)


def bread_and_meat(
    model: Model, equations: Equations, free: int, cov_type: str, cov_kwds: Mapping[str, Any]
) -> tuple[Array, Array]:
    """V and W as statsmodels has them, with any small-sample factor in W. `free` counts the estimated parameters."""
    kind = COV_TYPES[cov_type].kind
    nobs = model.nobs
    rows = model.sample.rows
    if cov_kwds.get("maxlags", 0) >= len(rows):
        raise ValueError(
            f"maxlags is {cov_kwds['maxlags']}, but the sample has only {len(rows)} periods. Standard "
            "errors shrink toward zero as maxlags nears that, so use far fewer, or leave it out."
        )
    if equations.W is not None and kind in ("hac", "cluster", "opg"):
        raise ValueError(
            f'cov_type="{cov_type}" needs a score for each period, which {model.family.title} does not have. '
            "Its default covariance already allows for the dependence between periods."
        )
    if kind == "cluster":
        W = clustered_product(equations, np.array(cov_kwds["groups"])[rows])
    elif kind == "hac":
        W = long_run_product(equations, rows, cov_kwds.get("maxlags"), cov_kwds.get("kernel", "bartlett"))
    else:
        W = equations.V if kind == "oim" else plain_product(equations, rows)
    if cov_kwds.get("use_correction", cov_type in ("HC1", "cluster")):
        if nobs <= free:
            raise ValueError(f'The small-sample correction needs more periods than the {free} parameters. Use "HC0".')
        W = W * nobs / (nobs - free)
        if kind == "cluster":
            groups = count_clusters(cov_kwds)
            W *= groups / (groups - 1) * (nobs - 1) / nobs
    return W if kind == "opg" else equations.V, W
