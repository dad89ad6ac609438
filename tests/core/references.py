"""The update rules in plain float64 NumPy, written for reading and not for speed.

Shapes: X (channels, bins, frames), D and Q (bins, outputs, channels), W (sources, bins, bases),
H (sources, bases, frames), G (sources, bins, channels, channels), g (sources, channels).
"""

import numpy as np
from scipy.linalg import sqrtm


def outputs(D, X):
    return np.einsum("fnm,mft->nft", D, X)


def ip_row(D, U, n):
    d = np.linalg.solve(D @ U, np.eye(D.shape[1])[None, :, [n]])[..., 0]
    return d / np.sqrt(np.einsum("fi,fij,fj->f", d.conj(), U, d).real)[:, None]


def ip(D, X, variances):
    D = D.copy()
    for n, variance in enumerate(variances):
        U = np.einsum("ift,jft->fij", X / variance, X.conj()) / X.shape[-1]
        D[:, n] = ip_row(D, U, n).conj()
    return D


def largest_root(a, b, c):
    roots = np.roots([a, b, 0, -c])
    return roots[abs(roots.imag) <= 1e-9 * abs(roots)].real.max()


def prior_weight(W, H, power, gamma, eta):
    q = power / (W @ H)
    volume = np.linalg.slogdet(W.mT @ W + eta * np.eye(W.shape[-1]))[1]
    return gamma * (q - np.log(q) - 1).sum((1, 2)) / np.maximum(1, abs(volume))


def nmf_step(W, H, slopes, weight, eta):
    """`weight` is each source's γ; zero gives plain NMF."""
    a, b = slopes(W @ H)
    gamma, V = weight[:, None, None], np.linalg.inv(W.mT @ W + eta * np.eye(W.shape[-1]))
    cubic = (2 * gamma * W @ abs(V), b @ H.mT - 4 * gamma * W @ np.maximum(-V, 0), a @ H.mT)
    W = W * np.vectorize(largest_root)(*cubic)
    a, b = slopes(W @ H)
    H = H * np.sqrt((W.mT @ a) / (W.mT @ b))
    return W, np.where(gamma > 0, np.minimum(H, 1), H)


def m_ilrma_step(X, D, W, H, weight, eta):
    power = abs(outputs(D, X)) ** 2
    W, H = nmf_step(W, H, lambda model: (power / model**2, 1 / model), weight, eta)
    return ip(D, X, W @ H), W, H


def m_ilrma_loss(X, D, W, H, weight, eta):
    fit = (abs(outputs(D, X)) ** 2 / (W @ H) + np.log(W @ H)).sum()
    volume = np.linalg.slogdet(W.mT @ W + eta * np.eye(W.shape[-1]))[1]
    return fit - 2 * X.shape[-1] * np.linalg.slogdet(D)[1].sum() + weight @ volume


def sub_gaussian_step(X, D, W, H, p):
    fourth, D = abs(outputs(D, X)) ** 4, D.copy()
    W = W * (2 * (fourth / (W @ H) ** (4 / p + 1)) @ H.mT / (1 / (W @ H) @ H.mT)) ** (p / (4 + p))
    H = H * (2 * W.mT @ (fourth / (W @ H) ** (4 / p + 1)) / (W.mT @ (1 / (W @ H)))) ** (p / (4 + p))
    for n, sigma in enumerate((W @ H) ** (1 / p)):
        h = X / sigma
        q = np.einsum("mft,fm->ft", h, D[:, n]).conj()
        u = np.einsum("ft,mft->fm", q, h)
        weights = (abs(q) ** 2).sum(1, keepdims=True) + abs(q) ** 2
        U = np.einsum("ft,ift,jft->fij", weights, h, h.conj()) - u[:, :, None] * u[:, None].conj()
        row = ip_row(D, U, n).conj()
        moment = (abs(np.einsum("fm,mft->ft", row, h)) ** 4).mean(1)
        D[:, n] = row / (2 * moment[:, None]) ** 0.25
    return D, W, H


def m_mnmf_step(X, G, W, H, weight, eta):
    def solve(model):
        precision = np.linalg.inv(np.einsum("nft,nfij->ftij", model, G))
        return precision, np.einsum("ftij,jft->fti", precision, X)

    def slopes(model):
        precision, z = solve(model)
        a = np.einsum("fti,nfij,ftj->nft", z.conj(), G, z)
        return a.real, np.einsum("ftij,nfji->nft", precision, G).real

    W, H = nmf_step(W, H, slopes, weight, eta)
    precision, z = solve(W @ H)
    A = np.einsum("nft,fti,ftj->nfij", W @ H, z, z.conj())
    root = sqrtm(np.einsum("nft,ftij->nfij", W @ H, precision))
    return np.linalg.inv(root) @ sqrtm(root @ G @ A @ G @ root) @ np.linalg.inv(root), W, H


def m_fastmnmf_step(X, Q, g, W, H, weight, eta):
    power = abs(outputs(Q, X)) ** 2

    def channel_slopes(model):
        r = np.einsum("nm,nft->mft", g, model)
        return power / r**2, 1 / r

    def slopes(model):
        return [np.einsum("nm,mft->nft", g, slope) for slope in channel_slopes(model)]

    W, H = nmf_step(W, H, slopes, weight, eta)
    a, b = (np.einsum("nft,mft->nm", W @ H, slope) for slope in channel_slopes(W @ H))
    g = g * np.sqrt(a / b)
    return ip(Q, X, np.einsum("nm,nft->mft", g, W @ H)), g, W, H


def earlier_frames(X, n_taps, delay):
    """Channel by channel, the oldest first."""
    lags = range(delay + n_taps - 1, delay - 1, -1)
    return np.array([np.pad(x, [(0, 0), (lag, 0)])[:, :-lag] for x in X for lag in lags])


def t_iss(Y, past, variances):
    """The outputs after steering by each output, and then by each tap."""
    for n in range(len(Y)):
        energy = (abs(Y[n]) ** 2 / variances).mean(-1)
        v = (Y * Y[n].conj() / variances).mean(-1) / energy
        v[n] = 1 - energy[n] ** -0.5
        Y = Y - v[..., None] * Y[n]
    for x in past:
        v = (Y * x.conj() / variances).sum(-1) / (abs(x) ** 2 / variances).sum(-1)
        Y = Y - v[..., None] * x
    return Y


def ilrma_t(W, Z, variances):
    """IP on filters over Z = [earlier frames; X], as the last rows of a square matrix."""
    n_past = len(Z) - len(variances)
    square = np.concatenate([np.tile(np.eye(n_past, len(Z)), (len(W), 1, 1)), W], 1)
    for n, variance in enumerate(variances, n_past):
        U = np.einsum("ift,jft->fij", Z / variance, Z.conj()) / Z.shape[-1]
        square[:, n] = ip_row(square, U, n).conj()
    return square[:, n_past:]


def partitioned_step(power, z, W, H):
    """z is (sources, bases), W (bins, bases) and H (bases, frames)."""

    def factor(subscripts, *others):
        model = np.einsum("nk,fk,kt->nft", z, W, H)
        a, b = (np.einsum(subscripts, slope, *others) for slope in (power / model**2, 1 / model))
        return np.sqrt(a / b)

    z = z * factor("nft,fk,kt->nk", W, H)
    W = W * factor("nft,nk,kt->fk", z, H)
    return z, W, H * factor("nft,nk,fk->kt", z, W)
