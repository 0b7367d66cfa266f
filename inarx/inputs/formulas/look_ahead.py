"""Keeping a formula's terms from reading what is not known yet: later rows, and the counts to be predicted."""

from dataclasses import replace

import numpy as np
import pandas as pd

from inarx.inputs.tables.adjustments import counted
from inarx.inputs.tables.source import Source
from inarx.inputs.tables.table import Table
from inarx.inputs.values import take

_USE_ORDER = "Put lags of the counts in the model's `order`, not in the formula"


def refuse_look_ahead(source: Source) -> None:
    """Refuse a term that reads the count of its own period, or any column in a later period."""
    table, outcomes = source.table, source.outcomes
    for design in source.designs.values():
        if not design.variables or not (design.reads_other_rows or set(outcomes) & set(design.variables)):
            continue
        # The trial alters the rows after a complete one, since interpolation may rightly reach across a gap.
        complete = np.flatnonzero(~np.any([pd.isna(table.columns[name]) for name in design.variables], axis=0))
        complete = complete[complete < len(table.y) - 1]
        if not len(complete):
            continue
        start = int(complete[len(complete) // 2]) + 1
        for name in design.variables:
            for term, rows in design.terms_reading(table, name, start, any_value=False).items():
                if name in outcomes and rows[: start + 1].any():
                    raise ValueError(
                        f"The term {term!r} reads {name!r} in the period that it is meant to predict, or a later "
                        f"one. {_USE_ORDER}, or lag the term with .shift(1)."
                    )
                if rows[:start].any():
                    raise ValueError(
                        f"The term {term!r} reads later rows of {name!r}, which the sample's last rows and a "
                        "forecast's last steps do not have. If those values are known in advance, compute the "
                        "column beforehand, and pass its future values as exog=."
                    )


def hide_outcomes(source: Source, future: Table) -> Table:
    """The future without its counts. Refuses a horizon so long that some term would need one of them."""
    if not (outcomes := source.outcomes):
        return future
    sample, columns = source.table, dict(future.columns)
    for name in outcomes:
        # Any value will do, since no term that reads it gets past the check below.
        last_seen = np.flatnonzero(~pd.isna(sample.columns[name])).max(initial=-1)
        columns[name] = take(sample.columns[name], np.full(len(future.y), last_seen))
    future = replace(future, columns=columns)
    whole, start = sample.followed_by(future), len(sample.y)
    needs = [
        (int(rows[start:].argmax()), term, name)
        for design in source.designs.values()
        for name in outcomes
        for term, rows in design.terms_reading(whole, name, start, any_value=True).items()
        if rows[start:].any()
    ]
    if needs:
        reach, term, name = min(needs)
        ahead = f"only {counted(reach, 'step')} ahead" if reach else "no step ahead"
        raise ValueError(
            f"At {future.calendar.label(reach)} the term {term!r} needs a value of {name!r} that is itself still to "
            f"be predicted, so this model can forecast {ahead}. {_USE_ORDER}, and it can forecast any number of steps."
        )
    return future


def refuse_fixed_outcomes(source: Source) -> None:
    """Refuse to draw new samples beside regressors that were built from the observed one."""
    if outcomes := source.outcomes:
        raise ValueError(
            f"The formula has a term built from {outcomes[0]!r}, which would keep its observed values in every "
            f"simulated sample, so this model cannot be bootstrapped. {_USE_ORDER}."
        )
