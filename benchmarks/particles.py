"""Simulated microscope series: the errors' coverage, the shape's error beside SIRT, and time.

python benchmarks/particles.py [SCENES_OF_EACH_SOLID [--sirt]]
"""

import sys
import time
from dataclasses import replace

import numpy as np
from scipy.ndimage import gaussian_filter
from scipy.spatial import ConvexHull, Delaunay, HalfspaceIntersection
from skimage.filters import threshold_otsu

from napari_polytomo import reconstruct, reconstruct_volume, simulate_microscope
from napari_polytomo.core.data.rounded import deepest_point

SOLIDS = (
    "cube",
    "octahedron",
    "truncated octahedron",
    "pentagonal bipyramid",
    "triangular plate",
    "random",
)
BRIGHT = {"bright_field": True, "saturation": 1.2, "flicker": 0.2, "counts": 2000}
CASES = {"15 views": (15, {}), "5 views": (5, {}), "15 views, bright field": (15, BRIGHT)}
FIRST_SEED = 9000


def in_view(result, view):
    """Its surface in one view's axes, with the depth measured from its centre of volume."""
    points = result.surface[0] @ result.rotations[view].T + [*result.shifts[view], 0]
    cells = points[Delaunay(points).simplices]
    volumes = abs(np.linalg.det(cells[:, 1:] - cells[:, :1]))
    return points - [0, 0, np.average(cells[..., 2].mean(axis=1), weights=volumes)]


def inside(surface, points):
    return Delaunay(surface).find_simplex(points) >= 0


def overlap(hull, other):
    """The volume that two convex hulls share."""
    planes = np.r_[hull.equations, other.equations]
    middle, depth = deepest_point(planes[:, :3], -planes[:, 3])
    if depth < 1e-3:
        return 0.0
    corners = HalfspaceIntersection(planes, middle, qhull_options="QJ").intersections
    return ConvexHull(corners, qhull_options="QJ").volume


def shape_error(result, truth, view):
    """The volume in just one of the two, over the true volume. The mirror image costs nothing."""
    found, true = (in_view(each, view) for each in (result, truth))
    hulls, true = [ConvexHull(found * [1, 1, hand]) for hand in (1, -1)], ConvexHull(true)
    return (hulls[0].volume - 2 * max(overlap(each, true) for each in hulls)) / true.volume + 1


def sirt_error(stack, truth):
    """Of SIRT, smoothed and cut at Otsu's threshold, given the true angles, axis and shifts."""
    rim = np.median(
        np.concatenate([stack[:, [0, -1]], stack[:, :, [0, -1]].mT], axis=1), axis=(1, 2)
    )
    sign = np.sign((stack.mean(axis=(1, 2)) - rim).sum())
    given = replace(truth, gains=np.full(len(stack), sign), background=np.outer(rim, [1, 0, 0]))
    tomogram = reconstruct_volume(stack, given, method="sirt", thickness=110)
    voxels = gaussian_filter(np.asarray(tomogram), 1.5)
    corners = tomogram.indices(truth.surface[0])
    found = np.argwhere(voxels > threshold_otsu(voxels))
    shared = inside(corners, found).sum()
    return (len(found) + truth.volume - 2 * shared) / truth.volume


def run(views, options, solid, seed):
    rng = np.random.default_rng(seed)
    tilts = np.linspace(-70, 70, views) + rng.normal(0, 0.5, views)
    scene = simulate_microscope(solid, tilts_deg=tilts, radius=42, rng=rng, **options)
    truth, start = scene.truth, time.process_time()
    result = reconstruct(scene.stack)
    row = {"seconds": time.process_time() - start, "reliable": result.reliable, "scene": scene}
    row["shape"] = shape_error(result, truth, views // 2)
    row["volume"] = abs(result.volume / truth.volume - 1)
    row["named"] = None if solid == "random" else len(result.facets) == len(truth.facets)
    if row["named"] is False:
        print(f"  {solid}, seed {seed}: facets of {[round(f.area) for f in result.facets]} px²")
    misses = np.full(views, np.inf)
    row["covered"] = {}
    if result.tilts_deg is not None:
        used = result.used_views
        misses = min(
            (result.tilts_deg[used] - sense * tilts[used] for sense in (1, -1)), key=np.std
        )
        misses -= misses.mean()
        row["covered"]["tilts"] = abs(misses) < 1.96 * result.tilt_errors_deg[used]
    row["tilts"] = np.sqrt(np.mean(misses**2))
    for name in ("volume", "surface_area", "rounding"):
        error = getattr(result, f"{name}_error") or 0
        row["covered"][name] = [abs(getattr(result, name) - getattr(truth, name)) < 1.96 * error]
    if solid == "cube" and row["named"]:
        row["covered"]["cube's angles"] = [
            abs(angle - 90) < 1.96 * facet.dihedral_errors_deg[other]
            for facet in result.facets
            for other, angle in facet.dihedral_angles_deg.items()
        ]
    return row


def main():
    repeats = int(sys.argv[1]) if len(sys.argv) > 1 else 4
    reconstruct(simulate_microscope(size=48, radius=15).stack)  # Compiles.
    seed, everything = FIRST_SEED, []
    for name, (views, options) in CASES.items():
        rows = [
            run(views, options, solid, seed := seed + 1) for _ in range(repeats) for solid in SOLIDS
        ]
        everything += rows
        wrong = sum(r["reliable"] and (r["shape"] > 0.1 or r["tilts"] > 4) for r in rows)
        trusted = sum(r["reliable"] for r in rows)
        counted = [r["named"] for r in rows if r["named"] is not None]
        print(
            f"{name}: {trusted} of {len(rows)} reliable, {wrong} wrongly; "
            f"{sum(counted)} of {len(counted)} crystals with the right facets"
        )
        for key in ("shape", "volume", "tilts", "seconds"):
            values = [r[key] for r in rows]
            print(f"  {key}: median {np.median(values):.3g}, worst {max(values):.3g}")
        if "--sirt" in sys.argv and not options:
            sirt = [sirt_error(r["scene"].stack, r["scene"].truth) for r in rows[: len(SOLIDS)]]
            print(f"  SIRT's shape, on one of each solid: {np.round(sorted(sirt), 3)}")
    for key in dict.fromkeys(key for row in everything for key in row["covered"]):
        hits = np.concatenate([r["covered"].get(key, []) for r in everything if r["reliable"]])
        print(f"95% intervals for {key} cover {hits.mean():.1%} of {len(hits)}")


if __name__ == "__main__":
    main()
