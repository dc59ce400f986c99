"""MONAI's transforms, on a finished image."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from monai.data import MetaTensor
from monai.transforms import Compose, MapTransform

from hybrid_recon.core.scan import Reconstruction
from hybrid_recon.errors import SettingError, root_cause
from hybrid_recon.formats.images import LPS_TO_RAS
from hybrid_recon.settings import as_list


class Postprocessing:
    """Transforms of arrays get the image. Those of dictionaries find it as `pred`, and the direct one as `image`.

    Both are as `LoadImage` would read them: (channel, x, y, z) in RAS, with any frames or energies as the channels.
    """

    def __init__(self, transforms: Callable[..., Any] | Sequence[Callable[..., Any]]) -> None:
        if not all(map(callable, transforms := as_list(transforms))):
            raise SettingError("postprocessing must be a MONAI transform, or a list of them, each with a `_target_`")
        self._steps = Compose(transforms).flatten()

    def __call__(self, result: Reconstruction, name: str) -> MetaTensor:
        """`name` is the scan's, after which `SaveImage` names its file."""

        def loaded(image: torch.Tensor) -> MetaTensor:
            values = image.reshape(-1, *result.grid.shape[::-1]).permute(0, 3, 2, 1).clone()
            return MetaTensor(values, torch.from_numpy(LPS_TO_RAS @ result.grid.affine), {"filename_or_obj": name})

        data: Any = loaded(result.image)
        keyed = any(isinstance(step, MapTransform) for step in self._steps.transforms)
        try:
            done = self._steps({"pred": data, "image": loaded(result.plain)})["pred"] if keyed else self._steps(data)
        except RuntimeError as error:
            raise SettingError(f"postprocessing failed: {' '.join(str(root_cause(error)).split())}") from error
        if not isinstance(done, MetaTensor) or done.ndim != 4:
            raise SettingError("postprocessing must give a MetaTensor (channel, x, y, z)")
        return done
