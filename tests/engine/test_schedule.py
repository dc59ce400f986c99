"""Steps whose gradients are not finite."""

import pytest
import torch
from monai.engines import SupervisedTrainer

from hybrid_recon.errors import HybridReconError
from hybrid_recon.training import Schedule


def trained(spoiled):
    network = torch.nn.Linear(1, 1)
    samples = [(torch.ones(1), torch.full([1], torch.nan if spoiled(step) else 3.0)) for step in range(200)]
    SupervisedTrainer(
        device=torch.device("cpu"),
        max_epochs=1,
        train_data_loader=samples,
        epoch_length=len(samples),
        network=network,
        optimizer=torch.optim.SGD(network.parameters(), 0.1),
        loss_function=torch.nn.functional.mse_loss,
        train_handlers=[Schedule()],
        decollate=False,
    ).run()
    return network(torch.ones(1)).item()


def test_a_few_are_dropped():
    assert trained(lambda step: step % 4 == 0) == pytest.approx(3, abs=0.01)


def test_a_run_that_drops_most_ends_with_an_error():
    with pytest.raises(HybridReconError, match="not learning"):
        trained(lambda step: step % 4 != 0)
