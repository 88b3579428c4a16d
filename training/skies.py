"""Skies of many kinds, periodic, on a grid twice as fine as the network's.

The ranges are meant to be wider than nature's, and none was fitted to an image. Lengths are in
pixels of this grid, where a beam is about `BEAM` wide.
"""

from collections.abc import Sequence

import numpy as np
from scipy import fft, ndimage, special

BEAM = 12.0
_ZOOM = (0.55, 1.25)  # pixels per pixel of a real image, whose beam is then a third of ours
_FADE = 24  # pixels over which a real image's edges are joined


class Skies:
    """Each method draws one (size, size) component, positive unless it says otherwise."""

    def __init__(self, random: np.random.Generator, size: int) -> None:
        self.random, self.size = random, size
        self.fy, self.fx = np.fft.fftfreq(size)[:, None], np.fft.rfftfreq(size)
        self.f = np.hypot(self.fy, self.fx)
        self.pixels = np.indices((size, size)).astype(float)

    def sky(self) -> np.ndarray:
        """A few components of unlike brightness."""
        kinds = {
            self.gaussian: 0.7,
            self.cloud: 3.0,
            self.filaments: 1.5,
            self.threads: 1.5,
            self.planes: 0.8,
            self.fronts: 1.2,
            self.shells: 0.7,
            self.galaxies: 0.8,
            self.sources: 1.8,
        }
        odds = np.array(list(kinds.values()))
        chosen = self.random.choice(len(odds), self.random.integers(1, 4), p=odds / odds.sum())
        sky = sum(self._unit(list(kinds)[i]()) * self._log(0.1, 1) for i in chosen)
        if self._chance(0.25):  # an object on an empty background
            sky = sky * special.expit(
                (self.field(-5) - self.random.uniform(-1, 1)) * self._log(2, 8)
            )
        if self._chance(0.35):
            sky = self._unit(sky) + self._log(0.03, 1.5) * self._unit(self.sources(sky, most=500))
        if self._chance(0.2):  # a background of faint galaxies
            sky = self._unit(sky) + self._log(0.03, 0.7) * self._unit(self.sources(fewest=500))
        if self._chance(0.12):  # absorption
            depth = self.filaments() if self._chance(0.5) else self.cloud()
            sky = (sky + self._log(0.3, 5) * sky.std()) * np.exp(
                -self._log(0.3, 3) * depth / depth.max()
            )
        if self._chance(0.12):  # decrements
            dark = self.galaxies() if self._chance(0.6) else self.sources(most=30)
            sky = self._unit(sky) - self._log(0.2, 30) * self._unit(dark)
        return self._unit(sky - sky.mean())

    def dust(self, images: Sequence[np.ndarray]) -> np.ndarray:
        """Pieces of real, positive images, at any angle and at other scales and contrasts."""
        sky = self._piece(images[self.random.integers(len(images))])
        if self._chance(0.35):
            other = self._piece(images[self.random.integers(len(images))])
            sky = sky / np.median(sky) + self._log(0.2, 1) * other / np.median(other)
        if self._chance(0.5):
            sky = self._advected(sky, self._log(1, 6))
        if self._chance(0.5):  # as the temperature varies
            sky = sky * np.exp(self._log(0.1, 0.5) * self.field(self.random.uniform(-4.5, -3)))
        if self._chance(0.3):
            sky = self._unit(sky) + self._log(0.003, 0.1) * self._unit(self.sources(sky, 100))
        return self._unit(sky - sky.mean())

    def crowd(self) -> np.ndarray:
        """Distant galaxies, blended by the beam, perhaps behind a faint cloud."""
        sky = self._unit(self.sources(fewest=60))
        if self._chance(0.4):
            sky += self._log(0.01, 0.3) * self._unit(self.cloud())
        return self._unit(sky - sky.mean())

    def field(self, slope: float, smallest: float = 0.0) -> np.ndarray:
        """A Gaussian field of zero mean and unit variance, at times with a grain."""
        fy, fx, angle = self.fy, self.fx, self.random.uniform(0, np.pi)
        stretch = self._log(1, 2.5) if self._chance(0.3) else 1.0
        along, across = (fy * np.cos(a) + fx * np.sin(a) for a in (angle, angle + np.pi / 2))
        f = np.hypot(
            np.hypot(along * stretch**0.5, across / stretch**0.5), self._log(0.5, 3) / self.size
        )
        amplitude = f ** (slope / 2) * np.exp(-((f * smallest) ** 2)) * (self.f > 0)
        return self._unit(self._filtered(self.random.standard_normal((self.size,) * 2), amplitude))

    def gaussian(self) -> np.ndarray:
        """Of either sign."""
        return self.field(self.random.uniform(-4.2, -1.3))

    def cloud(self) -> np.ndarray:
        """Log-normal or cut off at a threshold, and often sheared as by turbulence."""
        field = self.field(self.random.uniform(-4.0, -1.9))
        if self._chance(0.4):  # rougher in some places than in others
            field = self._unit(
                field + self.field(-2.3) * np.exp(self.field(-3.5)) * self._log(0.1, 0.5)
            )
        if self._chance(0.6):
            field = self._advected(field, self._log(2, 10))
        if self._chance(0.25):
            return np.maximum(field - self.random.uniform(-1.5, 1), 0) ** self.random.uniform(
                1, 2.5
            )
        return np.exp(np.minimum(field, 5) * self._log(0.3, 1.8))

    def filaments(self) -> np.ndarray:
        """Ridges along the contours of smooth fields, broken and beaded."""
        total = np.zeros((self.size,) * 2)
        for _ in range(self.random.integers(1, 4)):
            distance = self._distance_to_contour()
            width = self._log(1, 8) * np.exp(0.3 * self.field(-4))
            profile = (1 + (distance / width) ** 2) ** -self._log(0.5, 4)
            total += profile * self._patchy() * self._log(0.2, 1)
        return total

    def threads(self) -> np.ndarray:
        """Curves with two ends, as the paths of walkers that slowly turn."""
        total = np.zeros((self.size,) * 2)
        for _ in range(self.random.integers(1, 4)):
            count, steps = int(self._log(1, 20)), int(self._log(30, 300))
            turns = self.random.normal(0, self._log(0.01, 0.15), (count, steps)).cumsum(axis=1)
            heading = turns + self.random.uniform(0, self._log(0.5, 20), (count, 1))
            start = self.random.uniform(0, self.size, (2, count, 1))
            path = start + 0.7 * np.stack([np.sin(heading), np.cos(heading)]).cumsum(axis=2)
            fading = np.sin(np.linspace(0, np.pi, steps)) ** self._log(0.2, 2)
            flux = self.random.lognormal(0, 0.7, (count, 1)) * np.nan_to_num(fading)
            total += self._unit(self._spread(self._points(path, flux), self._log(1.5, 12)))
        return total * self._patchy()

    def planes(self) -> np.ndarray:
        """Long, bright ridges on a dark sky, like a galaxy's plane: smooth, or with clumps."""
        y, x = self.pixels / self.size
        down, across = [(1, 0), (1, 1), (1, 2)][self.random.integers(3)]
        phase = down * y + across * x + self._log(0.003, 0.08) * self.field(-5, smallest=30)
        distance = np.sin(np.pi * phase) * self.size / np.pi / np.hypot(down, across)
        width = self._log(2, 14) * np.exp(self._log(0.03, 0.4) * self.field(-4.5))
        profile = (1 + (distance / width) ** 2) ** -self._log(0.6, 5)
        return profile * np.exp(self._log(0.05, 0.9) * self.field(self.random.uniform(-4.5, -2.2)))

    def fronts(self) -> np.ndarray:
        """Bright rims, sharp on one side and fading on the other."""
        distance = self._distance_to_contour()
        rim = special.expit(distance / self._log(0.4, 3))
        return rim * (1 + np.maximum(distance, 0) / self._log(3, 50)) ** -2 * self._patchy()

    def shells(self) -> np.ndarray:
        """Hollow spheres in projection, wrinkled."""
        total = np.zeros((self.size,) * 2)
        for _ in range(self.random.integers(1, 6)):
            r = np.hypot(*self._offsets(self._log(1, 1.5))) / self._log(8, 0.45 * self.size)
            inner = 1 - self._log(0.03, 0.5)
            total += np.maximum(1 - r**2, 0) ** 0.5 - np.maximum(inner**2 - r**2, 0) ** 0.5
        return self._advected(self._blurred(total, 2), self._log(0.5, 5)) * self._patchy()

    def galaxies(self) -> np.ndarray:
        """Sersic profiles, some with arms and clumps."""
        total = np.zeros((self.size,) * 2)
        for _ in range(int(self._log(1, 8))):
            y, x = self._offsets(self._log(1, 4))
            r, radius = np.hypot(np.hypot(y, x), 0.7), self._log(2, 35)
            light = np.exp(
                -((r / radius) ** (1 / self._log(0.5, 2.5))) - (2.5 * r / self.size) ** 4
            )
            if radius > BEAM and self._chance(0.7):
                phase = self.random.integers(2, 5) * np.arctan2(y, x) + self._log(3, 9) * np.log(r)
                light *= np.exp(self._log(0.3, 1.5) * np.cos(phase) * r / (r + radius / 2))
                light *= np.exp(self._log(0.2, 1.2) * self.field(self.random.uniform(-2.8, -1.8)))
            total += light / light.max() * self._log(0.05, 1)
        return total

    def sources(
        self, near: np.ndarray | None = None, fewest: int = 1, most: int = 5000
    ) -> np.ndarray:
        """From one to a crowd, points or cores, perhaps gathered where `near` is bright."""
        count = int(self._log(fewest, most))
        odds = np.ones(self.size**2)
        if near is not None and self._chance(0.6):
            odds = (near - near.min()).ravel() ** self._log(1, 3) + 1e-12
        cells = self.random.choice(odds.size, count, p=odds / odds.sum())
        where = np.array(np.divmod(cells, self.size)) + self.random.random((2, count))
        flux = self.random.random(count) ** (-1 / self.random.uniform(0.7, 2.2))
        if self._chance(0.5):
            return self._points(where, flux)
        parts = [self._points(where[:, i::3], flux[i::3]) for i in range(3)]
        return np.sum([self._spread(part, self._log(1, 14)) for part in parts], axis=0)

    def _piece(self, image: np.ndarray) -> np.ndarray:
        """Made periodic by fading each edge into what lies beyond the other."""
        side, angle = self.size + _FADE, self.random.uniform(0, 2 * np.pi)
        turn = np.array([[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]])
        turn /= self._log(*_ZOOM)
        centre = self.random.uniform(0.2, 0.8, 2) * image.shape
        piece = ndimage.affine_transform(
            np.log(image), turn, centre - turn.sum(1) * side / 2, (side, side), mode="mirror"
        )
        rise = np.sin(np.linspace(0, np.pi / 2, _FADE))[:, None] ** 2
        for _ in range(2):
            faded = rise * piece[:_FADE] + (1 - rise) * piece[self.size :]
            piece = np.vstack([faded, piece[_FADE : self.size]]).T
        # Longer waves than these images' show the same dust with less contrast.
        return np.exp(self.random.uniform(0.55, 1.05) * piece)

    def _points(self, where: np.ndarray, flux: np.ndarray) -> np.ndarray:
        """Each shared between its four nearest pixels."""
        where, image = where.reshape(2, -1), np.zeros((self.size,) * 2)
        for corner in np.ndindex(2, 2):
            cell = np.floor(where) + np.array(corner)[:, None]
            share = np.prod(1 - abs(where - cell), axis=0)
            np.add.at(image, tuple(cell.astype(int) % self.size), share * flux.ravel())
        return image

    def _spread(self, image: np.ndarray, fwhm: float) -> np.ndarray:
        """By a Gaussian, or by a profile with wings."""
        if self._chance(0.5):
            return self._blurred(image, fwhm)
        return self._filtered(image, np.exp(-3 * fwhm * self.f))

    def _distance_to_contour(self) -> np.ndarray:
        """Signed, and true only near the contour."""
        field = self.field(self.random.uniform(-5, -3.2), smallest=self._log(4, 40))
        field = field - self.random.uniform(-1, 1)
        squares = sum((np.roll(field, 1, a) - np.roll(field, -1, a)) ** 2 / 4 for a in (0, 1))
        return field / np.sqrt(self._blurred(squares, BEAM) + 0.1 * np.mean(squares))

    def _patchy(self) -> np.ndarray:
        return np.exp(self._log(0.2, 1.5) * self.field(self.random.uniform(-4.5, -2.4)))

    def _advected(self, image: np.ndarray, distance: float) -> np.ndarray:
        slope, where = self.random.uniform(-5, -3.4), self.pixels
        flow = [distance / 2 * self.field(slope) for _ in range(2)]
        for _ in range(2):
            where = where + [
                ndimage.map_coordinates(v, where, order=1, mode="grid-wrap") for v in flow
            ]
        return ndimage.map_coordinates(image, where, order=1, mode="grid-wrap")

    def _offsets(self, axis_ratio: float) -> tuple[np.ndarray, np.ndarray]:
        """From a random centre, along the axes of a random ellipse."""
        centre, angle = self.random.uniform(0, self.size, (2, 1, 1)), self.random.uniform(0, np.pi)
        y, x = (self.pixels - centre + self.size / 2) % self.size - self.size / 2
        cos, sin = np.cos(angle), np.sin(angle)
        return y * cos + x * sin, (x * cos - y * sin) * axis_ratio

    def _blurred(self, image: np.ndarray, fwhm: float) -> np.ndarray:
        return ndimage.gaussian_filter(image, fwhm / 2.355, mode="wrap", truncate=5)

    def _filtered(self, image: np.ndarray, transfer: np.ndarray) -> np.ndarray:
        return fft.irfft2(fft.rfft2(image) * transfer, image.shape)

    def _unit(self, image: np.ndarray) -> np.ndarray:
        return image / (image.std() + 1e-30)

    def _log(self, low: float, high: float) -> float:
        """Uniform in the logarithm."""
        return float(low * (high / low) ** self.random.random())

    def _chance(self, probability: float) -> bool:
        return bool(self.random.random() < probability)
