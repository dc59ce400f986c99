"""Against STIR itself. Set STIR_DIR to where it is installed."""

import os
from pathlib import Path

import pytest

from scripts.peers.compare_with_stir import Stir, vision_rod


@pytest.mark.slow
@pytest.mark.skipif("STIR_DIR" not in os.environ, reason="STIR is not installed; set STIR_DIR")
def test_a_rod_in_a_vision_lands_where_stir_put_it(tmp_path):
    assert vision_rod(Stir(Path(os.environ["STIR_DIR"]), tmp_path))["misplaced_mm"] < 0.5
