"""R̂ and the effective size, on the ranks of split chains (Vehtari et al., 2021).

BlackJAX has both, but for a small model they take longer to compile than the chains take to run.
"""

import numpy as np
from scipy.special import ndtri


def r_hat(draws: np.ndarray) -> float:
    """Return the worse of the R̂ of (chains, draws), and that of their distances to the median."""
    halves = _halves(draws)
    pairs = (_variances(_normal_scores(x)) for x in (halves, abs(halves - np.median(halves))))
    return float(np.max([np.sqrt(total / within) for within, total in pairs]))


def effective_size(draws: np.ndarray) -> float:
    """Return how many independent draws would locate the bulk as well as (chains, draws) do."""
    scores = _normal_scores(_halves(draws))
    length, (within, total) = scores.shape[1], _variances(scores)
    power = abs(np.fft.rfft(scores - scores.mean(1, keepdims=True), 2 * length)) ** 2
    autocovariances = np.fft.irfft(power.mean(0))[: (length - 1) // 2 * 2] / length
    even, odd = np.append(1, 1 - (within - autocovariances[1:]) / total).reshape(-1, 2).T
    # Geyer's rule: the sums of two neighbours are positive and falling, until noise takes over.
    count = np.append(even[:-1] + odd[:-1] > 0, False).argmin()
    time = 2 * np.minimum.accumulate((even + odd)[:count]).sum() - 1 + np.maximum(even[count], 0)
    return float(scores.size / np.maximum(time, 1 / np.log10(scores.size)) if total > 0 else np.nan)


def _halves(draws: np.ndarray) -> np.ndarray:
    length = draws.shape[1] // 2
    return np.concatenate([draws[:, :length], draws[:, -length:]]).astype(float)


def _normal_scores(draws: np.ndarray) -> np.ndarray:
    """Replace each draw by the normal quantile of its rank. Ties share their mean rank."""
    ordered = np.sort(draws, None)
    ranks = (ordered.searchsorted(draws, "left") + ordered.searchsorted(draws, "right") + 1) / 2
    return np.where(np.isnan(draws), np.nan, ndtri((ranks - 3 / 8) / (draws.size + 1 / 4)))


def _variances(chains: np.ndarray) -> tuple[np.floating, np.floating]:
    """Return the variance within the chains, and an estimate of the whole posterior's."""
    return chains.var(1, ddof=1).mean(), chains.var(1).mean() + chains.mean(1).var(ddof=1)
