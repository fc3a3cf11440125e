"""Calibration of public scans, against their published or stage angles.

python benchmarks/markers_real.py FOLDER

The scans cannot be redistributed; docs/calibration.md says where each comes from.
"""

import sys
from dataclasses import replace
from pathlib import Path

import numpy as np

from napari_polytomo import PolytomoError, calibrate, read_angles, read_stack, read_tracks

SCANS = (
    "imod-beads/tracks.csv",
    "flexray-needles/tracks.csv",
    "coplanar-beads/one/tracks.csv",
    "coplanar-beads/two/tracks.csv",
    "cone-beam-balls/stack.tif",
    "cryo-beads/stack.tif",
    "gold-cluster/stack.tif",
)


def describe(path):
    # Only the pixels are passed on, so that no nominal angles help.
    if path.suffix == ".csv":
        source = replace(read_tracks(path), nominal_angles_deg=None)
    else:
        source = read_stack(path).data
    try:
        result = calibrate(source, using="markers")
    except PolytomoError as error:
        return str(error)
    steps = np.diff(result.angles_deg)
    angles = f"steps of {steps.mean():.2f}° ± {steps.std():.2f}°"
    tables = [path.with_name(name) for name in ("angles.csv", "imod.tlt")]
    if table := next((each for each in tables if each.exists()), None):
        reference = read_angles(table)
        errors = min((sense * result.angles_deg - reference for sense in (1, -1)), key=np.std)
        angles = f"{errors.std():.3f}° rms, {abs(errors - errors.mean()).mean():.3f}° mean"
    return (
        f"{result.beam}, {len(result.markers)} markers, {angles}, residual "
        f"{result.mean_residual:.3f} px. {' '.join(result.doubts) or 'Reliable.'}"
    )


if __name__ == "__main__":
    for name in SCANS:
        print(f"{name}: {describe(Path(sys.argv[1]) / name)}", flush=True)
