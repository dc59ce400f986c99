"""ASTRA's and RTK's CPU projectors, set up from our geometry, for tests and benchmarks."""

from typing import Any

import numpy as np

from hybrid_recon.operators import XrayGeometry


class Astra:
    """A parallel or flat fan beam, slice by slice. ASTRA's first image row is the largest y."""

    def __init__(self, geometry: XrayGeometry) -> None:
        import astra

        (nx, ny, _), (dx, dy, _) = geometry.image_shape, geometry.voxel_mm
        image = astra.create_vol_geom(ny, nx, -nx * dx / 2, nx * dx / 2, -ny * dy / 2, ny * dy / 2)
        detector = geometry.column_mm, geometry.columns, np.radians(geometry.angles_deg)
        if geometry.beam == "parallel":
            kind, rays = "linear", astra.create_proj_geom("parallel", *detector)
        else:
            behind = geometry.source_to_detector_mm - geometry.source_to_center_mm
            kind, rays = (
                "line_fanflat",
                astra.create_proj_geom("fanflat", *detector, geometry.source_to_center_mm, behind),
            )
        if geometry.column_offset_mm:
            rays = astra.geom_postalignment(rays, geometry.column_offset_mm / geometry.column_mm)
        self._operator = astra.OpTomo(astra.create_projector(kind, rays, image))

    def forward(self, image: np.ndarray) -> np.ndarray:
        return np.stack([self._operator.FP(np.ascontiguousarray(plane[::-1])) for plane in image], axis=1)

    def adjoint(self, sinogram: np.ndarray) -> np.ndarray:
        return np.stack([self._operator.BP(np.ascontiguousarray(rows))[::-1] for rows in sinogram.swapaxes(0, 1)])


class Rtk:
    """A flat cone beam, by RTK's Joseph projectors and its FDK. RTK's (x, y, z) is our (x, z, −y)."""

    def __init__(self, geometry: XrayGeometry) -> None:
        import itk

        self._itk, self._geometry, self._type = itk, geometry, itk.Image[itk.F, 3]
        self.orbit = itk.RTK.ThreeDCircularProjectionGeometry.New()
        distances = geometry.source_to_center_mm, geometry.source_to_detector_mm
        for angle, height in zip(geometry.angles_deg, geometry.heights, strict=True):
            offsets = geometry.column_offset_mm, geometry.row_offset_mm + height
            self.orbit.AddProjection(*distances, angle, *offsets, 0, 0, 0, height)

    def forward(self, image: np.ndarray) -> np.ndarray:
        projector = self._itk.RTK.JosephForwardProjectionImageFilter[self._type, self._type]
        return self._run(projector, self.views(np.zeros(self._geometry.sinogram_shape)), self._volume(image))

    def adjoint(self, sinogram: np.ndarray) -> np.ndarray:
        return self._to_image(self._itk.RTK.JosephBackProjectionImageFilter[self._type, self._type], sinogram)

    def fdk(self, sinogram: np.ndarray) -> np.ndarray:
        return self._to_image(self._itk.RTK.FDKConeBeamReconstructionFilter[self._type], sinogram)

    def _to_image(self, method: Any, sinogram: np.ndarray) -> np.ndarray:
        empty = self._volume(np.zeros(self._geometry.image_shape[::-1]))
        return self._run(method, empty, self.views(sinogram))[::-1].swapaxes(0, 1)

    def _run(self, method: Any, target: Any, source: Any) -> np.ndarray:
        step = method.New()
        step.SetInput(0, target)
        step.SetInput(1, source)
        step.SetGeometry(self.orbit)
        step.Update()
        return self._itk.array_from_image(step.GetOutput())

    def _volume(self, image: np.ndarray) -> Any:
        dx, dy, dz = self._geometry.voxel_mm
        return self._centred(image.swapaxes(0, 1)[::-1], (dx, dz, dy))

    def views(self, sinogram: np.ndarray) -> Any:
        return self._centred(sinogram, (self._geometry.column_mm, self._geometry.row_mm, 1))

    def _centred(self, array: np.ndarray, spacing: tuple[float, ...]) -> Any:
        image = self._itk.image_from_array(np.ascontiguousarray(array, np.float32))
        image.SetSpacing([float(size) for size in spacing])
        image.SetOrigin([(1 - count) / 2 * size for count, size in zip(array.shape[::-1], spacing, strict=True)])
        return image
