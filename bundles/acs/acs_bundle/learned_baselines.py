"""The learned methods that the paper compares ACS with. Like `AcsNetwork`, each offers `reconstruct(problem)`."""

from collections.abc import Sequence

import torch
from monai.apps.reconstruction.networks.nets.coil_sensitivity_model import CoilSensitivityModel
from monai.apps.reconstruction.networks.nets.complex_unet import ComplexUnet
from monai.apps.reconstruction.networks.nets.varnet import VariationalNetworkModel
from torch import Tensor, nn

from acs_bundle.layers import to_channels, to_complex
from acs_bundle.network import data_consistency
from hybrid_recon.mri import SenseProblem, calibration_region
from hybrid_recon.operators import ifftc


class MoDL(nn.Module):
    """Aggarwal et al. 2019: one residual CNN in turns with conjugate gradients, under one learned weight."""

    def __init__(self, width: int = 48, layers: int = 5, passes: int = 5, cg_iterations: int = 5) -> None:
        super().__init__()
        self.passes, self.cg_iterations = passes, cg_iterations
        hidden = [module for _ in range(layers - 2) for module in (nn.Conv2d(width, width, 3, padding=1), nn.ReLU())]
        head = nn.Conv2d(width, 2, 3, padding=1)
        for parameter in head.parameters():
            nn.init.zeros_(parameter)
        self.cnn = nn.Sequential(nn.Conv2d(2, width, 3, padding=1), nn.ReLU(), *hidden, head)
        self.log_trust = nn.Parameter(torch.tensor(-2.5))

    def forward(self, channels: Tensor) -> Tensor:
        """The artefact in an image, both (batch, 2, row, column)."""
        return 0.1 * self.cnn(2 * channels.contiguous(memory_format=torch.channels_last))

    def reconstruct(self, problem: SenseProblem) -> Tensor:
        """Complex (set, row, column)."""
        problem.require_grid("MoDL")
        trust = self.log_trust.exp()
        x = data_consistency(problem, problem.adjoint_data, trust, self.cg_iterations)
        for _ in range(self.passes):
            x = data_consistency(problem, x - to_complex(self(to_channels(x))), trust, self.cg_iterations)
        return x


class VarNet(nn.Module):
    """Sriram et al. 2020, from MONAI's parts: a U-Net for the coil maps, then cascades in k-space."""

    def __init__(
        self,
        cascades: int = 5,
        features: Sequence[int] = (16, 16, 32, 48, 64, 16),
        map_features: Sequence[int] = (4, 8, 8, 16, 16, 4),
    ) -> None:
        super().__init__()
        refinement, maps = ComplexUnet(features=features), CoilSensitivityModel(features=map_features)
        # Starting from small corrections lets a short run improve on the zero-filled image at once.
        with torch.no_grad():
            for parameter in refinement.unet.get_submodule("final_conv").parameters():
                parameter.mul_(0.01)
        self.model = VariationalNetworkModel(maps, refinement, cascades)

    def reconstruct(self, problem: SenseProblem) -> Tensor:
        """Complex (set, row, column): the completed k-space, combined like that of every other method."""
        problem.require_grid("VarNet")
        measured = torch.view_as_real(problem.kspace)[None]
        mask = problem.mask.expand(problem.kspace.shape[1:])
        maps = self._maps(problem.kspace, mask)
        kspace = measured
        for cascade in self.model.cascades:
            kspace = cascade(kspace, measured, mask[None, None, :, :, None], maps)
        return (problem.maps.conj() * ifftc(torch.view_as_complex(kspace[0].contiguous()))).sum(1)

    def _maps(self, kspace: Tensor, mask: Tensor) -> Tensor:
        """MONAI's own search for the centre takes only line masks with gaps, so its U-Net is called directly."""
        rows, columns = calibration_region(mask.cpu())
        centre = torch.zeros_like(kspace)
        centre[:, rows, columns] = kspace[:, rows, columns]
        blurred = torch.view_as_real(ifftc(centre))
        unet = self.model.get_submodule("coil_sensitivity_model.conv_net")
        # As a correction, so that the maps are usable from the first step.
        maps = blurred + 0.1 * unet(blurred[:, None])[:, 0]
        return (maps * (maps.square().sum((0, 3), keepdim=True) + 1e-12).rsqrt())[None]
