"""The formulas and the paper's scenes in float64 NumPy. Nothing here uses mtjax."""

import numpy as np
from scipy import signal, special, stats

STEERING = np.exp(-1j * np.pi * np.sin(np.pi / 3) * np.arange(8)) / np.sqrt(8)
A0, A1 = (s * np.exp(-1j * np.pi * np.arange(10) / 10) for s in (5, 5.25))


def normal(rng, *shape, kind=complex):
    if kind is float:
        return rng.standard_normal(shape)
    return (rng.standard_normal(shape) + 1j * rng.standard_normal(shape)) / np.sqrt(2)


def contaminated(rng, *shape):
    return normal(rng, *shape) * np.where(rng.random((*shape[:-1], 1)) < 0.25, 10, 1)


def student(rng, dof, *shape):
    return normal(rng, *shape) * np.sqrt(dof / rng.chisquare(dof, (*shape[:-1], 1)))


def autoregressive(rng, size, channels, pole=0.9):
    x = normal(rng, size + 200, channels)
    return signal.lfilter([np.sqrt(1 - pole**2)], [1, -pole], x, axis=0)[200:]


def bpsk(rng, snr_db, *shape, a=STEERING):
    return 10 ** (snr_db / 20) * rng.choice([-1, 1], (*shape, 1)) * a


def detection_data(rng, snr_db=-5.0, size=30_000, noise=contaminated):
    return noise(rng, size, 8), noise(rng, size, 8) + bpsk(rng, snr_db, size)


def residual(x, basis):
    basis = np.reshape(basis, (x.shape[-1], -1))
    return (np.abs(x - x @ (basis @ np.linalg.pinv(basis, 1e-6)).T) ** 2).sum(-1)


def mahalanobis(x, centre, scatter):
    return np.einsum(
        "...p,pq,...q->...", (x - centre).conj(), np.linalg.inv(scatter), x - centre
    ).real


def statistic(log_weight, score):
    return (special.softmax(log_weight, -1) * score).sum(-1)


def detector(x, width, a=STEERING, *, floor=0):
    log_weight, score = -residual(x, a) / width**2, np.abs(x @ a.conj()) ** 2
    if not floor:
        return statistic(log_weight, score)
    return (np.exp(log_weight) * score).sum(-1) / (np.exp(log_weight) + floor).sum(-1)


def asymptotics(log_weight, score, n):
    weight = special.softmax(log_weight)
    mean = weight @ score
    return mean, np.sqrt(len(score) / n * (weight**2 @ (score - mean) ** 2))


def covariance(rng, p, kind=complex):
    root = normal(rng, p, 2 * p, kind=kind)
    return root @ root.conj().T / p


def assert_rate(events, expected, sigmas=4, slack=0.0):
    """Within so many binomial standard errors, and any `slack` for a known approximation."""
    error = np.sqrt(expected * (1 - expected) / np.size(events))
    assert abs(np.mean(events) - expected) <= sigmas * error + slack, np.mean(events)


def split_in_time(x, n=32):
    """The earlier half, and the later one as windows."""
    earlier, later = np.array_split(x, 2)
    return earlier, windows(later, n, n)


def k_noise(rng, shape, *size):
    return normal(rng, *size) * np.sqrt(rng.gamma(shape, 1 / shape, (*size[:-1], 1)))


def ula(angle, channels=8):
    return np.exp(-1j * np.pi * np.multiply.outer(np.sin(angle), range(channels))) / channels**0.5


def with_source(rng, x, snr_db, a=STEERING):
    """x plus a complex Gaussian source along a."""
    return x + 10 ** (snr_db / 20) * normal(rng, *x.shape[:-1], 1) * a


def tyler(x):
    scatter = np.eye(x.shape[1])
    for _ in range(60):
        scatter = (x.T / mahalanobis(x, 0, scatter)) @ x.conj() * x.shape[1] / len(x)
    return scatter


def whitened_energies(x, scatter, basis):
    """A snapshot's whitened energy, and the part of it in the span of the basis."""
    root = np.linalg.inv(np.linalg.cholesky(scatter))
    y = x @ root.T
    total = (np.abs(y) ** 2).sum(-1)
    return total, total - residual(y, root @ basis)


def exact_power(t0, t1, size=0.05):
    return np.mean(np.asarray(t1) > np.quantile(t0, 1 - size))


def windows(x, n, hop):
    return np.lib.stride_tricks.sliding_window_view(x, n, 0)[::hop].swapaxes(1, 2)


# Textures τ, by their upper quantile function.
TEXTURES = {
    "Gaussian": np.ones_like,
    "contaminated": lambda s: np.where(s < 0.25, 100.0, 1.0),
    "K": stats.gamma(1).isf,
    "t": stats.invgamma(1.5, scale=1.5).isf,
    "lognormal": stats.lognorm(1.4).isf,
}


def spherical(rng, texture, *shape):
    return np.sqrt(texture(rng.random((*shape[:-1], 1)))) * normal(rng, *shape)


def exact_rate(texture, width, threshold, n, *, channels=8, gain=None):
    """P(T > threshold) of the detector (36) in spherical noise, by quadrature and convolution.

    With `gain`, of a weighted mean of gain·Re aᴴw, as the classifier's statistic is.
    """
    z = np.arange(-7, 8, 0.05) + stats.norm.ppf(0.75) % 0.05 + 0.025
    mass, tails = stats.norm.pdf(z) / stats.norm.pdf(z).sum(), stats.norm.sf(z)
    tau, across = texture(tails), stats.gamma.isf(tails[::2], channels - 1)
    along = -np.log(tails[::2]) if gain is None else z[::2]
    scale = tau if gain is None else gain * np.sqrt(tau / 2)
    weight = np.exp(-np.outer(tau, across) / width**2)
    terms = weight[:, :, None] * (np.outer(scale, along) - threshold)[:, None]
    mass = np.einsum("i,j,k->ijk", mass, *[mass[::2] / mass[::2].sum()] * 2).ravel()
    # T > t where the terms have a positive sum. One that passes n·t decides alone.
    terms, cells = np.clip(terms.ravel() / (2 * n * threshold), -1, 1), 2**18

    def positive(scale, largest):
        kept = abs(terms) <= largest
        place, own = terms[kept] / scale * (cells // 8), mass[kept]
        low = np.floor(place).astype(int)
        one = sum(
            np.bincount((low + k) % cells, own * (1 - abs(low + k - place)), cells) for k in (0, 1)
        )
        total = np.fft.irfft(np.fft.rfft(one) ** n)
        return total[0] / 2 + total[1 : cells // 2].sum()

    # Windows whose terms are all small get a finer grid.
    rate, scale = positive(1, 1), 1
    while mass[abs(terms) <= scale / 1024].sum() ** n > 1e-13 and scale > 1e-30:
        finer = scale / 1024
        rate, scale = rate - positive(scale, finer) + positive(finer * n / 4, finer), finer * n / 4
    return rate
