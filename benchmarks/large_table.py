"""CPU time and peak memory of reading simulated track tables, up to near the size limit."""

import resource
import tempfile
import time
from pathlib import Path

import numpy as np

from napari_polytomo import read_tracks

N_MARKERS = 1000


def main():
    points = np.random.default_rng(0).uniform(0, 2000, (N_MARKERS, 2))
    rows = "".join(f"@,{k},{x:.4f},{y:.4f}\n" for k, (x, y) in enumerate(points))
    with tempfile.TemporaryDirectory() as folder:
        for n_views in (670, 6700):
            with (path := Path(folder) / "tracks.csv").open("w") as file:
                file.write("view,marker,x,y\n")
                file.writelines(rows.replace("@", str(view)) for view in range(n_views))
            start = time.process_time()
            read_tracks(path)
            seconds = time.process_time() - start
            peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
            print(f"{path.stat().st_size / 1e6:.0f} MB: {seconds:.1f} s, {peak:.1f} GB")


if __name__ == "__main__":
    main()
