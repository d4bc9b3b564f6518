"""The paper's Algorithm 1 written directly in NumPy: the yardstick for accuracy and speed."""

import numpy as np

from sppsbl.inference.em.beta_root import beta_root


def algorithm_1(Phi, y, noise_std, iterations=100, a=1e-4, b=1e-4, c=10.0, d=1.0):
    """An N x N inverse at each iteration, from α = β = 1, with the noise given."""
    n = Phi.shape[1]
    gram, back = Phi.T @ Phi / noise_std**2, Phi.T @ y / noise_std**2
    alpha, beta = np.ones(n), np.ones(n - 1)

    def T(v):
        return v + np.r_[beta * v[1:], 0] + np.r_[0, beta * v[:-1]]

    Sigma = np.linalg.inv(gram + np.eye(n))
    for _ in range(iterations):
        m = (Sigma @ back) ** 2 + Sigma.diagonal()
        alpha = (a + 0.5) / (b + T(m) / 2)
        u = (alpha[:-1] + np.r_[0, beta[:-1] * alpha[:-2]]) / alpha[1:]
        w = (alpha[1:] + np.r_[beta[1:] * alpha[2:], 0]) / alpha[:-1]
        beta = beta_root(u, w, d + (alpha[1:] * m[:-1] + alpha[:-1] * m[1:]) / 2, c)
        Sigma = np.linalg.inv(gram + np.diag(T(alpha)))
    return Sigma @ back
