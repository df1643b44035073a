"""Chunks that go to the codec directly are those that zarr would write and read."""

import numpy as np
import pytest
from zarr.codecs import ZstdCodec

from sweepfarm.farm._storage.arrays import ZSTD, Chunks, describe
from sweepfarm.farm._storage.files import Folder


@pytest.mark.parametrize(("dtype", "fill"), [("float64", np.nan), ("int8", 0)])
def test_random_boxes_agree_with_zarr_to_the_byte(dtype, fill, tmp_path, contents):
    rng, shape = np.random.default_rng(0), (7, 10, 3)
    options = {"dtype": dtype, "fill_value": fill, "compressors": ZstdCodec(**ZSTD)}
    metadata = describe(shape=shape, chunks=(3, 4, 5), **options)
    ours, theirs = (Chunks(Folder(tmp_path), name) for name in ("ours", "theirs"))

    def box(steps):
        ends = (
            sorted(rng.choice([*range(0, n, s), n], 2, False))
            for n, s in zip(shape, steps, strict=True)
        )
        return tuple(slice(int(start), int(stop)) for start, stop in ends)

    for steps in [(3, 4, 5), (1, 1, 1)] * 8:
        written, read = box(steps), box((1, 1, 1))
        assert ours._plain(metadata, written) is not None
        values = rng.integers(1, 99, [each.stop - each.start for each in written]).astype(dtype)
        ours.write(metadata, written, values)
        theirs.array(metadata)[written] = values
        np.testing.assert_array_equal(ours.read(metadata, read), theirs.array(metadata)[read])
        assert (set(ours.absent), set(ours.written)) == (set(theirs.absent), set(theirs.written))
    one, other = (sorted(contents(tmp_path / name).items()) for name in ("ours", "theirs"))
    assert [digest for _, digest in one] == [digest for _, digest in other]
