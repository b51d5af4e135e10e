import zlib
from itertools import pairwise

import numpy as np

from beamsketch._kernels.checksum import crc32_of_each


def test_each_range_has_the_checksum_that_zlib_gives():
    offsets = np.cumsum([3, *range(40), 1000, 0])
    data = np.random.default_rng(0).integers(0, 256, offsets[-1], np.uint8)
    assert crc32_of_each(data, offsets).tolist() == [zlib.crc32(data[a:b]) for a, b in pairwise(offsets)]
