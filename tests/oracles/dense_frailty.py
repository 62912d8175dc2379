"""Wang et al.'s (2007) equations with dense matrices, written for the eye and not for speed."""

import numpy as np
from scipy import linalg


def cox(eta, time, event, entry=None, stratum=None, efron=False):
    """Return the partial log-likelihood, its gradient and minus its Hessian in eta."""
    entry, stratum = (np.zeros(len(eta)) if v is None else v for v in (entry, stratum))
    shares, value = [], eta[event].sum()
    for s, t in set(zip(stratum[event], time[event], strict=True)):
        tied = event & (time == t) & (stratum == s)
        at_risk = (entry < t) & (time >= t) & (stratum == s)
        for k in range(tied.sum()):
            w = np.exp(eta) * (at_risk - efron * tied * k / tied.sum())
            shares.append(w / w.sum())
            value -= np.log(w.sum())
    shares = np.array(shares)
    return value, event - shares.sum(axis=0), np.diag(shares.sum(axis=0)) - shares.T @ shares


def indicators(labels):
    return 1.0 * (np.asarray(labels)[:, None] == np.unique(labels))


def ar1(subject, order, phi):
    """Return the paper's A."""
    subject, order = np.asarray(subject), np.asarray(order)
    return (subject[:, None] == subject) * phi ** np.abs(order[:, None] - order) / (1 - phi**2)


def mode(X, Z, covariance, partial):
    """Return the BLUPs, V, and the penalised partial likelihood."""
    design, p = np.hstack([X, Z]), X.shape[1]
    precision = linalg.block_diag(np.zeros((p, p)), linalg.inv(covariance))
    estimate = np.zeros(design.shape[1])
    for _ in range(30):
        value, gradient, information = partial(design @ estimate)
        V = design.T @ information @ design + precision
        step = linalg.solve(V, design.T @ gradient - precision @ estimate)
        if np.abs(step).max() < 1e-10:
            return estimate, V, value - estimate @ precision @ estimate / 2
        estimate += step / max(1, np.abs(step).max() / 2)
    raise AssertionError("no mode")


def paper_update(X, cluster, subject, partial, sigma2, theta, phi):
    """Take one cycle of the paper's iteration, for rows sorted by subject without holes.

    Return the new variance parameters, the BLUPs, V's inverse and the variances' covariance.
    """
    Z1, subject, N, p = indicators(cluster), np.asarray(subject), len(X), X.shape[1]
    b, M, eye = Z1.shape[1], len(np.unique(subject)), np.eye(len(X))
    A = ar1(subject, np.arange(N), phi)
    estimate, V, _ = mode(
        X, np.hstack([Z1, eye]), linalg.block_diag(sigma2 * np.eye(b), theta * A), partial
    )
    inverse, u, v = linalg.inv(V), estimate[p : p + b], estimate[p + b :]
    V22, V23, V33 = (
        inverse[p : p + b, p : p + b],
        inverse[p : p + b, p + b :],
        inverse[p + b :, p + b :],
    )
    J = (subject[:, None] == subject) * (np.eye(N, k=1) + np.eye(N, k=-1))
    K = np.diag(2 - J.sum(axis=0))
    second = V33 + np.outer(v, v)
    L1, L2, L3 = np.trace(second), np.trace(J @ second) / 2, np.trace(K @ second)
    roots = np.roots([(N - M) * (L1 - L3), (2 * M - N) * L2, N * L3 - (N + M) * L1, N * L2])
    (new_phi,) = roots[np.abs(roots) < 1].real
    new_theta = ((1 + new_phi**2) * L1 - 2 * new_phi * L2 - new_phi**2 * L3) / N
    updated = np.array([(np.trace(V22) + u @ u) / b, new_theta, new_phi])

    A_inverse, slope = linalg.inv(A), 2 * phi * eye - J - 2 * phi * K
    rest, K2, K3 = eye - V33 @ A_inverse / theta, V33 @ slope / theta, A @ slope
    a = np.zeros((3, 3))
    a[0, 0] = np.trace(np.linalg.matrix_power(np.eye(b) - V22 / sigma2, 2)) / sigma2**2
    a[0, 1] = np.trace(V23 @ A_inverse @ V23.T) / sigma2**2 / theta**2
    a[0, 2] = -np.trace(V23 @ slope @ V23.T) / sigma2**2 / theta
    a[1, 1] = np.trace(rest @ rest) / theta**2
    a[1, 2] = -np.trace(rest @ rest @ K3) / theta
    a[2, 2] = np.trace((K2 - K3) @ (K2 - K3))
    return updated, estimate, inverse, 2 * linalg.inv(a + np.triu(a, 1).T)
