"""What the noise of the counts adds to the long-run mean of a recursion under a log or logit link.

With s the link of the mean, and z what a count feeds back, the recursion is s_t = drive + a(L)·z_t + b(L)·s_t. Its
skeleton takes z at the mean of the count. In truth z has a mean g(s) of its own, and s varies. With s taken to be
normal around μ, and with the variance v that the linearised recursion gives it::

    μ = drive + a(1)·(g(μ) + g″(μ)·v/2) + b(1)·μ

The same drive gives the skeleton's level, so each level of the skeleton has its expected count.
"""

import numpy as np
from scipy import special

from inarx._typing import Array
from inarx.base.conditional.recursion import Recursion
from inarx.base.effects.delta import Uncertain
from inarx.base.effects.response import NOT_STATIONARY, NoLongRunError

# The law is summed at levels of s so far apart, over so many counts, and the rest is worked out on a finer grid.
_SPACING = 0.4
_COUNTS = 64
_FINE_SPACING = 0.02
# Beyond these levels the correction no longer changes.
_LOWEST = -10.0
_HIGHEST = 10.0
# A variance of s above this is too large for the normal law to say much, so the correction is held from there on.
_LARGEST_VARIANCE = 2.0
_NODES, _WEIGHTS = special.roots_hermitenorm(9)


class NoiseCorrection:
    """Turns a skeleton into expected counts. With `trials`, one for each row, the link is the logit."""

    def __init__(self, recursion: Recursion, trials: Array | None) -> None:
        self._recursion = recursion
        self._trials = None if trials is None else np.reshape(trials, (-1, 1))
        # The typical trials. An exposure would only shift the input, as the drive does.
        self._size = 1.0 if trials is None else float(np.ceil(np.mean(trials)))
        self._levels = np.arange(_LOWEST, _HIGHEST, _FINE_SPACING)
        self._offsets = self._tabulate()
        self._slopes = np.gradient(self._offsets, _FINE_SPACING)

    def apply(self, skeleton: Uncertain) -> Uncertain:
        means, slopes = skeleton
        levels = np.log(means) if self._trials is None else special.logit(means / self._trials)
        offsets = np.interp(levels, self._levels, self._offsets)
        stretch = 1 + np.interp(levels, self._levels, self._slopes, 0.0, 0.0)
        # The mean is multiplied by `factor`, and the slope of the inverse link by `stretch`.
        factor = np.exp(offsets)
        if self._trials is not None:
            rescaled = 1 + means / self._trials * (factor - 1)
            factor = factor / rescaled
            stretch = stretch / rescaled
        return Uncertain(means * factor, slopes * (factor * stretch)[..., None])

    def _mean_at(self, levels: Array) -> Array:
        return self._size * self._recursion.link.rate(levels)

    def _trials_like(self, values: Array) -> Array | None:
        return None if self._trials is None else np.full(values.size, self._size)

    def _input(self, y: Array, means: Array) -> Array:
        return self._recursion.input(y, means, self._size)

    def _tabulate(self) -> Array:
        """For each level of the skeleton, the link of the expected count less that level."""
        a = self._recursion.by_lag(self._recursion.a)
        b = self._recursion.by_lag(self._recursion.b)
        coarse = np.arange(_LOWEST, _HIGHEST + _SPACING, _SPACING)
        fine = self._levels
        means = self._mean_at(coarse)
        gap, noise = self._input_moments(means)
        slope = np.gradient(self._input(means, means) + gap, _SPACING)
        # The variance of s is that of the noise in z, times the mean squared gain of a/(1 − b − g′a).
        frequencies = 16 * max(len(a), 32)
        of_inputs = np.fft.rfft(a, frequencies)
        of_levels = np.fft.rfft(b, frequencies)
        gains = np.abs(of_inputs / (1 - of_levels - slope[:, None] * of_inputs)) ** 2
        variance = noise * (gains[:, 1:] + gains[:, :-1]).mean(axis=1) / 2
        gap = gap + np.gradient(slope, _SPACING) * variance / 2
        usable = (variance < _LARGEST_VARIANCE) & (b.sum() + slope * a.sum() < 1)
        if not usable.any():
            raise NoLongRunError("The mean varies so widely that the model's long run cannot be worked out.")
        gap, variance = (np.interp(fine, coarse[usable], values[usable]) for values in (gap, variance))

        means = self._mean_at(fine)
        drive = fine * (1 - b.sum()) - a.sum() * self._input(means, means)
        # A recursion that is explosive at high levels has its rest below the point at which the drive turns.
        needed = np.maximum.accumulate(drive - a.sum() * gap)
        inside = (needed[0] <= drive) & (drive <= needed[-1]) & (drive == np.maximum.accumulate(drive))
        if not inside.any():
            raise NoLongRunError(NOT_STATIONARY)
        centres = np.interp(drive[inside], needed, fine)
        spread = np.sqrt(np.interp(centres, fine, variance))
        expected = self._mean_at(centres[:, None] + spread[:, None] * _NODES) @ _WEIGHTS / _WEIGHTS.sum()
        links = self._recursion.link.level(expected / self._size)
        return np.interp(fine, fine[inside], links - fine[inside])

    def _input_moments(self, means: Array) -> tuple[Array, Array]:
        """At each mean, E z less the z of the mean count, and the variance of z."""
        law = self._recursion.law
        shape = self._recursion.shape
        deviations = np.sqrt(law.variance(means, shape, self._trials_like(means)))
        beyond = np.inf if self._trials is None else self._size + 1
        # The counts are taken one by one where they are few, and else in bins that widen as their square root does.
        ends = np.sqrt(np.clip([means - 8 * deviations, means + 10 * deviations], 1, beyond))
        edges = np.floor(np.linspace(ends[0], ends[1], _COUNTS + 1, axis=1) ** 2)
        edges = np.maximum(edges, edges[:, :1] + np.arange(_COUNTS + 1)).clip(max=beyond)
        counts = np.floor((edges[:, 1:] + edges[:, :-1]) / 2).clip(max=beyond - 1)
        # Zero is a bin by itself, since a law may have a spike there.
        counts = np.insert(counts, 0, 0.0, axis=1)
        widths = np.insert(np.diff(edges, axis=1), 0, 1.0, axis=1)
        spread = means[:, None].repeat(_COUNTS + 1, axis=1)
        logp = law.logpmf(counts.ravel(), spread.ravel(), shape, self._trials_like(counts))
        weights = widths * np.exp(logp).reshape(counts.shape)
        weights /= weights.sum(axis=1, keepdims=True)
        inputs = self._input(counts.ravel(), spread.ravel()).reshape(counts.shape)
        average = (weights * inputs).sum(axis=1)
        # Taking z at the bins' own mean cancels most of their error.
        gap = average - self._input((weights * counts).sum(axis=1), means)
        return gap, (weights * (inputs - average[:, None]) ** 2).sum(axis=1)
