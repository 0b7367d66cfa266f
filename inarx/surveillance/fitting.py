"""The fit of a baseline to one series' history, with its outbreaks left out.

The model is a negative binomial regression with a log link. Each round of the fit takes one step in each of its
parts: the coefficients, their prior variances (empirical Bayes), the dispersion, and the weight of each period, which
is the probability that it was quiet. docs/monitoring.md gives the model in full.
"""

import numpy as np
from scipy.linalg import lapack

from inarx._typing import Array
from inarx.kernels.outbreaks import LARGEST_LOG, LEAST_EXTRA, dispersion_scores, quiet_weights
from inarx.surveillance.terms import DRIFT, LEVEL, Terms

# The first rounds take the counts as they are. The next find the outbreaks, while the level may drift only a little.
_PLAIN_ROUNDS, _STEADY_ROUNDS, _MOST_ROUNDS = 3, 6, 20
# The fit ends once no mean moves by this many standard deviations of its count, nor log variance by this much.
_TOLERANCE = 0.03
# The prior of the dispersion: log extra = a + b log(mean / typical mean). b is 0 for NB1 and 1 for NB2.
_DISPERSION_MEAN, _DISPERSION_PRECISION = np.array([0.0, 0.5]), np.diag([1 / 2.5**2, 1 / 0.4**2])
# The prior of the chance that an outbreak begins: so many onsets in so many periods.
_PRIOR_ONSETS, _PRIOR_PERIODS = 1.0, 100
# The weight of a group's `small` variance against the evidence, in coefficients.
_PRIOR_WEIGHT = 0.7
# The level's drift in a period, where the counts show none and in the first rounds, as shares of a count's variance
# on the log scale.
_SMALL_DRIFT, _START_DRIFT = 1e-5, 5e-3
# The rounds in which a change of level is looked for, and the score statistic that it must reach.
_JUMP_ROUNDS, _CLEAR_JUMP = (2, 4), 5.0


class BaselineFit:
    """The estimates from the counts `y`, which are the first rows of the terms.

    Attributes
    ----------
    coefficients, covariance : ndarray
        The mode and covariance of the coefficients' posterior.
    dispersion, dispersion_covariance : ndarray
        The same for (a, b), where the variance is mean · (1 + exp(a + b (log mean − centre))).
    onset, risk : float
        The chance that an outbreak begins in a period, and the probability that one is under way in the last.
    correlation : float
        The correlation of neighbouring residuals in quiet periods, or 0 if it is not clearly positive.
    """

    def __init__(self, y: Array, offset: Array, terms: Terms, longest_outbreak: int) -> None:
        self._y, self._offset, self._terms, self._longest = y, offset, terms, longest_outbreak
        self._design, self._counts = terms.design[: len(y)].copy(), np.nan_to_num(y)
        self._start()
        for done in range(_MOST_ROUNDS):
            means, extras = self._means, self._extras
            if done >= _PLAIN_ROUNDS:
                self._weigh_periods()
            if done in _JUMP_ROUNDS:
                self._find_jump(self._terms.jumps[_JUMP_ROUNDS.index(done)])
            self._step_coefficients()
            self._step_variances(may_drift=done >= _STEADY_ROUNDS)
            self._step_dispersion()
            if done > _STEADY_ROUNDS and self._change_from(means, extras) < _TOLERANCE:
                break

    @property
    def drift(self) -> float:
        """The variance of the level's change in a period."""
        return float(self._variances[DRIFT])

    @property
    def independent_share(self) -> float:
        """The part of a count's information that its neighbours do not repeat, as in an AR(1) process."""
        return (1 - self.correlation) / (1 + self.correlation)

    def _start(self) -> None:
        """A flat baseline and a wide law, without the few counts that are out of all proportion.

        The latest counts are left out too, or a running outbreak could pass for a trend before it is looked for.
        """
        seen, sizes = ~np.isnan(self._y), np.exp(self._offset)
        seen[np.flatnonzero(seen)[-min(self._longest, int(seen.sum()) // 3) :]] = False
        ordered = np.sort(self._y[seen])
        self._weights = 1.0 * (seen & (self._counts <= 4 * ordered[int(0.9 * len(ordered))] + 10))
        level = np.log((self._weights @ self._counts + 0.5) / (self._weights @ sizes))
        self.coefficients = np.zeros(self._design.shape[1])
        self.coefficients[LEVEL] = level
        self.centre = float(level + self._offset[seen].mean())
        self.dispersion = np.array([max(self.centre - 2, -1.0), 0.5])
        self.onset, self.risk, self.correlation = _PRIOR_ONSETS / _PRIOR_PERIODS, 0.0, 0.0
        self._variances = 100 * self._terms.small
        self._variances[DRIFT] = 1e-8
        self._set_means()
        self._set_extras()

    def _set_means(self) -> None:
        self._log_means = np.minimum(np.maximum(self._design @ self.coefficients + self._offset, -20), LARGEST_LOG)
        self._means = np.exp(self._log_means)

    def _set_extras(self) -> None:
        self._extras = np.maximum(
            np.exp(self.dispersion[0] + self.dispersion[1] * (self._log_means - self.centre)), LEAST_EXTRA
        )

    def _change_from(self, means: Array, extras: Array) -> float:
        of_means = np.abs(self._means - means) / np.sqrt(means * (1 + extras))
        return float(max(of_means.max(), np.abs(np.log((1 + self._extras) / (1 + extras))).max()))

    def _find_jump(self, column: int) -> None:
        """Put a step into this empty column, where the score test finds the clearest change of level, if any is clear.

        The new level must have lasted longer than an outbreak can.
        """
        residuals, working, score = self._linearise()
        # Row k is for a step that covers the periods up to k. What the other columns explain of it is taken out.
        overlaps = np.cumsum(self._design * working[:, None], axis=0)
        projections = overlaps @ self.covariance
        scores = residuals.cumsum() - projections @ score
        information = overlaps[:, LEVEL] - (projections * overlaps).sum(axis=1)
        statistics = (np.abs(scores) / np.sqrt(np.maximum(information, 1e-3)))[: -self._longest]
        statistics[: self._longest // 2] = 0
        if len(statistics) and statistics.max() > _CLEAR_JUMP:
            self._design[: statistics.argmax() + 1, column] = 1

    def _weigh_periods(self) -> None:
        self._weights, onsets, self.risk = quiet_weights(self._y, self._means, self._extras, self.onset, self._longest)
        self.onset = (onsets + _PRIOR_ONSETS) / (len(self._y) + _PRIOR_PERIODS)
        residuals = self._weights * (self._counts - self._means) / np.sqrt(self._means * (1 + self._extras))
        # Residuals that vary far less than their law, as in a history of zeros, show no correlation.
        correlation = residuals[1:] @ residuals[:-1] / max(residuals @ residuals, self._weights.sum() / 2)
        # The estimate is shrunk by its own sampling variance, 1/n.
        excess = correlation - 1 / (len(residuals) * correlation) if correlation > 0 else 0.0
        self.correlation = float(min(max(excess, 0.0), 0.9))

    def _linearise(self) -> tuple[Array, Array, Array]:
        """Set the covariance, and give each count's score and information in its log mean, and the whole score."""
        weights = self.independent_share * self._weights / (1 + self._extras)
        precisions = 1 / self._variances[self._terms.groups]
        working = weights * self._means
        # Half a case is spread over the history, as by Jeffreys' prior. It gives a history of zeros a level.
        residuals = weights * (self._counts - self._means) + 0.5 / (self._weights @ self._means) * working
        score = residuals @ self._design - precisions * self.coefficients
        information = (self._design.T * working) @ self._design
        information.flat[:: len(score) + 1] += precisions + 1e-12 * information.diagonal()
        inverse_root = lapack.dtrtri(np.linalg.cholesky(information), lower=1)[0]
        self.covariance = inverse_root.T @ inverse_root
        return residuals, working, score

    def _step_coefficients(self) -> None:
        """One step of Fisher scoring on the penalised quasi-likelihood."""
        _, working, score = self._linearise()
        step = self.covariance @ score
        # Far from the optimum a full step overshoots, so no log mean moves by more than 2.
        self.coefficients = self.coefficients + step / max(np.abs(self._design @ step).max() / 2, 1.0)
        self._precision_of_a_count = working.sum() / self._weights.sum()
        self._set_means()

    def _step_variances(self, *, may_drift: bool) -> None:
        """MacKay's update: a group's sum of squares over the number of its coefficients that the counts determine."""
        groups, small = self._terms.groups, self._terms.small.copy()
        small[DRIFT] = _SMALL_DRIFT / max(self._precision_of_a_count, 1.0)
        determined = np.bincount(groups, 1 - self.covariance.diagonal() / self._variances[groups])
        squares = np.bincount(groups, self.coefficients**2)
        self._fitted_terms = determined.sum()
        self._variances = (squares + _PRIOR_WEIGHT * small) / (determined + _PRIOR_WEIGHT)
        if not may_drift:
            self._variances[DRIFT] = _START_DRIFT / max(self._precision_of_a_count, 1.0)

    def _step_dispersion(self) -> None:
        """One step on the weighted likelihood, with the scores' outer product as the information."""
        self._set_extras()
        scores, weights = dispersion_scores(self._y, self._means, self._extras), self._weights
        slopes = np.ones((2, len(scores)))
        slopes[1] = self._log_means - self.centre
        # The residuals are too small by the terms that were fitted. This is the correction of REML.
        lost = 0.5 * self._fitted_terms / weights.sum() * self._extras / (1 + self._extras)
        score = slopes @ (weights * (scores + lost)) - _DISPERSION_PRECISION @ (self.dispersion - _DISPERSION_MEAN)
        covariance = _inverse_of_two((slopes * (weights * scores**2)) @ slopes.T + _DISPERSION_PRECISION)
        step = covariance @ score
        self.dispersion = self.dispersion + step / max(abs(step[0]) / 1.5, abs(step[1]) / 0.5, 1.0)
        self.dispersion[1] = min(max(self.dispersion[1], 0.0), 1.0)
        self.dispersion_covariance = covariance / self.independent_share
        self._set_extras()


def _inverse_of_two(matrix: Array) -> Array:
    """The inverse of a 2 × 2 matrix, at a fraction of the cost of numpy's."""
    (a, b), (c, d) = matrix.tolist()
    return np.array([[d, -b], [-c, a]]) / (a * d - b * c)
