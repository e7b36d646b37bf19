"""Small problems as matrices, for CVXPY."""

import cvxpy as cp
import torch

from tntf_torch import FrameletTransform

from helpers import LOPSIDED, degrade, photo, scipy_blur

SIDE = 8
BASIS = torch.eye(SIDE**2).double().view(-1, 1, SIDE, SIDE)
KERNEL = LOPSIDED.double()


def matrix(images):
    return images.flatten(1).T.numpy()


def framelet_penalty(u, weights):
    _, (haar, dct) = FrameletTransform()(BASIS)
    bands = [matrix(band) @ u for band in (*haar.unbind(2)[:4], *dct.unbind(2))]
    sizes = [cp.norm(cp.vstack(bands[k : k + 2]), axis=0) for k in (0, 2)] + [cp.abs(band) for band in bands[4:]]
    return sum(weight @ size for weight, size in zip(weights.view(10, -1).numpy(), sizes, strict=True))


def gap_to_optimum(objective, u, found, constraints=()):
    """How far the objective at `found`, minimised over any other variables, is above CVXPY's optimum."""
    best = cp.Problem(cp.Minimize(objective), list(constraints)).solve(cp.CLARABEL)
    ours = cp.Problem(cp.Minimize(objective), [u == found.flatten().numpy()]).solve(cp.CLARABEL)
    return abs(ours - best) / best


def small_problem(mode="wrap"):
    z = degrade(photo()[..., 40:48, 20:28].double() * 2 - 0.4, KERNEL, 0.03, mode)
    u = cp.Variable(SIDE**2)
    return z, u, cp.sum_squares(matrix(scipy_blur(BASIS, KERNEL, mode)) @ u - z.flatten().numpy()) / 2
