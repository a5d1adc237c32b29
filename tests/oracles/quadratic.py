"""The quadratic fit as the paper writes it, in dense NumPy."""

import numpy as np


def dense_gls(x, counts, values, gradients, value_var, gradient_var):
    """Equations (4) and (7) as they are written: β̂ and its covariance."""
    rows = np.stack([np.ones_like(x), x, x**2], 1)
    slopes = np.stack([0 * x, np.ones_like(x), 2 * x], 1)
    information = (rows.T * counts) @ rows / value_var + (slopes.T * counts) @ slopes / gradient_var
    total = (rows.T * counts) @ values / value_var + (slopes.T * counts) @ gradients / gradient_var
    return np.linalg.solve(information, total), np.linalg.inv(information)


def contrast(x, best):
    return np.array([0, x - best, x**2 - best**2])
