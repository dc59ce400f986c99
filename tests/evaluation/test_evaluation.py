import csv

import numpy as np
import pytest
from scipy import stats
from skimage import metrics

from hybrid_recon.core.head_phantom import head_phantom
from hybrid_recon.evaluation.comparison import Comparison, Score
from hybrid_recon.evaluation.metrics import image_metrics, inside_object
from hybrid_recon.evaluation.statistics import mann_whitney, paired_t_test, sidak, two_way_anova

RNG = np.random.default_rng(0)
HEAD = head_phantom((96, 80), RNG).double().numpy()


def test_metrics_agree_with_scikit_image():
    image = HEAD + RNG.normal(0, 0.05, HEAD.shape)
    nrmse = metrics.normalized_root_mse(HEAD, image)
    assert image_metrics(image, HEAD) == pytest.approx(
        {
            "mse": metrics.mean_squared_error(HEAD, image),
            "nmse": 100 * nrmse**2,
            "nrmse": 100 * nrmse,
            "snr": -20 * np.log10(nrmse),
            "psnr": metrics.peak_signal_noise_ratio(HEAD, image, data_range=HEAD.max()),
            "ssim": metrics.structural_similarity(HEAD, image, data_range=HEAD.max()),
        }
    )


def test_only_the_object_counts():
    inside = inside_object(HEAD)
    assert inside.mean() == pytest.approx(np.pi / 4 * 0.9 * 0.74, rel=0.1)
    assert image_metrics(HEAD + np.where(inside, 0.1, 9), HEAD, inside)["mse"] == pytest.approx(0.01)


def test_tests_give_their_closed_form_values():
    # t = 2√3 on 2 degrees of freedom; one of the 20 orderings at each extreme.
    assert paired_t_test(np.array([1.0, 2, 3]), np.zeros(3)) == pytest.approx(1 - np.sqrt(12 / 14))
    assert mann_whitney(np.array([1, 2, 3]), np.array([4, 5, 6])) == pytest.approx(0.1)
    assert sidak(0.05, 3) == pytest.approx(1 - 0.95**3)


def test_a_two_by_two_anova_is_three_paired_t_tests():
    values = RNG.normal(size=(2, 2, 9))
    assert two_way_anova(values) == pytest.approx(
        {
            "method": stats.ttest_rel(*values.mean(1)).pvalue,
            "condition": stats.ttest_rel(*values.mean(0)).pvalue,
            "interaction": stats.ttest_rel(*(values[0] - values[1])).pvalue,
        }
    )


@pytest.mark.slow
def test_anova_keeps_its_false_alarm_rate():
    p_values = np.array([list(two_way_anova(RNG.normal(size=(4, 3, 6))).values()) for _ in range(1000)])
    assert (p_values < 0.1).mean(0) == pytest.approx([0.1] * 3, abs=0.03)


def test_a_comparison_tabulates_means_and_keeps_names_as_text(tmp_path):
    scores = [
        Score(f"=case{case}", {"acceleration": 4.0}, method, {"psnr": level + case})
        for case in range(3)
        for method, level in (("plain", 20.0), ("best", 30.0 + case / 10))
    ]
    Comparison(scores).write(tmp_path)
    assert "| 4× | plain | 21 ± 1 | < 0.001 |" in (tmp_path / "summary.md").read_text("utf-8")
    with (tmp_path / "metrics.csv").open() as file:
        assert next(csv.DictReader(file)) == {
            "case": "'=case0",
            "acceleration": "4.0",
            "method": "plain",
            "psnr": "20.0",
        }


def test_a_region_of_air_has_an_error_but_no_relative_one():
    found = image_metrics(np.full((9, 9), 0.1), np.zeros((9, 9)), peak=1)
    assert found["psnr"] == pytest.approx(20)
    assert np.isnan([found["nmse"], found["nrmse"], found["snr"]]).all()
