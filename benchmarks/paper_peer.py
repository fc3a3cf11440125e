"""Another program's view directions, from images prepared as common-lines methods like them."""

import shlex
import subprocess
import tempfile
from pathlib import Path

import numpy as np
from scipy import fft, ndimage

from napari_polytomo.core.base.progress import Progress
from napari_polytomo.core.data.stack import as_stack
from napari_polytomo.core.prepare.support import MARGIN_BINS
from napari_polytomo.core.prepare.views import prepare_views

PADDING = 1.25
CLEAN_SNR_DB, CLEAN_SIZE, NOISY_SIZE = 17.5, 128, 48  # Fine detail helps only above the noise.


class Peer:
    """A running program that answers as paper_aspire.py does. It starts once, for all trials."""

    def __init__(self, command):
        self.process = subprocess.Popen(
            shlex.split(command), stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True
        )

    def estimate(self, stack):
        """(J, 3, 3) rotations."""
        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder) / "views.npy"
            np.save(path, centred_views(stack))
            print(path, file=self.process.stdin, flush=True)
            if "done\n" not in self.process.stdout:
                raise SystemExit("The peer stopped; its message is above.")
            return np.load(path)

    def close(self):
        self.process.communicate()


def centred_views(stack):
    """Each view masked to the object, with its centroid at index n // 2, padded and shrunk."""
    views = prepare_views(as_stack(stack), Progress())
    views.require_all()
    clean = np.mean(views.images**2) > 10 ** (CLEAN_SNR_DB / 10) * np.mean(views.noise**2)
    size = CLEAN_SIZE if clean else NOISY_SIZE
    padded = 2 * round(PADDING * max(views.frame) / 2)
    low = np.r_[: size // 2, -size // 2 : 0]
    images = []
    for view, image in enumerate(views.images):
        # Without the mask's margin, whose noise costs common lines more than its faint tips give.
        inside = ndimage.distance_transform_edt(views.mask(view)) > MARGIN_BINS * views.binning
        shift = padded // 2 - np.array(ndimage.center_of_mass(image * inside))
        spectrum = ndimage.fourier_shift(fft.fft2(image * inside, (padded, padded)), shift)
        images.append(fft.ifft2(spectrum[np.ix_(low, low)]).real)
    return np.array(images)
