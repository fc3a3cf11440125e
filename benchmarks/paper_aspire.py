"""ASPIRE's common-lines estimate as a peer for paper.py. Run it where ASPIRE is installed.

For each path of a .npy file on standard input, it replaces the file's centred square images
with their (J, 3, 3) rotations, rows (u_x, u_y, d) or NaN on failure, and prints "done".
"""

import logging
import os
import sys
import tempfile

import numpy as np

RAYS = 1440  # The default of 360 limits common lines to a degree.


def serve():
    import aspire
    from aspire.abinitio import CommonlineIRLS
    from aspire.image import Image
    from aspire.source import ArrayImageSource

    aspire.config["logging"]["tqdm_disable"] = True
    logging.disable(logging.CRITICAL)
    for line in sys.stdin:
        path = line.strip()
        source = ArrayImageSource(Image(np.load(path)), pixel_size=1.0)
        # The images come masked and centred, so ASPIRE need do neither.
        solver = CommonlineIRLS(source, n_theta=RAYS, max_shift=0, mask=False, disable_gpu=True)
        try:
            solver.estimate_rotations()
            rotations = np.swapaxes(solver.rotations, 1, 2)
        except np.linalg.LinAlgError:  # Inconsistent common lines can defeat its rounding step.
            rotations = np.full((source.n, 3, 3), np.nan)
        np.save(path, rotations)
        print("done", flush=True)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        os.chdir(folder)  # Importing ASPIRE makes a logs folder.
        serve()
