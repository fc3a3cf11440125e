"""The Reconstruction Toolkit's CPU FDK, for tomogram_speed.py to run in another environment.

    python tomogram_rtk.py SCAN.npz RESULT.npz

Needs only itk-rtk. The times are those of the reconstruction alone.
"""

import sys
import time

import itk
import numpy as np

scan = np.load(sys.argv[1])
integrals, origin = scan["integrals"], scan["origin"]
SETBACK = 2.0  # Moves the detector from the axis to behind the object.

orbit = itk.ThreeDCircularProjectionGeometry.New()
point, vector = itk.Point[itk.D, 3], itk.Vector[itk.D, 3]
for source, middle, *steps in scan["vectors"]:
    detector = source + SETBACK * (middle - source)
    axes = [vector(step.tolist()) for step in steps]
    orbit.AddProjection(point(source.tolist()), point(detector.tolist()), *axes)

projections = itk.GetImageFromArray(integrals)
projections.SetSpacing((SETBACK, SETBACK, 1.0))
projections.SetOrigin([SETBACK * (1 - side) / 2 for side in integrals.shape[:0:-1]] + [0.0])
volume = itk.GetImageFromArray(np.zeros(scan["shape"], np.float32))
volume.SetOrigin(origin.tolist())

feldkamp = itk.FDKConeBeamReconstructionFilter[itk.Image[itk.F, 3]].New()
feldkamp.SetGeometry(orbit)
for index, image in enumerate((volume, projections)):
    feldkamp.SetInput(index, image)
wall, cpu = time.perf_counter(), time.process_time()
feldkamp.Update()
seconds = time.perf_counter() - wall, time.process_time() - cpu
np.savez(sys.argv[2], voxels=itk.GetArrayFromImage(feldkamp.GetOutput()), seconds=seconds)
