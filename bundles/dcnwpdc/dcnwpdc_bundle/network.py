"""The cascade of Li et al. 2021, Equations 2 to 6. Images are complex (1, row, column)."""

import math

import torch
from torch import Tensor, nn

from dcnwpdc_bundle.layers import to_channels, to_complex
from dcnwpdc_bundle.refiner import Refiner
from dcnwpdc_bundle.subnets import ImageCnn, KspaceCnn
from hybrid_recon.bundle import as_count, as_flag, complete_state
from hybrid_recon.mri import SenseProblem
from hybrid_recon.operators import fftc, ifftc


def data_consistency(problem: SenseProblem, x: Tensor, weight: Tensor | float = 1.0, iterations: int = 3) -> Tensor:
    """DC: argmin ‖Ez − y‖² + λ‖z − x‖², where λ grows with the noise. One coil needs no iterations."""
    gram, lam = problem.operator.gram, weight * (0.004 + (problem.noise.deviation / 0.04) ** 2)
    if len(problem.kspace) == 1:
        return x + (problem.adjoint_data - gram(x)) * (1 / (1 + lam))
    return problem.least_squares(x, lam, iterations)


class Guidance:
    """What each CNN is told beside its estimate: the guide x′, its part that the mask skips, and the noise."""

    def __init__(self, problem: SenseProblem) -> None:
        assert problem.guide is not None
        guide = problem.guide[None]
        self.kspace = fftc(guide)
        self.skipped = ifftc(self.kspace * ~problem.mask).real
        level, coils = math.log10(max(problem.noise.deviation, 1e-3)) + 2, float(len(problem.kspace) > 1)
        self._fixed = torch.stack(
            [2 * guide - 1, 6 * self.skipped, torch.full_like(guide, level), torch.full_like(guide, coils)], 1
        )

    def features(self, x: Tensor, correction: Tensor) -> Tensor:
        """(1, 8, row, column). `correction` is what the data last changed in the estimate."""
        return torch.cat([2 * to_channels(x - 0.5), 15 * to_channels(correction), self._fixed], 1)

    def change(self, output: Tensor) -> Tensor:
        """The residual that a CNN's three channels stand for: a free part, and a share of the guide's detail."""
        return 0.1 * to_complex(output) + 0.5 * output[:, 2] * self.skipped


class Dcn(nn.Module):
    """`forward` is the first subnet's image CNN; `reconstruct` is the whole. The options give the paper's Table 1.

    Args:
        subnets, depth: T and D.
        memory, connection: of iPDC; see `ImageCnn`. A memory of 1 turns it off.
        weighted_sum, kspace_cnn: ePDC, WS(X); and kCNN. With `auto`, each runs only in weights that were trained with
            it, so new training leaves it off.
        kspace_guide: whether kCNN sees y′.
        refinements: the passes of the `Refiner`, which the paper lacks. Weights without one give the cascade's image.
    """

    has_idle_weights = True

    def __init__(
        self,
        width: int = 64,
        subnets: int = 5,
        depth: int = 5,
        memory: int = 3,
        connection: str = "conv_cat",
        weighted_sum: bool | str = "auto",
        kspace_cnn: bool | str = "auto",
        kspace_guide: bool | str = True,
        refinements: int = 4,
    ) -> None:
        super().__init__()
        width, depth, memory = as_count("width", width, 4), as_count("depth", depth, 3), as_count("memory", memory)
        numbers = range(as_count("subnets", subnets))
        self.kspace_guide = as_flag("kspace_guide", kspace_guide)
        self.image_cnns = nn.ModuleList(ImageCnn(width, depth, t, memory, connection) for t in numbers)
        self.always_sums = weighted_sum != "auto" and as_flag("weighted_sum", weighted_sum)
        self.always_in_kspace = kspace_cnn != "auto" and as_flag("kspace_cnn", kspace_cnn)
        in_kspace = self.always_in_kspace or kspace_cnn == "auto"
        self.kspace_cnns = nn.ModuleList(KspaceCnn(2 + 2 * self.kspace_guide) for _ in numbers if in_kspace)
        self.shares = nn.Parameter(torch.zeros(subnets**2)) if self.always_sums or weighted_sum == "auto" else None
        self.log_lambdas = nn.Parameter(torch.zeros(2 * subnets))
        self.refiner = Refiner(passes) if (passes := as_count("refinements", refinements, 0)) else None
        self.trains_cascade = True
        self.register_load_state_dict_pre_hook(complete_state)
        self.to(memory_format=torch.channels_last)  # type: ignore[call-overload]

    def forward(self, features: Tensor) -> Tensor:
        """(batch, 8, row, column) -> (batch, 3, row, column); see `Guidance`."""
        return self.image_cnns[0](features, torch.jit.annotate(list[list[Tensor]], []))[0]

    @torch.jit.unused
    def added_weights(self) -> list[str]:
        return [name for name in self.state_dict() if name.startswith("refiner.")]

    @torch.jit.unused
    def reconstruct(self, problem: SenseProblem) -> Tensor:
        with torch.set_grad_enabled(torch.is_grad_enabled() and self.trains_cascade):
            x = self._cascade(problem)
        return x if self.refiner is None or self.refiner.is_blank() else self.refiner.refine(problem, x)

    @torch.jit.unused
    def _cascade(self, problem: SenseProblem) -> Tensor:
        guidance, lambdas = Guidance(problem), self.log_lambdas.exp().view(-1, 2)
        x = x_cnn = data_consistency(problem, problem.adjoint_data, iterations=6)
        history: list[list[Tensor]] = []
        estimates: list[Tensor] = []
        sums = self.always_sums or (self.shares is not None and bool(self.shares.any()))
        in_kspace = self.always_in_kspace or any(each.is_trained() for each in self.kspace_cnns)  # type: ignore[operator]
        for t, image_cnn in enumerate(self.image_cnns):
            output, maps = image_cnn(guidance.features(x, x - x_cnn), history)
            history.insert(0, maps)
            x_cnn = x + guidance.change(output)  # Equation 2
            x = data_consistency(problem, x_cnn, lambdas[t, 0])  # Equation 3
            if sums or in_kspace:  # Equations 4 and 6
                ensemble = self._weighted_sum(estimates, x) if sums else x
                ensemble = self._in_kspace(t, ensemble, guidance) if in_kspace else ensemble
                x = data_consistency(problem, ensemble, lambdas[t, 1], iterations=2)
            estimates.append(x)
        return x

    @torch.jit.unused
    def _weighted_sum(self, earlier: list[Tensor], x: Tensor) -> Tensor:
        """WS(X), with weights that sum to 1."""
        assert self.shares is not None
        shares = self.shares.view(len(self.image_cnns), -1)[len(earlier)]
        return sum((share * (estimate - x) for share, estimate in zip(shares, earlier, strict=False)), x)

    @torch.jit.unused
    def _in_kspace(self, t: int, x: Tensor, guidance: Guidance) -> Tensor:
        ky, kx = (torch.fft.fftshift(torch.fft.fftfreq(size, device=x.device)) for size in x.shape[1:])
        # K-space falls by orders of magnitude from its centre, and one set of filters must serve all of it.
        ramp = 40 * torch.hypot(ky[:, None], kx) + 0.05
        spectra = torch.cat([fftc(x), guidance.kspace][: 1 + self.kspace_guide]) * ramp
        change = to_complex(self.kspace_cnns[t](to_channels(spectra).flatten(0, 1)[None]))
        return x + ifftc(change * (0.1 / (ramp + 2)))
