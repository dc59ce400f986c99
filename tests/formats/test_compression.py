"""The gzip that images are written in, as other programs read it."""

import gzip
import io
import subprocess
import zlib

import numpy as np
import pytest
import SimpleITK

from helpers import needs
from hybrid_recon.formats.compression import gzipped
from hybrid_recon.formats.images import stream_nifti

NOISE = np.random.default_rng(0).normal(size=(9, 300, 301)).astype(np.float32)


def compressed(*parts):
    with gzipped(file := io.BytesIO()) as stream:
        for part in parts:
            stream.write(part)
    return file.getvalue()


@pytest.mark.parametrize("parts", [[], [b"abc"], [b"a", NOISE.tobytes(), b"bc"], [bytes(2**20)] * 7])
def test_any_writes_are_one_stream(parts):
    reader = zlib.decompressobj(31)
    assert reader.decompress(compressed(*parts)) == b"".join(parts)
    assert (reader.eof, reader.unused_data) == (True, b"")


@pytest.mark.parametrize("image", [NOISE, 0 * NOISE, np.where(np.arange(301) < 200, np.float32(-1000), NOISE)])
def test_files_are_about_as_small_as_those_of_gzip(image):
    assert len(compressed(image.tobytes())) < 1.05 * len(gzip.compress(image.tobytes(), 1))


@needs("gzip")
def test_other_readers_take_the_file(tmp_path):
    with (path := tmp_path / "image.nii.gz").open("wb") as file:
        stream_nifti(file, NOISE, np.eye(4), None)
    subprocess.run(["gzip", "--test", path], check=True)
    np.testing.assert_array_equal(SimpleITK.GetArrayFromImage(SimpleITK.ReadImage(path)), NOISE)
