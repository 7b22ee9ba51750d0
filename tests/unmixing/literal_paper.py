"""Algorithms 1 to 3 as printed: dense matrices, Kronecker products, and spectra in columns."""

import itertools

import numpy as np
from scipy.signal import savgol_filter


def fully_constrained(y, S):
    """Equation 13, by trying every set of non-zero concentrations."""
    K = S.shape[1]
    feasible = []
    for size in range(1, K + 1):
        for first, *rest in itertools.combinations(range(K), size):
            c = np.zeros(K)
            c[rest] = np.linalg.lstsq(S[:, rest] - S[:, [first]], y - S[:, first], rcond=None)[0]
            c[first] = 1 - c.sum()
            if c.min() >= 0:
                feasible.append(c)
    return min(feasible, key=lambda c: np.linalg.norm(y - S @ c))


def DR(Y, M):
    L = len(Y)
    F = np.exp(-2j * np.pi * np.outer(np.arange(L), np.arange(M)) / L)
    return np.concatenate(((F.T @ Y).real, (F.T @ Y).imag))


def choose_M(Y, eta):
    """The fewest frequencies whose inverse transform keeps eta percent of the energy."""

    def energy(M):
        return np.sum(np.fft.irfft(np.fft.rfft(Y, axis=0)[:M], len(Y), axis=0) ** 2)

    return next(M for M in itertools.count(1) if energy(M) >= eta / 100 * np.sum(Y**2))


def estimate_noise(Y):
    medians = []
    for y in Y.T:
        removed = y - savgol_filter(y, 5, 3)
        segments = [removed[10 * q : 10 * q + 10] for q in range(len(y) // 10)]
        medians.append(np.median([np.var(segment, ddof=1) for segment in segments]))
    return np.mean(medians)


def kf_update(y, mu, Sigma, H, sigma_v2, sigma_e2):
    Sigma = Sigma + sigma_v2 * np.eye(len(mu))
    r = y - H @ mu
    Z = H @ Sigma @ H.T + sigma_e2 * np.eye(len(y))
    gain = Sigma @ H.T @ np.linalg.inv(Z)
    return mu + gain @ r, (np.eye(len(mu)) - gain @ H) @ Sigma


def regression(Y, Y_reduced, S_reduced, rho, iterations):
    U = lam = np.zeros((len(Y), S_reduced.shape[1]))
    for _ in range(iterations):
        R = np.linalg.solve(
            2 * Y_reduced.T @ Y_reduced + rho * Y.T @ Y,
            Y.T @ lam + rho * Y.T @ U + 2 * Y_reduced.T @ S_reduced,
        )
        U = np.maximum(0, Y @ R - lam / rho)
        lam = lam + rho * (U - Y @ R)
    return R, U


def kf_osu(first, later, S, M, sigma_v2, sigma_e2, rho, iterations):
    """Yields c and S for each later spectrum. S is ADMM's U, the one departure from the print."""
    K = S.shape[1]
    mu = DR(S, M).ravel(order="F")
    Sigma = sigma_v2 * np.eye(2 * K * M)
    for y in later.T:
        c = fully_constrained(y, S)
        H = np.kron(c[None, :], np.eye(2 * M))
        mu, Sigma = kf_update(DR(y, M), mu, Sigma, H, sigma_v2, sigma_e2)
        R, S = regression(first, DR(first, M), mu.reshape((2 * M, K), order="F"), rho, iterations)
        mu = DR(first @ R, M).ravel(order="F")
        yield c, S
