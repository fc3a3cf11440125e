"""The compiled loops that find a detector's flaws and fill them in."""

from typing import Any

import numpy as np

from ..base.arrays import Array
from ..base.compiled import compiled, inlined

# Times the neighbours' spread. A blurred feature lifts its neighbours too, and one with a sigma
# of 0.56 px or more never gets this far; white noise does in one pixel of 3000.
CONTRAST = 6.0
LINE_SHARE = 0.25  # Of a row or column: a fault runs along it, where a bead only crosses it.
WIDEST_PATCH = 12  # px
DIAGONAL = 0.25  # The weight of a diagonal neighbour in a filled pixel.


@compiled
def mark_spikes(images: Array, least: float, contrast: float, marks: Array) -> None:
    """Mark each pixel of (n, H, W) `images` that is far outside its eight neighbours' range."""
    _, height, width = images.shape
    if min(height, width) < 2:
        return
    for view in range(len(images)):
        image = images[view]
        for y in range(height):
            row, steps = image[y], 0
            for x in range(width - 1):
                steps += abs(row[x + 1] - row[x]) > least
            if not steps:
                continue
            above, below = image[abs(y - 1)], image[height - 1 - abs(height - 2 - y)]
            for x in range(width):
                left, right = abs(x - 1), width - 1 - abs(width - 2 - x)
                if max(abs(row[x] - row[left]), abs(row[x] - row[right])) <= least:
                    continue
                a, b, c, d = above[left], above[x], above[right], row[left]
                e, f, g, h = row[right], below[left], below[x], below[right]
                # The extremes are left out of the spread, since hot pixels also come in pairs.
                high = _second_highest(a, b, c, d, e, f, g, h)
                low = -_second_highest(-a, -b, -c, -d, -e, -f, -g, -h)
                if abs(row[x] - (high + low) / 2) > least + contrast * (high - low):
                    marks[view, y, x] = 1


@compiled
def mark_columns(images: Array, means: Array, least: float, marks: Array) -> None:
    """Mark the columns, alone or in pairs, that stand out from those beside them.

    `means` (n, W) are the columns' means. Rows are the columns of the transposed images.
    """
    _, height, width = images.shape
    if width < 8:
        return
    for view in range(len(images)):
        line, image = means[view], images[view]
        for first in range(width):
            if abs(line[first] - line[abs(first - 1)]) <= least * LINE_SHARE:
                continue
            for last in range(first, min(first + 2, width)):
                left = first - 1 if first else last + 1
                right = last + 1 if last < width - 1 else first - 1
                slope = (line[right] - line[left]) / max(right - left, 1)
                far_left, far_right = (left - 1 if left else 1), min(right + 1, width - 1)
                if left == right:  # At the frame's edge, the next two inwards show the spread.
                    far_left = far_right = left + (1 if first == 0 else -1)
                spread = max(
                    abs(line[far_left] - line[left] + slope),
                    abs(line[far_right] - line[right] - slope),
                )
                excess = min(
                    abs(line[first] - line[left] - slope * (first - left)),
                    abs(line[last] - line[left] - slope * (last - left)),
                )
                if excess <= least * LINE_SHARE + CONTRAST * spread:
                    continue
                count = 0
                for y in range(height):
                    count += abs(image[y, first] - (image[y, left] + image[y, right]) / 2) > least
                if count > LINE_SHARE * height:
                    marks[view, :, first : last + 1] = 1


@compiled
def mark_plateaus(image: Array, least: float, marks: Array) -> None:
    """Mark the short runs of each row that begin and end with opposite, abrupt steps."""
    for y in range(len(image)):
        row, start, rise = image[y], 0, 0.0
        for x in range(2, len(row) - 1):
            step = row[x] - row[x - 1]
            if abs(step) <= least:
                continue
            before, after = abs(row[x - 1] - row[x - 2]), abs(row[x + 1] - row[x])
            room = (abs(step) - least) / CONTRAST  # For the change outside, and twice it inside.
            if step * rise < 0 and x - start <= WIDEST_PATCH and max(after, before / 2) < room:
                marks[y, start:x], rise = True, 0.0
            if max(before, after / 2) < room:  # Also after a run, which may have been sound.
                start, rise = x, np.sign(step)


@compiled
def edge_steps(image: Array, labels: Array, count: int, skip: Array, near: int) -> Array:
    """Return (3, count + 1) sums along the outline of each labelled region.

    They are the number of places, the step from the region to the pixel `near` px outside it, and
    the further change over the next two. Pixels in `skip`, which holds the regions, are not used.
    """
    height, width = image.shape
    sums = np.zeros((3, count + 1))
    for y in range(height):
        for x in range(width):
            label = labels[y, x]
            if not label:
                continue
            for dy, dx in ((0, 1), (0, -1), (1, 0), (-1, 0)):
                far_y, far_x = y + (near + 2) * dy, x + (near + 2) * dx
                if min(far_y, far_x) < 0 or far_y >= height or far_x >= width:
                    continue
                if skip[y + dy, x + dx] or skip[y + near * dy, x + near * dx] or skip[far_y, far_x]:
                    continue
                outside = image[y + near * dy, x + near * dx]
                step = abs(outside - image[y, x])
                sums[0, label] += 1
                sums[1, label] += step
                sums[2, label] += min(abs(image[far_y, far_x] - outside), step)
    return sums


@compiled
def fill(image: Array, holes: Array) -> int:
    """Fill the `holes` of an image in place, from the outside in, and return how deep they were.

    A pixel takes the mean of its known neighbours. An image that is all holes becomes zero.
    """
    height, width = image.shape
    unknown = holes.copy()
    waiting = holes.copy()
    queue = np.empty(np.count_nonzero(holes), np.int64)
    start = stop = depth = 0
    for y in range(height):
        for x in range(width):
            if holes[y, x]:
                image[y, x] = 0
                if _known_around(image, holes, y, x)[1]:
                    queue[stop], waiting[y, x] = y * width + x, False
                    stop += 1
    while start < stop:
        layer, start, depth = queue[start:stop], stop, depth + 1
        for at in layer:
            total, weight = _known_around(image, unknown, at // width, at % width)
            image[at // width, at % width] = total / weight
        for at in layer:
            y, x = at // width, at % width
            unknown[y, x] = False
            for v in range(max(y - 1, 0), min(y + 2, height)):
                for u in range(max(x - 1, 0), min(x + 2, width)):
                    if waiting[v, u]:
                        queue[stop], waiting[v, u] = v * width + u, False
                        stop += 1
    return depth


@inlined
def _known_around(image: Array, unknown: Array, y: int, x: int) -> tuple[Any, float]:
    total = weights = 0.0
    for v in range(max(y - 1, 0), min(y + 2, image.shape[0])):
        for u in range(max(x - 1, 0), min(x + 2, image.shape[1])):
            if not unknown[v, u]:
                weight = 1.0 if v == y or u == x else DIAGONAL
                total, weights = total + weight * image[v, u], weights + weight
    return total, weights


@inlined
def _second_highest(
    a: float, b: float, c: float, d: float, e: float, f: float, g: float, h: float
) -> float:
    one, two = _highest_two(a, b, c, d)
    three, four = _highest_two(e, f, g, h)
    return max(min(one, three), max(two, four))


@inlined
def _highest_two(a: float, b: float, c: float, d: float) -> tuple[float, float]:
    one, two = max(a, b), max(c, d)
    return max(one, two), max(min(one, two), max(min(a, b), min(c, d)))
