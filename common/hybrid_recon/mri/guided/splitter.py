"""A Cartesian MRI scan whose planes each get their part of a guide."""

from pathlib import Path
from typing import Any

from hybrid_recon.core.method import note
from hybrid_recon.errors import InputError
from hybrid_recon.formats.arrays import locate
from hybrid_recon.mri.cartesian.scan import CartesianScan
from hybrid_recon.mri.cartesian.splitter import Planes
from hybrid_recon.mri.guided.alignment import align_guide
from hybrid_recon.mri.io.guides import read_guide
from hybrid_recon.settings import as_flag


class GuidedPlanes(Planes):
    """Each problem has a `guide`. The other arguments are those of `Planes`.

    Args:
        guide: in place of the one that a scan's description names.
        register: whether to correct the guide's header for a rigid motion.
        guided: whether the method needs a guide.
    """

    def __init__(
        self, guide: Path | None = None, register: bool | str = True, guided: bool = True, **options: Any
    ) -> None:
        super().__init__(**options)
        self._guide = None if guide is None else locate(str(guide), Path())
        self._register, self._guided = as_flag("register", register), guided

    def settings(self) -> dict[str, Any]:
        guide = "the scan's own" if self._guide is None else ":".join(map(str, filter(None, self._guide)))
        return super().settings() | ({"guide": guide, "register": self._register} if self._guided else {})

    def other_inputs(self) -> list[Path]:
        return [] if self._guide is None else [self._guide[0]]

    def prepare(self, scan: CartesianScan) -> CartesianScan:
        scan = super().prepare(scan)
        if not self._guided:
            return scan
        if (source := self._guide or scan.guide_file) is None:
            raise InputError(
                "has no guide. Name an image of another contrast with --guide, or as `guide` in the scan description. "
                "Without one, use the bundle acs"
            )
        volume, affine = read_guide(*source, scan.grid)
        try:
            guide = align_guide(volume, affine, scan.first_plain_image().numpy(), scan.grid, self._register)
        except InputError as error:
            raise InputError(error.cause, source[0]) from error
        note(*guide.warnings, **guide.diagnostics)
        return scan.with_guide(guide.volume)
