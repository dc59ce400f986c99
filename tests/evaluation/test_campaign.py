"""The image is right, or the run says that it is not and why; and a scan with no flaw passes."""

import pytest

from scripts.campaign.ct import CT
from scripts.campaign.mri import MRI
from scripts.campaign.pet import PET
from scripts.campaign.rates import outcomes, rates
from scripts.campaign.trial import run_trial

pytestmark = pytest.mark.slow


def test_a_short_campaign():
    seen = list(outcomes(range(18)))
    assert [each for each in seen if not each.holds] == []
    figures = rates(seen)
    assert min(figures["all/good"], figures["all/wrong"]) >= 3
    assert figures["all/good_cautioned"] == 0


@pytest.mark.parametrize(
    ("scanner", "flaw"),
    [
        *((PET, flaw) for flaw in ("axis_off", "no_attenuation", "randoms_left_out", "randoms_subtracted")),
        *((each, "half_copied") for each in (CT, MRI, PET)),
        (CT, "saturation"),
        (CT, "range_wrong"),
    ],
)
def test_a_flaw_that_an_image_can_explain_does_not_pass(tmp_path, scanner, flaw):
    outcome = run_trial(scanner, 3, tmp_path, [flaw])
    assert (outcome.verdict != "pass", outcome.named) == (True, True), outcome
