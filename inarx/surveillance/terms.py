"""The columns of a baseline's regression, and how large their coefficients are expected to be."""

from typing import NamedTuple

import numpy as np

from inarx._typing import Array
from inarx.surveillance.rhythm import Rhythm

LEVEL, TREND, JUMP, DRIFT = range(4)
# The level's random walk is drawn with straight pieces. The latest has this many periods, and earlier ones more.
_LATEST_PIECE, _WIDENING = 8, 1.3
# The variances to which those of the trend (a span), a jump and a first harmonic tend where the counts show none.
_SMALL_TREND, _SMALL_JUMP, _SMALL_WAVE = 0.02**2, 1.0, 0.02**2


class Terms(NamedTuple):
    """A design for the periods of a fit and those that follow it.

    The coefficients of a group share a variance, which is estimated: the groups are LEVEL, TREND, JUMP, DRIFT and then
    one for each harmonic. `small` has, for each group, the variance that holds where the counts say nothing.
    """

    design: Array
    groups: Array
    small: Array

    @property
    def jumps(self) -> Array:
        """The columns that are left empty, for the fit to mark the periods before a change of level."""
        return np.flatnonzero(self.groups == JUMP)


def build_terms(rhythm: Rhythm, first: int, now: int, stop: int) -> Terms:
    """The terms at the positions first..stop − 1, for a fit to the counts before `now`."""
    age = now - np.arange(first, stop, dtype=float)
    pieces, near, width = [], 1.0, float(_LATEST_PIECE)
    while near < now - first:
        # A random walk's change over a piece has a variance in proportion to the piece's width.
        pieces.append(np.clip((age - near) / width, 0, 1) * np.sqrt(width))
        near, width = near + width, width * _WIDENING
    # Less than one whole cycle cannot be told from a trend.
    waves = [wave for wave in rhythm.waves if int(wave.rows) <= now - first]
    columns = [np.ones(len(age)), -age / rhythm.span, np.zeros((len(age), 2)), *pieces]
    columns += [wave.columns[first:stop] for wave in waves]
    groups = [LEVEL, TREND, JUMP, JUMP, *[DRIFT] * len(pieces), *np.repeat(DRIFT + 1 + np.arange(len(waves)), 2)]
    small = [np.inf, _SMALL_TREND, _SMALL_JUMP, 0.0, *(_SMALL_WAVE / wave.order**3 for wave in waves)]
    return Terms(np.column_stack(columns), np.array(groups), np.array(small))
