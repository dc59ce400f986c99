"""Arrays as pictures that a page holds within itself."""

import base64
import io
import math
from typing import Any

import numpy as np
from matplotlib import colormaps
from PIL import Image

_LONGEST_SIDE = 512  # of a still picture, which a page shows no larger


def shrunk(image: np.ndarray, longest_side: int) -> tuple[np.ndarray, int]:
    """(row, column) as the means of square blocks, and how many pixels a block has a side."""
    step = math.ceil(max(image.shape) / longest_side)
    if step > 1:
        image = np.asarray(Image.fromarray(image.astype(np.float32)).reduce(step))
    return image, step


def png(image: np.ndarray, colours: str, low: float, high: float, longest_side: int = _LONGEST_SIDE) -> str:
    """With a palette, which is a quarter of the bytes to compress."""
    image, _ = shrunk(image, longest_side)
    picture = Image.fromarray((256 * (image - low) / (high - low)).clip(0, 255).astype(np.uint8))
    picture.putpalette(colormaps[colours](np.arange(256), bytes=True)[:, :3].tobytes())
    return encoded(picture, "png")


def encoded(picture: Image.Image, kind: str, **options: Any) -> str:
    picture.save(buffer := io.BytesIO(), kind, **options)
    return address(buffer.getvalue(), kind)


def address(content: bytes, kind: str = "png") -> str:
    return f"data:image/{kind};base64," + base64.b64encode(content).decode("ascii")
