"""Where kernels are kept, and what is said while they compile."""

import errno
import os
import tempfile
from pathlib import Path

import numba
import pytest
from numba.core import caching, event

from hybrid_recon.operators import _compiling


def test_only_the_first_of_the_librarys_compilations_is_announced(caplog):
    def compile_in(module):
        def kernel():
            return 1

        kernel.__module__ = module
        numba.njit(kernel)()

    with event.install_listener("numba:compile", notice := _compiling._Notice()), caplog.at_level("INFO"):
        compile_in(__name__)
        assert not notice.given
        compile_in("hybrid_recon.operators._lanes")
        caplog.clear()
        compile_in("hybrid_recon.operators._lanes")
    assert notice.given
    assert not caplog.messages


def test_a_kernel_that_cannot_be_stored_runs_and_leaves_no_index(tmp_path, monkeypatch, caplog):
    def no_room(*_):
        raise OSError(errno.EDQUOT, "Disk quota exceeded")

    def kernel():
        return 1

    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))
    monkeypatch.setattr(caching.IndexDataCacheFile, "_save_data", no_room)
    with event.install_listener("numba:compile", _compiling._SpareCache()):
        kernel.__module__ = "hybrid_recon.operators._lanes"
        assert numba.njit(cache=True)(kernel)() == 1
        assert not list(tmp_path.rglob("*.nbi"))
        assert "Disk quota exceeded" in caplog.text
        kernel.__module__ = __name__
        with pytest.raises(OSError, match="quota"):
            numba.njit(cache=True)(kernel)()


@pytest.mark.skipif(not hasattr(os, "getuid"), reason="needs POSIX permissions")
def test_with_nowhere_else_to_write_kernels_go_to_one_private_folder(tmp_path, monkeypatch):
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    monkeypatch.setattr(_compiling, "_can_cache", lambda function: False)
    monkeypatch.setattr(event, "register", lambda kind, listener: None)
    monkeypatch.setattr(numba.config, "CACHE_DIR", "")
    _compiling.prepare_compiler()
    folder = Path(numba.config.CACHE_DIR)
    assert folder.parent == tmp_path
    assert _compiling._private_folder() == str(folder)
    folder.chmod(0o777)
    assert _compiling._private_folder() != str(folder)
