"""One `Problem` and one signature in every bundle, the noise models, and a kind of scan that the library lacks."""

import pickle
import re
from dataclasses import FrozenInstanceError

import numpy as np
import pytest
import torch

from helpers import ROOT, error
from hybrid_recon import (
    ImageGrid,
    InputError,
    PoissonNoise,
    Problem,
    Scan,
    SettingError,
    UnevenNoise,
    WhiteNoise,
    load_scan,
    reconstruct,
)
from hybrid_recon.bundle import head_phantom, note, without_weights
from hybrid_recon.engine.bundles import bundle_root
from hybrid_recon.engine.config import build
from hybrid_recon.mri import CoilNoise
from hybrid_recon.operators import Nufft
from subjects import SUBJECTS, for_each

exec(re.search(r'(?s)methods.py"\n(.*?)```', (ROOT / "docs/tutorials/method.md").read_text("utf-8"))[1], TUTORIAL := {})
CLASSICAL = {"acs": "grappa", "dip_multitasking": "admm_tv", "deep_ir": "fbp", "dir_pcct": "fdk", "hyper_dpr": "osem"}


@for_each()
@pytest.mark.slow
def test_a_function_that_knows_no_modality_runs_in_every_bundle(tmp_path, subject):
    path, truth = subject.write(tmp_path)
    seen = []

    @without_weights
    def mine(problem, network):
        seen.append((problem, network))
        note("Mine ran.", steps=3)
        return TUTORIAL["plug_and_play"](problem, network, iterations=3)

    result = subject.run(path, method=mine)
    assert subject.error(result.image, truth) < 2 * subject.tolerance
    assert (result.warnings[-1], result.diagnostics["steps"]) == ("Mine ran.", 3)

    problem, network = seen[0]
    assert (isinstance(problem, Problem), network) == (True, None)
    assert problem.operator(problem.start).shape == problem.data.shape == problem.noise.draw(problem.data).shape
    assert problem.to("cpu").data.equal(problem.data)
    with pytest.raises(FrozenInstanceError):
        problem.data = None
    rest, withheld = problem.withhold(0.2)
    assert rest.start.shape == withheld.operator.domain_shape == problem.start.shape
    assert not rest.start.equal(problem.start)
    # What the rest predicts of the withheld data is near it, and is no copy of it.
    assert 1e-4 < withheld.misfit(mine(rest, None)).norm() / withheld.data.norm() < 1.1


@for_each()
@pytest.mark.slow
def test_a_classical_method_loads_no_weights_and_its_outcomes_can_travel(tmp_path, subject):
    (broken := tmp_path / "broken.pt").write_text("not weights")
    options = {"method": CLASSICAL.get(subject.bundle, "tv"), "weights": broken, **subject.options}
    scan = load_scan(subject.write(tmp_path)[0])
    reconstructor = build(bundle_root(subject.bundle), "reconstructor", options).for_kind(scan.kind)
    splitter = reconstructor.inferer.splitters[scan.kind]
    assess, expected = splitter.assess, reconstructor(scan).image
    splitter.assess = lambda *arguments: pickle.loads(pickle.dumps(assess(*arguments)))
    assert reconstructor(scan).image.equal(expected)
    assert reconstructor.settings()["weights_sha256"] is None
    with pytest.raises(InputError, match=r"broken\.pt"):
        subject.run(scan, weights=broken, **({"method": "supervised"} if scan.kind == "mri_dynamic" else {}))


def test_a_method_that_returns_the_wrong_shape_is_told(tmp_path):
    with pytest.raises(SettingError, match=r"must return a tensor of shape \(1, 40, 48\), not"):
        reconstruct(SUBJECTS["acs"].write(tmp_path)[0], method=lambda problem, _: problem.data)


_VARIANCE = torch.tensor([0.5, 4.0, 30.0])[:, None]
_MIXING = torch.tensor([[1, 0, 0], [0.9j, 0.5, 0], [0.2, -1, 3]])
_SAMPLES = _MIXING @ torch.randn(3, 10**5, dtype=torch.complex64, generator=torch.Generator().manual_seed(1))


@pytest.mark.parametrize(
    ("noise", "covariance"),
    [
        (WhiteNoise(3.0), 9 * torch.eye(3)),
        (UnevenNoise(_VARIANCE, 1 / _VARIANCE), _VARIANCE * torch.eye(3)),
        (PoissonNoise(_VARIANCE.expand(3, 20_000), 1 / _VARIANCE), _VARIANCE * torch.eye(3)),
        (CoilNoise(_SAMPLES, axis=0), _MIXING @ _MIXING.mH),
    ],
    ids=lambda each: type(each).__name__,
)
def test_a_noise_model_draws_its_covariance_and_weighs_by_the_inverse(noise, covariance):
    draw = noise.draw(torch.zeros(3, 20_000, dtype=covariance.dtype))
    assert error(draw @ draw.mH / 20_000, covariance) < 0.03
    assert error(noise.weigh(draw) @ draw.mH / 20_000, torch.eye(3)) < 0.1


class Spiral(Scan):
    kind = "spiral"

    def __init__(self, astray=0):
        self.grid, self.warnings = ImageGrid.centred((32, 32, 1)), []
        self.truth = head_phantom((32, 32), np.random.default_rng(0))[None]
        radius = np.linspace(0, 1, 2500) ** 0.6
        points = 16 * radius * np.exp(2j * np.pi * 20 * radius)
        true, self._stated = (
            Nufft((1, 32, 32), np.stack([each.real, each.imag], -1))
            for each in (points, points + astray * np.sin(900 * radius))
        )
        clean = true(self.truth + 0j)
        self._data = clean + WhiteNoise(0.02).draw(clean)

    data = property(lambda self: self._data)
    operator = property(lambda self: self._stated)

    def summary(self):
        return {"kind": self.kind}


class PosedSpiral(Spiral):
    def problem(self):
        return Problem(self.operator, self.data, WhiteNoise(0.02))


@pytest.mark.slow
def test_a_new_kind_of_scan_needs_only_its_problem():
    method = TUTORIAL["plug_and_play"]
    result = reconstruct(scan := PosedSpiral(), method=method, verify=True, baseline=lambda problem, _: problem.start)
    assert error(result.image, scan.truth) < 0.2
    assert (result.fidelity["verdict"], result.fidelity["withheld"]["values"]) == ("pass", 2500)
    assert reconstruct(PosedSpiral(astray=1), method=method).fidelity["verdict"] == "fail"
    with pytest.raises(InputError, match=r"is a spiral scan, and this bundle takes Cartesian MRI.*`problem\(\)`"):
        reconstruct(Spiral(), method=method)
