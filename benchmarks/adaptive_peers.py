"""The rivals in `waiting.py`, each with the library's own algebra and without its guards."""

import numba
import numpy as np
from peers import F, as_real, in_chunks, numpy_mean, numpy_pairs


def real_form(matrix):
    """What the interleaved real view of x is multiplied by to give that of Mx."""
    return (np.kron(matrix.real, np.eye(2)) + np.kron(matrix.imag, [[0, -1], [1, 0]])).astype(F)


def columns(part, matrix):
    """Mx for each snapshot, a coordinate in each row, since NumPy is quickest along long rows."""
    return matrix @ as_real(part).reshape(-1, matrix.shape[1]).T


def numpy_slide(x, a, width, n, hop):
    """Sums over segments of `hop` rows, added up by doubling, so that it is exact too."""

    def segments(part):
        distance, score = numpy_pairs(part, a, None)
        weight = np.exp(distance * F(-1 / width**2))
        return np.stack([weight * score, weight]) @ np.ones(hop, F)

    sums, count = in_chunks(segments, x.reshape(-1, hop, x.shape[1])), n // hop
    size, total, covered = sums.shape[1] - count + 1, 0, 0
    for run in 2 ** np.arange(count.bit_length()):
        if count & run:
            total, covered = total + sums[:, covered : covered + size], covered + run
        sums = sums[:, :-run] + sums[:, run:]
    return total[0] / total[1]


def numpy_adaptive(x, score):
    """The whitening is turned so that its first coordinate lies along the signal."""
    space, knots, gains = score.space, score.knots, score.gains[..., 0]
    turn = np.linalg.qr(space.cells[0].T, mode="complete")[0].conj().T
    matrix, slopes = real_form(turn @ space.matrix), np.diff(gains) / np.diff(knots)
    table = np.vstack([gains[:, :-1] - slopes * knots[:-1], slopes])

    def chunk(part):
        y = columns(part, matrix)
        energy = np.einsum("pn,pn->n", y, y)
        excess = (y[0] ** 2 + y[1] ** 2) / energy - score.chance
        level = np.clip(np.log(energy), knots[0], knots[-1])
        piece = (level > knots[1:-1, None]).sum(0, np.uint8).astype(np.intp)
        total = 0
        for d in reversed(range(len(gains))):
            total = (
                total * excess + table[d].take(piece) + table[len(gains) + d].take(piece) * level
            )
        return total.reshape(part.shape[:2]).mean(1)

    return in_chunks(chunk, x)


def numpy_discriminant(x, u, score):
    """One product gives the coordinates of u's distance, and those that serve both classes."""
    center = u.distance.center
    whites = [np.linalg.inv(np.linalg.cholesky(d.scatter)) for d in (u.distance, *score.distances)]
    first, second = (whites[k + 1] + score.mixing[k] @ whites[k + 1] for k in (0, 1))
    left, gains, right = np.linalg.svd(second @ np.linalg.inv(first))
    origins = [whites[0] @ center]
    for k, (turn, matrix) in enumerate([(right, first), (left.conj().T / gains[:, None], second)]):
        origins.append(turn @ (matrix @ score.distances[k].center + score.shift[k]))
    matrix, size = real_form(np.vstack([whites[0], right @ first])), 2 * len(center)
    origins = [as_real(origin.astype(np.complex64))[:, None] for origin in origins]
    weights, (gain, dof) = np.repeat(gains**2, 2).astype(F), np.exp([score.log_gain, score.log_dof])

    def chunk(part):
        y = columns(part, matrix)
        z, z0, z1 = y[:size] - origins[0], y[size:] - origins[1], y[size:] - origins[2]
        d, d0 = (np.einsum("pn,pn->n", v, v) for v in (z, z0))
        d1 = weights @ np.square(z1, out=z1)
        psi = gain[0] * np.log1p(d0 / dof[0]) - gain[1] * np.log1p(d1 / dof[1]) + score.offset
        return numpy_mean(*(v.reshape(part.shape[:2]) for v in (d, psi)), u.width)

    return in_chunks(chunk, x)


def packed(forms):
    return (forms.real + forms.imag).reshape(len(forms), -1).astype(F)


def cell_forms(space):
    return np.einsum("kqa,kqb->kab", space.cells, space.cells.conj())


def outer_rows(real, imag):
    """yyᴴ as p² rows, from p rows each of its parts."""
    outer = (real + imag)[:, None] * real + (imag - real)[:, None] * imag
    return outer.reshape(-1, real.shape[1])


def scan_coefficients(score, gains):
    forms = packed(
        cell_forms(score.space) - score.chance[:, None, None] * np.eye(len(score.space.matrix))
    )
    return (gains[:, None] * forms.T).reshape(-1, len(forms))


def numpy_scan(x, score, count=3):
    """The cells' profiles are mixtures of three, so three covariances of a trial serve them all."""
    matrix, knots = real_form(score.space.matrix), score.knots
    starts, rates = knots[:-1, None], 1 / np.diff(knots)[:, None]
    rises = np.diff(score.gains, axis=1, prepend=F(0))
    shapes = np.linalg.svd(rises[1])[0][:, :count].T
    coefficients = np.vstack([scan_coefficients(score, shapes @ rises[1]), rises[0]])

    def chunk(part):
        y, (trials, n) = columns(part, matrix), part.shape[:2]
        energy = np.einsum("pn,pn->n", y, y)
        ramps = np.ones((len(knots), len(energy)), F)
        np.clip((np.log(energy) - starts) * rates, 0, 1, out=ramps[1:])
        weights = (shapes @ ramps / energy).reshape(-1, trials, n).swapaxes(0, 1)
        sums = weights @ outer_rows(y[::2], y[1::2]).reshape(-1, trials, n).transpose(1, 2, 0)
        return np.vstack([sums.reshape(trials, -1).T, ramps.reshape(-1, trials, n).sum(2)])

    return (in_chunks(chunk, x).T @ coefficients).max(1) / x.shape[1]


@numba.njit(parallel=True, fastmath=True)
def _covariances(x, matrix, knots):
    """Each snapshot adds to the two knots beside its level. The sizes are those of 8 channels."""
    sums, hats = np.zeros((len(x), len(knots), 64), F), np.zeros((len(x), len(knots)), F)
    for t in numba.prange(len(x)):
        y, outer, own = np.empty(16, F), np.empty(64, F), np.zeros((len(knots), 64), F)
        for i in range(x.shape[1]):
            y[:] = 0
            for j in range(16):
                value = x[t, i, j]
                for k in range(16):
                    y[k] += value * matrix[j, k]
            energy = F(0)
            for k in range(16):
                energy += y[k] * y[k]
            level, below = min(max(np.log(energy), knots[0]), knots[-1]), 0
            for k in range(1, len(knots) - 1):
                below += level > knots[k]
            share = (level - knots[below]) / (knots[below + 1] - knots[below])
            for j in range(8):
                plus, minus = y[j] + y[8 + j], y[8 + j] - y[j]
                for k in range(8):
                    outer[8 * j + k] = plus * y[k] + minus * y[8 + k]
            for knot, weight in ((below, F(1) - share), (below + 1, share)):
                hats[t, knot] += weight
                row, scale = own[knot], weight / energy
                for k in range(64):
                    row[k] += scale * outer[k]
        sums[t] = own
    return sums, hats


def numba_scan(x, score):
    matrix = real_form(score.space.matrix)
    sums, hats = _covariances(
        as_real(x), np.vstack([matrix[::2], matrix[1::2]]).T.copy(), score.knots
    )
    return (
        sums.reshape(len(x), -1) @ scan_coefficients(score, score.gains[1]) + hats @ score.gains[0]
    ).max(1) / x.shape[1]


def numpy_anmf_scan(x, space):
    """Σβ in every cell, from one covariance of each trial's unit snapshots."""
    matrix, forms = real_form(space.matrix), packed(cell_forms(space))

    def chunk(part):
        y = as_real(part) @ matrix.T
        y /= np.sqrt(np.einsum("tnp,tnp->tn", y, y))[..., None]
        y = y.view(np.complex64)
        return packed(y.swapaxes(1, 2) @ y.conj()).T

    return (forms @ in_chunks(chunk, x)).max(0)


def numpy_learned_search(classes, distances, widths, n, blocks=32, folds=4):
    """The gap over the deviations at each width, with scores that are cross-fitted by blocks."""
    channels, tables, weights, moments = classes[0].shape[1], [], [], []
    for x, d in zip(classes, distances, strict=True):
        size = len(x) // blocks * blocks
        real, imag = x[:size].real.T.copy(), x[:size].imag.T.copy()
        table = np.vstack([np.ones((1, size), F), real, imag, outer_rows(real, imag)])
        weight = np.exp(np.maximum(np.outer(-1 / widths**2, d[:size] - d.min()), F(-60)))
        tables.append(table.reshape(-1, blocks, size // blocks).swapaxes(0, 1))
        weights.append(weight.reshape(len(widths), blocks, -1).swapaxes(0, 1))
        sums = (
            (weights[-1] @ tables[-1].swapaxes(1, 2))
            .reshape(-1, folds, len(widths), len(table))
            .sum(0)
        )
        sums = np.concatenate([sums.sum(0) - sums, sums.sum(0)[None]]).astype(float)
        moments.append(sums / sums[..., :1])
    forms = []
    for m in moments:
        mean = m[..., 1 : 1 + channels] + 1j * m[..., 1 + channels : 1 + 2 * channels]
        both = m[..., 1 + 2 * channels :].reshape(*m.shape[:2], channels, channels)
        cov = (both * (1 + 1j) + both.swapaxes(2, 3) * (1 - 1j)) / 2 - mean[
            ..., None
        ] * mean.conj()[..., None, :]
        inverse = np.linalg.inv(cov)
        pull = (inverse @ mean[..., None])[..., 0]
        constant = (mean.conj() * pull).real.sum(-1) + np.linalg.slogdet(cov)[1]
        quadratic = (inverse.real + inverse.imag).reshape(*m.shape[:2], -1)
        forms.append(np.dstack([constant, -2 * pull.real, -2 * pull.imag, quadratic]))
    ratio, laws = forms[0] - forms[1], []
    for table, weight, m in zip(tables, weights, moments, strict=True):
        shifted = ratio[:folds].copy()
        shifted[..., 0] += ((ratio[-1] - shifted) * m[-1]).sum(-1)
        score = np.tile(shifted.astype(F), (blocks // folds, 1, 1)) @ table
        mass = np.einsum("bkn->k", weight)
        mean = np.einsum("bkn,bkn->k", weight, score) / mass
        score -= mean[:, None]
        score *= weight
        laws.append(
            (mean, np.sqrt(np.einsum("bkn,bkn->k", score, score) * score[:, 0].size / n) / mass)
        )
    return (laws[1][0] - laws[0][0]) / (laws[0][1] + laws[1][1])


def numpy_lagged(x, test):
    """For real samples. A few trials at a time are stacked, so that they stay in the cache."""
    u, score, lags, found = test.u, test.score, test.lags, []
    white = np.linalg.inv(np.linalg.cholesky(u.distance.scatter)).T
    maps, shifts = [], []
    for k, own in enumerate(score.distances):
        root = np.linalg.inv(np.linalg.cholesky(own.scatter))
        maps.append((root + score.mixing[k] @ root).T)
        shifts.append(own.center @ maps[-1] + score.shift[k])
    both, shift, size = np.hstack(maps), np.concatenate(shifts), len(maps[0])
    gains, rates = np.exp(score.log_gain) * np.float32([1, -1]), np.exp(-score.log_dof)
    given = gains - np.float32([1, -1]) * (size - score.past) / 2
    for part in np.array_split(x, max(1, x.size * lags // 2**18)):
        r = (part - u.distance.center) @ white
        d = np.lib.stride_tricks.sliding_window_view(np.einsum("tnp,tnp->tn", r, r), lags, 1).max(2)
        flat = part.reshape(len(part), -1)
        stacks = np.lib.stride_tricks.sliding_window_view(flat, size, 1)[:, :: x.shape[2]]
        y = stacks.reshape(-1, size) @ both
        y -= shift
        old, new = np.split(y.reshape(-1, 2, size), [score.past], 2)
        old, new = np.einsum("nkp,nkp->nk", old, old), np.einsum("nkp,nkp->nk", new, new)
        psi = np.log1p((old + new) * rates) @ gains - np.log1p(old * rates) @ given + score.offset
        weight = np.exp((d.min(1, keepdims=True) - d) / u.width**2)
        found.append((weight * psi.reshape(d.shape)).sum(1) / weight.sum(1))
    return np.concatenate(found)


def numpy_wideband(x, test):
    """Without `cfar`, and without the reshaping of a loud source's cells, which keeps their
    largest."""
    hop, frequencies, found = test.hop, np.float32(test.frequencies), []
    times, channels = np.arange(2 * hop)[:, None], x.shape[2]
    waves = np.sin(np.pi * times / (2 * hop)) ** 2 * np.exp(-2j * np.pi * times * frequencies)
    waves = (waves / hop**0.5).astype(np.complex64)
    halves = np.hstack([waves[:hop], waves[hop:]]).view(np.float32)
    cells = np.exp(-2j * np.pi * frequencies[:, None, None] * test.delays) / test.unit
    cells = cells @ test.matrices.swapaxes(1, 2)
    cells /= np.linalg.norm(cells, axis=2, keepdims=True)
    forms = (cells[..., None] * cells[:, :, None].conj()).transpose(1, 0, 2, 3)
    forms = np.ascontiguousarray(forms, np.complex64).view(np.float32).reshape(len(test.delays), -1)
    for part in np.array_split(x[:, : x.shape[1] // hop * hop], max(1, x.size // 2**16)):
        z = np.ascontiguousarray((part / test.unit).swapaxes(1, 2))
        padded, size = np.pad(z, [(0, 0), (0, 0), (2, 2)], "reflect"), z.shape[2]
        a, b, _, c, d = (padded[..., k : k + size] for k in range(5))
        low = np.maximum(np.minimum(a, b), np.minimum(c, d))
        high = np.minimum(np.maximum(a, b), np.maximum(c, d))
        middle = np.minimum(np.maximum(z, np.minimum(low, high)), np.maximum(low, high))
        limit = 9 * np.minimum(abs(a - b), abs(c - d)).reshape(-1, hop).mean(1, keepdims=True)
        np.copyto(z, middle, where=(abs(z - middle).reshape(-1, hop) > limit).reshape(z.shape))
        sums = (np.diff(z, prepend=z[..., :1]).reshape(-1, hop) @ halves).view(np.complex64)
        sums = sums.reshape(len(z), channels, -1, 2, len(frequencies))
        spectra = (sums[:, :, :-1, 0] + sums[:, :, 1:, 1]).transpose(3, 1, 0, 2)
        y = (test.matrices @ spectra.reshape(len(frequencies), channels, -1)).reshape(spectra.shape)
        energy = (y.real**2 + y.imag**2).sum(1)
        gain = np.interp(np.log(energy), test.knots, test.profile).astype(np.float32)
        y = y.transpose(2, 0, 1, 3)
        outer = (y * (gain / energy).swapaxes(0, 1)[:, :, None]) @ y.conj().swapaxes(2, 3)
        shares = outer.view(np.float32).reshape(len(z), -1) @ forms.T / gain[:, 0].size
        excess = shares - gain.mean((0, 2))[:, None] * test.chance
        found.append(((excess - test.mean) / test.std).max(1))
    return np.concatenate(found)
