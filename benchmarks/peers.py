"""The rivals in `speed.py`: tuned NumPy, and fused parallel Numba loops. None has a guard."""

import functools

import numba
import numpy as np
from scipy import special

F = np.float32
CACHED = 2**16  # snapshot elements in a chunk, which keeps NumPy's temporaries in the cache


def in_chunks(function, x):
    size = max(1, CACHED // x[0].size)
    return np.concatenate([function(x[i : i + size]) for i in range(0, len(x), size)], -1)


def as_real(x):
    return x.view(x.real.dtype)


def projector(a):
    """Columns that take the interleaved real view of x to Re aᴴx and Im aᴴx."""
    return np.stack([as_real(a), as_real(1j * a)], 1) if np.iscomplexobj(a) else a[:, None]


def numpy_pairs(x, a, gain):
    """Distances from the unit vector a, and the score: (36), or with a `gain`, (47)."""
    flat = as_real(x).reshape(-1, as_real(x).shape[-1])
    parts = projector(a).T @ flat.T
    along = np.einsum("kn,kn->n", parts, parts)
    distance = np.einsum("np,np->n", flat, flat)
    distance -= along
    score = along if gain is None else gain * parts[0]
    return distance.reshape(x.shape[:-1]), score.reshape(x.shape[:-1])


def numpy_mean(distance, score, width):
    weight = distance * distance.dtype.type(-1 / width**2)
    np.exp(weight, out=weight)
    return np.einsum("tn,tn->t", weight, score) / np.einsum("tn->t", weight)


def numpy_statistic(x, a, width, gain=None):
    return in_chunks(lambda part: numpy_mean(*numpy_pairs(part, a, gain), width), x)


def numpy_widths(x, a, widths):
    distance, score = (
        np.concatenate(v)
        for v in zip(
            *(numpy_pairs(x[i : i + 25], a, None) for i in range(0, len(x), 25)), strict=True
        )
    )
    rows = [slice(i, i + 250) for i in range(0, len(x), 250)]
    return np.hstack([[numpy_mean(distance[r], score[r], w) for w in widths] for r in rows])


def numpy_general(x, centre, scatter, moments, width):
    """(18) on a Mahalanobis distance, as two real quadratic forms in one matrix product."""

    def real_form(matrix):
        return np.kron(matrix.real, np.eye(2)) + np.kron(matrix.imag, [[0, -1], [1, 0]])

    def quadratic(mean, cov):
        matrix, mean = real_form(np.linalg.inv(cov.astype(complex))), as_real(mean.astype(complex))
        return matrix, -2 * matrix @ mean, mean @ matrix @ mean

    forms = [quadratic(centre, scatter)]
    forms.append(
        [a - b for a, b in zip(quadratic(*moments[0]), quadratic(*moments[1]), strict=True)]
    )
    forms[1][2] += np.linalg.slogdet(moments[0][1])[1] - np.linalg.slogdet(moments[1][1])[1]
    matrix = np.hstack([forms[0][0], forms[1][0]]).astype(F)
    linear = np.concatenate([forms[0][1], forms[1][1]]).astype(F)

    def chunk(part):
        flat = as_real(part).reshape(-1, len(matrix))
        product = flat @ matrix
        product += linear
        values = np.einsum("nkp,np->kn", product.reshape(len(flat), 2, -1), flat)
        return numpy_mean(*values.reshape(2, *part.shape[:-1]), width) + F(forms[1][2])

    return in_chunks(chunk, x)


def numpy_line_search(x0, x1, a, widths, n, deviate):
    laws = []
    for x in (x0, x1):
        distance, score = numpy_pairs(x, a, None)
        law, weight = [], np.empty_like(distance)
        for width in widths:
            np.exp(np.multiply(distance, F(-1 / width**2), out=weight), out=weight)
            total = weight.sum()
            mean = weight @ score / total
            weight *= score - mean
            law.append((mean, np.sqrt(weight @ weight * len(x) / n) / total))
        laws.append(np.array(law).T)
    return (laws[0][0] - laws[1][0] + laws[0][1] * deviate) / laws[1][1]


def numpy_noise(rng, shape):
    """Contaminated noise."""
    x = rng.standard_normal((*shape[:-1], 2 * shape[-1]), F)
    x *= np.where(rng.random((*shape[:-1], 1), F) < 0.25, F(10 * 0.5**0.5), F(0.5**0.5))
    return x.view(np.complex64)


def numpy_simulate(statistic, trials, n, p):
    rng = np.random.Generator(np.random.SFC64(0))
    return np.concatenate([statistic(numpy_noise(rng, (25, n, p))) for _ in range(trials // 25)])


def numpy_simulate_sufficient(width, trials, n, p):
    rng, found = np.random.Generator(np.random.SFC64(0)), []
    for _ in range(trials // 100):
        texture = np.where(rng.random((100, n), F) < 0.25, F(100), F(1))
        along, across = (
            rng.standard_exponential((100, n), F),
            rng.standard_gamma(p - 1, (100, n), F),
        )
        found.append(numpy_mean(texture * across, texture * along, width))
    return np.concatenate(found)


def sorted_median(channels):
    """Sorting in place uses NumPy's vectorised sort, which beats `np.median` at this length."""
    channels.sort(-1)
    size = channels.shape[-1]
    return (channels[..., (size - 1) // 2] + channels[..., size // 2]) / 2


def numpy_median(x, direction):
    return in_chunks(
        lambda v: sorted_median(as_real(v).swapaxes(1, 2).copy()) @ as_real(direction), x
    )


def numpy_training_free(x, a, zeta):
    across = np.eye(2 * len(a), dtype=F) - projector(a) @ projector(a).T

    def chunk(part):
        channels = across @ as_real(part).swapaxes(1, 2)
        channels -= sorted_median(channels)[..., None]
        spread = sorted_median(np.abs(channels, out=channels))
        power = F(1.4826022**2 / (len(a) - 1)) * np.einsum("tk,tk->t", spread, spread)
        distance, score = numpy_pairs(part, a, None)
        return numpy_mean(distance / power[:, None], score, (zeta**-0.5 - 1) ** 0.5)

    return in_chunks(chunk, x)


def numpy_training_free_classifier(x, a, gain, widths):
    """(66) to (69) for parallel signals along the unit vector a, and equal priors."""
    n, p = x.shape[1:]
    rates = -1 / np.square(widths)[:, None]

    def chunk(part):
        distance, score = numpy_pairs(part, a, gain)
        distance -= distance.min(1, keepdims=True)
        weight = rates * distance[:, None]
        np.exp(np.maximum(weight, F(-60), out=weight), out=weight)
        flat = as_real(part)
        squares = np.einsum("tnp,tnp->tn", flat, flat)
        sums = weight @ np.dstack([np.ones_like(score), score, squares, flat])
        means = sums[..., 1:] / sums[..., :1]
        trace = np.maximum(means[..., 1] - np.square(means[..., 2:]).sum(-1), 0) / widths**2
        share = (trace - p + np.sqrt((trace - p) ** 2 + 4 * trace, dtype=float)) / 2
        best = gain / widths * np.sqrt(n / (2 * np.maximum(share, 1e-12)))
        ours = best * (np.sqrt(1 + 2 * share) / (1 + share)) ** (p - 1)
        short = special.log_ndtr(-best) - special.log_ndtr(-ours) < np.log(0.9)
        index = (short * np.arange(1, len(widths) + 1)).max(1).clip(max=len(widths) - 1)
        return means[np.arange(len(part)), index, 0]

    return in_chunks(chunk, x)


@numba.extending.intrinsic
def float_of_bits(_, bits):
    def build(context, builder, signature, arguments):
        return builder.bitcast(arguments[0], context.get_value_type(numba.float32))

    return numba.float32(numba.int32), build


@numba.njit(fastmath=True, inline="always")
def vector_exp(value):
    """exp to 10⁻⁵ for values up to 0, in a form that LLVM vectorises. Numba's own is scalar."""
    power = max(value * F(1.442695), F(-126))
    whole = np.floor(power + F(0.5))
    f = power - whole
    tail = F(0.2402265) + f * (F(0.0555041) + f * (F(0.0096181) + f * F(0.0013334)))
    scale = float_of_bits(np.int32((np.int32(whole) + np.int32(127)) << np.int32(23)))
    return scale * (F(1) + f * (F(0.6931472) + f * tail))


@functools.cache
def numba_kernel(exp, linear):
    """A loop that gives `(widths, trials)`."""

    @numba.njit(parallel=True, fastmath=True)
    def kernel(x, real, imag, rates):
        trials, n, dimensions = x.shape
        out = np.empty((len(rates), trials), F)
        for t in numba.prange(trials):
            distance, score = np.empty(n, F), np.empty(n, F)
            for i in range(n):
                re = im = total = F(0)
                for j in range(dimensions):
                    v = x[t, i, j]
                    re, im, total = re + v * real[j], im + v * imag[j], total + v * v
                along = re * re + im * im
                distance[i], score[i] = total - along, re if linear else along
            for k in range(len(rates)):
                top, bottom, rate = F(0), F(0), rates[k]
                for i in range(n):
                    weight = exp(rate * distance[i])
                    top, bottom = top + weight * score[i], bottom + weight
                out[k, t] = top / bottom
        return out

    return kernel


def numba_widths(x, a, widths, gain=None, exp=vector_exp):
    kernel = numba_kernel(exp, gain is not None)
    rates = (-1 / np.square(widths)).astype(F)
    return kernel(as_real(x), as_real(a), as_real(1j * a), rates) * F(gain or 1)
