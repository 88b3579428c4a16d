"""The exact inverse of each tile's problem on its low modes.

Between the modes of frequencies k and l, multiplying by an image w is C(k - l) + S(k + l), with C
and S the means of w times the cosine and the sine of a frequency.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import solve_triangular
from jax.scipy.ndimage import map_coordinates

from spiremap.core.matrices import cholesky, for_each, inverse
from spiremap.core.pytrees import Array, Scalar
from spiremap.solve.outline import Outline
from spiremap.solve.tiles import Tiling

_FEWEST_CYCLES = 1  # across a tile; longer waves are left to the coarse tiling
_MODES_PER_STRIPED = 6  # more would cost as much as the inverse itself
_LEAST_STRIPES = 0.3  # over the white noise's power; less costs no step
_ENTRIES_AT_ONCE = 2**24  # of the matrices: a GPU holds about eight such arrays, in float64


def invert_tiles(tiling: Tiling, outline: Outline) -> jax.Array:
    """The (tiles, n, n) inverses on the low modes."""
    (ky, kx), (blur, root) = _cycles(tiling, tiling.low), _multipliers(tiling, outline, tiling.low)
    (height, width), (most_y, most_x) = tiling.window.shape, tiling.cycles
    place, centre = ky * (4 * most_x + 1) + kx, ((4 * most_y + 1) * (4 * most_x + 1)) // 2
    fy, fx = ky / height, kx / width
    frequency = jnp.maximum(jnp.hypot(fy, fx), 0.5 / max(height, width))

    def multiplying(image: Array, corner: Array, halo: int, sign: int) -> jax.Array:
        cosine, sine = _means(tiling, image, outline.root.shape, corner, halo)
        lags = (centre + place[:, None] - place, centre + place[:, None] + place)
        even, odd = (
            each.at[at].get(mode="promise_in_bounds")
            for each, at in zip((cosine, sine), lags, strict=True)
        )
        return even + sign * odd

    def invert(corner: Array) -> jax.Array:
        matrix = multiplying(outline.fine_weight, corner, tiling.halo, 1)
        if outline.stripes is not None:
            matrix = with_stripes(matrix, outline.stripes_at(frequency), outline.typical_weight)
        matrix *= blur[:, None] * blur
        if stiffness is None:
            return inverse(matrix + jnp.diag(root**2), outline.dtype)
        # A derivative swaps each mode with its mirror image, hence the other sign.
        uy, ux = (root * f * (abs(f) < 0.5) / frequency for f in (fy, fx))
        matrix += multiplying(stiffness, corner, 0, -1) * (uy[:, None] * uy + ux[:, None] * ux)
        level = root[0] ** 2 / jnp.mean(1 / _cut(tiling, stiffness, outline.root.shape, corner, 0))
        return inverse(matrix + jnp.diag(level * (tiling.low == 0)), outline.dtype)

    stiffness = None if outline.local is None else outline.local.scale**-2
    corners = jnp.stack(jnp.meshgrid(tiling.rows[:, 0], tiling.columns[:, 0], indexing="ij"), -1)
    at_once = max(_ENTRIES_AT_ONCE // len(tiling.low) ** 2, 1)
    return for_each(invert, corners.reshape(-1, 2), at_once=at_once)


def tile_diagonals(tiling: Tiling, outline: Outline) -> jax.Array:
    """Under a stationary prior, the (tiles, modes) inverses on the other modes; 0 on the low."""
    blur, root = _multipliers(tiling, outline, jnp.arange(tiling.window.size))
    weights = tiling.cut(outline.smooth_weight)
    seen = jnp.sum(weights**2, axis=(1, 2)) / jnp.maximum(jnp.sum(weights, axis=(1, 2)), 1e-30)
    return (1 / (root**2 + seen[:, None] * blur**2 + 1e-30)).at[:, tiling.low].set(0)


def _cycles(tiling: Tiling, modes: Array) -> list[jax.Array]:
    """Of these flattened modes, down and across a tile, with their signs."""
    pairs = zip(jnp.divmod(modes, tiling.window.shape[1]), tiling.window.shape, strict=True)
    return [(at + size // 2) % size - size // 2 for at, size in pairs]


def _multipliers(tiling: Tiling, outline: Outline, modes: Array) -> tuple[Array, Array]:
    """The beam and the prior's root on these flattened modes of a tile."""
    if tiling.whole:
        return outline.blur.ravel()[modes], outline.root.ravel()[modes]
    (ky, kx), (height, width) = _cycles(tiling, modes), tiling.window.shape
    at = [ky / height * outline.root.shape[0], kx / width * outline.root.shape[1]]
    blur, root = (
        jnp.exp(map_coordinates(jnp.log(jnp.where(each > 0, each, each[0, 1])), at, 1, "wrap"))
        for each in (outline.blur, outline.root)
    )
    near = jnp.hypot(ky / height, kx / width) <= _FEWEST_CYCLES / min(height, width)
    return blur, jnp.where(near, jnp.max(near * root), root)


def with_stripes(matrix: jax.Array, power: jax.Array, typical_weight: Scalar) -> jax.Array:
    """The data's precision G once stripes, of this `power` in each mode, are integrated out.

    With S^2 their variance it is ``G - G S (1 + S G S)^-1 S G``, by Woodbury's identity. Unless the
    drift is strong, only the longest waves need it.
    """

    def on_first(count: int) -> jax.Array:
        size = jnp.sqrt(jnp.maximum(power[:count], 0) / typical_weight)
        scaled = size[:, None] * matrix[:count]
        root = cholesky(scaled[:, :count] * size + jnp.eye(count))
        half = solve_triangular(root, scaled, lower=True)
        return matrix - half.T @ half

    few = len(matrix) // _MODES_PER_STRIPED
    strong = power[few] > _LEAST_STRIPES
    return jax.lax.cond(strong, lambda: on_first(len(matrix)), lambda: on_first(few))


def _spans(tiling: Tiling, image: Array, shape: tuple[int, ...], halo: int) -> list[np.ndarray]:
    """Along each axis, a tile's pixels of an image that may be finer than the grid of `shape`.

    The beam carries a tile's edge to data in a `halo` outside it, which must not be forgotten.
    """
    fine, spans = len(image) // shape[0], []
    for length, size in zip(tiling.window.shape, shape, strict=True):
        own = min(halo, length // 4) if length < size else 0
        spans.append(np.arange(-fine * own, fine * (length + own)))
    return spans


def _cut(tiling: Tiling, image: Array, shape: tuple[int, ...], corner: Array, halo: int) -> Array:
    if tiling.whole:
        return image
    fine, (down, across) = len(image) // shape[0], _spans(tiling, image, shape, halo)
    rows, columns = (fine * corner[0] + down) % len(image), fine * corner[1] + across
    return image[rows[:, None], columns % image.shape[1]]


def _means(
    tiling: Tiling, image: Array, shape: tuple[int, ...], corner: Array, halo: int
) -> tuple[jax.Array, jax.Array]:
    """C and S of a tile, flattened, at every sum of two of its low frequencies."""
    fine, waves = len(image) // shape[0], []
    axes = zip(_spans(tiling, image, shape, halo), tiling.cycles, tiling.window.shape, strict=True)
    for pixels, most, length in axes:
        angle = 2 * np.pi / (fine * length) * jnp.arange(-2 * most, 2 * most + 1)[:, None] * pixels
        waves.append(jnp.vstack([jnp.cos(angle), jnp.sin(angle)]))
    means = waves[0] @ _cut(tiling, image, shape, corner, halo) @ waves[1].T / tiling.window.size
    (cc, cs), (sc, ss) = (jnp.hsplit(half, 2) for half in jnp.vsplit(means, 2))
    return (cc - ss).ravel(), (sc + cs).ravel()
