"""First guesses at the views' shifts and the axis's direction, from each view's neighbours."""

import numpy as np
from scipy import fft, ndimage, signal

from ..base.arrays import Array
from ..base.pixels import pixel_coordinates
from ..data.remark import Remark
from .levels import Level

MEMORY = 0.2  # The share that older views keep in what the next is compared with.
NEIGHBOURS = 9  # Views whose median says what is usual there.
SAME = 1e-3  # Interpolation alone lowers a correlation by so much.
MIN_CHANGE = 1.25  # How much more distant views must differ than neighbours do, in power.
BREAK = 8.0  # Times the usual difference between neighbours.
SECTORS = 60  # Directions in half a turn.
BAND = 0.3, 1.8  # Radians a pixel: the frequencies that show the axis's direction.


class Neighbours:
    """The spectra of one level's views, to cross-correlate."""

    def __init__(self, level: Level) -> None:
        images = level.images[:, 1:-1, 1:-1]
        window = np.outer(*(signal.windows.tukey(n, 0.3) for n in images.shape[1:]))
        self.level, self.images = level, images * window.astype(np.float32)
        self.padded = height, width = [fft.next_fast_len(3 * n // 2, True) for n in window.shape]
        self.ky, self.kx = 2 * np.pi * fft.fftfreq(height)[:, None], 2 * np.pi * fft.rfftfreq(width)
        self.spectra = fft.rfft2(self.images, self.padded) * np.exp(-(self.kx**2 + self.ky**2) / 4)
        self.spectra /= np.linalg.norm(self.spectra, axis=(1, 2), keepdims=True) + 1e-30

    def match(self, view: int, reference: Array) -> tuple[Array, float]:
        """Return the px by which a view is displaced from a spectrum, and their correlation."""
        image = fft.irfft2(self.spectra[view] * reference.conj(), self.padded)
        at, shape = np.array(np.unravel_index(image.argmax(), image.shape)), np.array(image.shape)
        before, after = (image[*((at + s * np.eye(2, dtype=int)) % shape).T] for s in (-1, 1))
        between = (after - before) / (2 * (2 * image.max() - before - after) + 1e-30)
        shift = ((at + shape // 2) % shape - shape // 2 + between)[::-1] * self.level.binning
        peak = np.vdot(reference, self.moved_back(view, shift)).real
        return shift, float(peak / (np.linalg.norm(reference) + 1e-30))

    def moved_back(self, view: int, shift: Array) -> Array:
        """Return a view's spectrum without a displacement."""
        x, y = shift / self.level.binning
        return self.spectra[view] * np.exp(1j * self.kx * x) * np.exp(1j * self.ky * y)

    def likeness(self, lag: int) -> Array:
        """Return the correlation of each view with the one `lag` places on."""
        return np.array([self.match(j + lag, one)[1] for j, one in enumerate(self.spectra[:-lag])])

    def judge_changes(self, numbers: Array, places: Array) -> list[Remark]:
        """Return a doubt unless views at rising `places` change as a turning specimen's do."""
        lags = 1, 2, max(len(places) // 4, 2)
        near, second, far = (1 - self.likeness(lag) + SAME for lag in lags)
        if min(np.median(far) / MIN_CHANGE, np.median(second) * MIN_CHANGE) < np.median(near):
            text = (
                "Neighbouring views are no more alike than distant ones, so they show no turning "
                "specimen: they are the same image, out of order, or of different specimens. If "
                "the specimen is round about the axis, the alignment may still be right."
            )
            return [Remark("no-rotation", text)]
        # A break parts all the pairs that straddle it, which a view that is far displaced does not.
        across = np.min([near[1:-1], second[1:], second[:-1]], axis=0)
        usual = ndimage.median_filter(near, NEIGHBOURS, mode="mirror")[1:-1]
        steps = np.diff(places)[1:-1] / (np.median(np.diff(places)) + 1e-9)
        jumps = across / np.maximum(usual, np.minimum(usual * steps**2, 0.8 / BREAK))
        if jumps.max(initial=0) <= BREAK:
            return []
        before, after = numbers[1 + jumps.argmax() :][:2]
        text = f"The specimen changes abruptly between views {before} and {after}."
        return [Remark("series-broken", f"{text} If these are two series, align each alone.")]

    def chained(self) -> Array:
        """Return the (J, 2) px at which each view shows the specimen's middle."""
        count = len(self.spectra)
        shifts = np.zeros((count, 2))
        for run in (range(count // 2 + 1, count), range(count // 2 - 1, -1, -1)):
            reference = self.spectra[count // 2]
            for view in run:
                shifts[view], peak = self.match(view, reference)
                reference = MEMORY * reference + peak**2 * self.moved_back(view, shifts[view])
        power = self.images.astype(float) ** 2 + 1e-30
        x, y = pixel_coordinates(self.level.frame, self.level.binning)
        centres = np.c_[power.sum(axis=1) @ x, power.sum(axis=2) @ y] / power.sum((1, 2))[:, None]
        return shifts + np.median(centres - shifts, axis=0)

    def steadiest_axes(self, shifts: Array) -> Array:
        """Return the tilt-axis angles along which the views change least, the likeliest first."""
        aligned = np.array([self.moved_back(view, shift) for view, shift in enumerate(shifts)])
        changes, power = (np.mean(abs(x) ** 2, axis=0) for x in (np.diff(aligned, axis=0), aligned))
        radii = np.hypot(self.kx, self.ky)
        weights = ((radii > BAND[0]) & (radii < BAND[1])) / (radii + 1e-9)
        sectors = np.round(np.arctan2(-self.kx, self.ky) / np.pi * SECTORS).astype(int) % SECTORS
        logs = weights * np.log((changes + 1e-30) / (power + 1e-30))
        totals = [np.bincount(sectors.ravel(), each.ravel(), SECTORS) for each in (logs, weights)]
        sums, counts = ndimage.gaussian_filter1d(totals, 1, mode="wrap")
        costs = sums / (counts + 1e-30)
        dips = np.flatnonzero(costs == ndimage.minimum_filter1d(costs, SECTORS // 4, mode="wrap"))
        return dips[costs[dips].argsort()] * np.pi / SECTORS
