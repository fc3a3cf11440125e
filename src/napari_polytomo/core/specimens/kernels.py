"""The compiled loop that lays views on a plane."""

from ..base.arrays import Array
from ..base.compiled import compiled


@compiled
def sample(images: Array, views: Array, matrices: Array, out: Array) -> None:
    """Interpolate each of the `views` at ``matrix @ (column, row, 1)``; its edges repeat."""
    last_y, last_x = images.shape[1] - 1.001, images.shape[2] - 1.001
    for index in range(len(views)):
        image, m = images[views[index]], matrices[index]
        for row in range(out.shape[1]):
            for column in range(out.shape[2]):
                scale = 1 / max(m[2, 0] * column + m[2, 1] * row + m[2, 2], 0.05)
                x = min(max((m[0, 0] * column + m[0, 1] * row + m[0, 2]) * scale, 0.0), last_x)
                y = min(max((m[1, 0] * column + m[1, 1] * row + m[1, 2]) * scale, 0.0), last_y)
                i, k = int(y), int(x)
                above = image[i, k] + (x - k) * (image[i, k + 1] - image[i, k])
                below = image[i + 1, k] + (x - k) * (image[i + 1, k + 1] - image[i + 1, k])
                out[index, row, column] = above + (y - i) * (below - above)
