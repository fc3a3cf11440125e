"""Least squares with a total-variation penalty by FISTA, as in the paper's section V-D."""

from itertools import pairwise

import numpy as np
from skimage.restoration import denoise_tv_chambolle

from ..base.arrays import Array
from ..base.progress import Progress
from ..prepare.noise import MAD_TO_SIGMA
from .fbp import filtered_back_projection
from .projector import back_project, project
from .sinogram import Sinogram

ITERATIONS = 100
DENOISE_ITERATIONS = 10  # For each proximal step, whose weight is small.
PENALTY = 2.0  # In standard deviations of the back-projected noise, which it has to outweigh.
MODEL_ERROR = 0.005  # Of the largest line integral: what interpolation alone adds.
MESSAGE = "Reconstructing with total variation"


def total_variation(sinogram: Sinogram, progress: Progress) -> Array:
    """The non-negative slice that minimises ½‖projection − data‖² + λ TV, with λ from the noise."""
    data = sinogram.values * np.cos(sinogram.fan_angles)
    if not (scale := abs(data).max()):
        return np.zeros((sinogram.size, sinogram.size))
    data = data / scale
    steps = [progress.part(*ends) for ends in pairwise(np.linspace(0, 1, ITERATIONS + 3))]

    def gradient(image: Array, target: Array | float, step: Progress) -> Array:
        residual = project(image, sinogram, step.part(0, 0.5), MESSAGE) - target
        return back_project(residual * sinogram.measured, sinogram, step.part(0.5, 1), MESSAGE)

    image = np.maximum(filtered_back_projection(sinogram, steps[0]) / scale, 0)
    # The largest row sum of a non-negative matrix bounds its eigenvalues.
    row_sums = gradient(np.ones_like(image), 0, steps[1])
    lipschitz, seen = row_sums.max(), row_sums > 0
    bends = np.diff(data, 2)[sinogram.measured[:, 1:-1]]
    noise = np.hypot(MAD_TO_SIGMA * np.median(abs(bends)) / np.sqrt(6), MODEL_ERROR)
    weight = PENALTY * noise * np.sqrt(len(data)) / lipschitz

    ahead, momentum = image, 1.0
    for step in steps[2:]:
        descended = ahead - gradient(ahead, data, step) / lipschitz
        smoothed = denoise_tv_chambolle(descended, weight, eps=0, max_num_iter=DENOISE_ITERATIONS)
        previous, image = image, np.maximum(smoothed, 0) * seen
        earlier, momentum = momentum, (1 + np.sqrt(1 + 4 * momentum**2)) / 2
        ahead = image + (earlier - 1) / momentum * (image - previous)
    return image * scale
