"""What users copied or wrote with commit d2207ec, on today's library."""

import numpy as np
import pytest
import torch

from earlier_releases import STORED, copies_of, run_copies
from helpers import error
from subjects import SUBJECTS


@pytest.mark.slow
def test_copied_bundles_give_their_images(tmp_path):
    with np.load(STORED / "images_d2207ec.npz") as images:
        run_copies(copies_of("d2207ec", tmp_path), tmp_path, images)


def with_patches(slab, network, patchwise, *, strength):
    *_, x = network.estimates(slab, patchwise, only_last=True)
    return slab.finished(x, network.data_steps, 25, strength)


def with_a_monitor(problem, network, monitor):
    monitor.progress(1, 1)
    monitor.diagnostics["twice_the_noise"] = 2 * problem.noise
    return problem.split(0.01)[0].zero_filled.lerp(problem.zero_filled, 1)


@pytest.mark.slow
def test_a_method_with_a_third_argument_runs_in_todays_bundles(tmp_path):
    subject = SUBJECTS["deep_ir"]
    path, mine = subject.write(tmp_path)[0], {"_target_": with_patches, "_mode_": "callable", "strength": 1}
    assert torch.equal(subject.run(path, method="mine", **{"methods#mine": mine}).image, subject.run(path).image)

    subject = SUBJECTS["dip_multitasking"]
    path, mine = subject.write(tmp_path)[0], {"_target_": with_a_monitor, "_mode_": "callable"}
    result = subject.run(path, method="mine", **{"methods#mine": mine})
    assert error(result.image, subject.run(path, method="zero_filled").image) < 1e-6
    assert result.diagnostics["twice_the_noise"] > 0
