"""Objects of ellipses, whose shadows are known exactly."""

import numpy as np

from scripts.corrections.scans import Rod


def random_object(radius: float, rng: np.random.Generator) -> list[Rod]:
    """A body of value 1, within `radius` of the origin: solid, layered or hollow, round or oval, with inserts."""
    a, b = radius * rng.uniform(0.55, 0.9, 2)
    b = a if rng.random() < 0.25 else b
    x, y = (radius - max(a, b)) * rng.uniform(-0.7, 0.7, 2) * (rng.random() < 0.75)
    parts: list[Rod] = [(x, y, a, b, 1.0)]
    if (kind := rng.random()) < 0.2:
        parts += [(x, y, a * share, b * share, 0.3 * (-1) ** n) for n, share in enumerate((0.8, 0.55, 0.3))]
    elif kind < 0.35:
        parts.append((x, y, 0.5 * a, 0.5 * b, -1.0))
    elif kind < 0.55:
        parts = [(x, y, a, b, 1.8), (x, y, 0.88 * a, 0.88 * b, -0.8)]
    count = int(rng.integers(1, 7))
    for turn in 2 * np.pi * (np.arange(count) / count + rng.random()):
        width, height = min(a, b) * rng.uniform(0.08, 0.17, 2)
        value = rng.choice([-0.6, -0.2, 0.3, 1.0])
        parts.append((x + 0.68 * a * np.cos(turn), y + 0.68 * b * np.sin(turn), width, height, value))
    return parts


def drawn(parts: list[Rod], along: np.ndarray, pixel: float) -> np.ndarray:
    """(y, x) on a square grid whose pixels have those centres, each the mean of nine points."""
    fine = (along[:, None] + pixel * np.array([-1 / 3, 0, 1 / 3])).ravel()
    image = sum(value * (np.hypot((fine - x) / a, (fine[:, None] - y) / b) < 1) for x, y, a, b, value in parts)
    return np.reshape(image, (len(along), 3, len(along), 3)).mean((1, 3))
