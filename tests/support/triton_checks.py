"""Run in a process of its own, since Triton is set to interpret or to compile when it is imported."""

import json
import os
import sys
from dataclasses import replace

import numpy as np
import torch

from hybrid_recon.operators import Fbp, PetProjector, XrayProjector, fbp
from hybrid_recon.operators._placement import CHOICE
from hybrid_recon.operators.xray import walks
from pet_helpers import SMALL_PET
from xray_helpers import SMALL, SMALL_CONE

HELIX = replace(SMALL_CONE, angles_deg=np.arange(30) * 24.0, rows=5).helical(4)
WANDERING = replace(SMALL_CONE, source_scale=np.linspace(0.8, 1.3, len(SMALL_CONE.angles_deg)))


def flat_blocks():
    cylinder = SMALL_PET["span 3, TOF"]
    angle, distance, _, half = cylinder.lines()
    ends = (distance + 1j * np.array([-1, 1])[:, None, None] * half) * np.exp(1j * angle)
    return replace(cylinder, line_ends=ends + np.random.default_rng(0).normal(0, 0.5, (*ends.shape, 2)) @ [1, 1j])


def maps():
    """Each name, function, and shape of its argument. The first of each kind takes a batch."""
    operators = {f"PET, {name}": PetProjector(each) for name, each in (SMALL_PET | {"blocks": flat_blocks()}).items()}
    for name, geometry in (SMALL | {"wandering source": WANDERING}).items():
        operators |= {name: XrayProjector(geometry), f"FBP, {name}": Fbp(replace(geometry, source_z_mm=None))}
    walks._MOST_EXACT_VOXELS = 0
    operators["cone with knots"] = XrayProjector(replace(SMALL_CONE, rows=3, row_mm=0.5))
    assert operators["cone with knots"]._walk.block > 1
    for name, operator in operators.items():
        batch = (2,) * (name in ("cone", "FBP, cone", "PET, span 1"))
        yield name, operator, (*batch, *operator.domain_shape)
        yield f"{name}, adjoint", operator.H, (*batch, *operator.range_shape)
    yield "helical FBP", lambda sinogram: fbp(sinogram, HELIX, "hann"), HELIX.sinogram_shape


def both(work):
    results = []
    for choice in ("triton", "cpu"):
        os.environ[CHOICE] = choice
        results.append(work())
    return results


def gap(there, here):
    return float((there.cpu() - here.cpu()).norm() / here.norm())


def kernels(device="cpu"):
    found = {}
    for name, function, shape in maps():
        x = torch.rand(shape, generator=torch.Generator().manual_seed(0)).to(device)
        found[name] = gap(*both(lambda: function(x)))  # noqa: B023
    return found


def bundles(device="cpu"):
    from hybrid_recon import reconstruct
    from small_scans import emission, sinogram

    found = {}
    for name, scan, options in (("pd_unet", sinogram("fan", 16, 1, 6), {}), ("hyper_dpr", emission(12, 2, 6), {})):
        there, here = both(lambda: reconstruct(scan, name, device=device, **options))  # noqa: B023
        found[name] = gap(there.image, here.image), there.diagnostics["ran_on"]
    return found


def binaries():
    """The bytes of each kernel's binary, as it would be launched, for two generations of GPU."""
    import triton
    from triton.backends.compiler import GPUTarget
    from triton.compiler import ASTSource
    from triton.runtime.jit import mangle_type

    from hybrid_recon.operators import _placement
    from hybrid_recon.operators.gpu import helix, rays, voxels

    launches = {}

    def launch(kernel, grid, *arguments, **constants):
        types = dict(zip(kernel.arg_names, map(mangle_type, arguments), strict=False))
        switches = (value > 1 if name == "BLOCK" else value is True for name, value in constants.items())
        launches.setdefault((kernel.__name__, *switches), (kernel, types, constants))

    helix.launch = rays.launch = voxels.launch = launch
    _placement._require_triton, os.environ[CHOICE] = lambda device: None, "triton"
    for _, function, shape in maps():
        function(torch.zeros(shape))
    found = {}
    for kernel, types, constants in launches.values():
        source = ASTSource(kernel, types | dict.fromkeys(constants, "constexpr"), constants)
        for generation in (80, 90):
            compiled = triton.compile(source, GPUTarget("cuda", generation, 32), {"num_warps": 1})
            found.setdefault(f"{kernel.__name__}, sm_{generation}", []).append(len(compiled.asm["cubin"]))
    return found


if __name__ == "__main__":
    print(json.dumps(globals()[sys.argv[1]](*sys.argv[2:])))
