"""How can long vectors be made short without changing the distances between them?

The Johnson-Lindenstrauss transform with a matrix of random signs (Achlioptas, "Database-friendly Random
Projections", 2003). The matrix is never stored or sent: each feature's row follows from its hash, so every
worker has the same one, for any number of features.

Guarantee: at `confidence`, every squared distance among `points` vectors stays within a factor 1 +- `error`.
Size: 4 ln(points^2 / (1 - confidence)) / (error^2 - 2 error^3 / 3) dimensions, whatever the input has.
It maps each vector by itself instead of summarising many, so a job cannot name it as a metric. It is linear:
the projection of a sum is the sum of the projections.
"""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from beamsketch._kernels.jit import F64, I64, U64, MutF64, kernel, u64
from beamsketch._values.column import offsets_of
from beamsketch._values.convert import to_values
from beamsketch._values.murmur import DEFAULT_SEED, avalanche
from beamsketch.sketches import parameter_checks

_BLOCK_BYTES = 16 << 20  # How much of the matrix is generated at a time for dense vectors.


class RandomProjection:
    """Maps vectors to `dimension` numbers, enough for this many `points` at this `error` (0.01 to 0.9).

    Feature i of a dense vector is the feature with the key i of a sparse one. Keys may be any values.
    """

    def __init__(
        self, points: int, error: float = 0.1, *, confidence: float = 0.95, seed: int = DEFAULT_SEED
    ) -> None:
        self._points = parameter_checks.whole("points", points, 2, 2**63 - 1)
        self._error = parameter_checks.real("error", error, 0.01, 0.9)
        self._confidence = parameter_checks.confidence(confidence)
        self._seed = parameter_checks.seed(seed)

    @property
    def dimension(self) -> int:
        # A distance is too long, or too short, with probability at most exp(-dimension x rate) each.
        # The union bound goes over both cases for all pairs of points.
        rate = self._error**2 / 4 - self._error**3 / 6
        return math.ceil(math.log(self._points * (self._points - 1) / (1 - self._confidence)) / rate)

    def project(self, vectors: Any) -> NDArray[np.float64]:
        """One row of `dimension` numbers for each vector. A null vector in an Arrow array gives NaNs.

        Dense vectors are a matrix, a list of lists, or an Arrow array of lists. Sparse ones are a list of
        dicts, a SciPy sparse matrix, or an Arrow array of maps or of structs of `indices` and `values`.
        """
        if hasattr(vectors, "__arrow_c_array__") or hasattr(vectors, "__arrow_c_stream__"):
            return self._project_arrow(vectors)
        if hasattr(vectors, "tocsr"):
            matrix = vectors.tocsr()
            return self._project_sparse(np.diff(matrix.indptr), matrix.indices, matrix.data)
        if isinstance(vectors, list) and all(isinstance(vector, Mapping) for vector in vectors):
            features = [feature for vector in vectors for feature in vector]
            numbers = [number for vector in vectors for number in vector.values()]
            return self._project_sparse(np.array(list(map(len, vectors))), features, numbers)
        return self._project_dense(_finite(vectors))

    def __repr__(self) -> str:
        return (
            f"RandomProjection(points={self._points}, error={self._error}, "
            f"confidence={self._confidence}, seed={self._seed})"
        )

    def _project_dense(self, matrix: F64) -> F64:
        if matrix.ndim != 2:
            raise ValueError(f"expected one vector to a row, not an array of shape {matrix.shape}")
        projected = np.zeros((len(matrix), self.dimension))
        step = max(_BLOCK_BYTES // (8 * self.dimension), 1)
        for start in range(0, matrix.shape[1], step):
            block = matrix[:, start : start + step]
            ones = np.ones(block.shape[1], np.int64)
            projected += block @ self._project_sparse(ones, start + np.arange(len(ones)), ones)
        return projected

    def _project_sparse(self, lengths: NDArray[Any], features: Any, numbers: Any) -> F64:
        keys, amounts = to_values(features), _finite(numbers)
        offsets = offsets_of(lengths.astype(np.int64))
        if (present := keys.present()) is not None and not present.all():
            raise ValueError("the key of a feature is missing")
        if amounts.shape != (len(keys),) or offsets[-1] != len(keys) or np.any(lengths < 0):
            raise ValueError("a sparse vector must have one number for each of its features")
        projected = np.zeros((len(lengths), self.dimension))
        scaled = amounts / math.sqrt(self.dimension)
        _add_rows(projected.ravel(), self.dimension, offsets, keys.fingerprints(self._seed), scaled)
        return projected

    def _project_arrow(self, vectors: Any) -> F64:
        import pyarrow as pa

        column = pa.chunked_array([vectors] if isinstance(vectors, pa.Array) else vectors).combine_chunks()
        present, kind = column.drop_null(), column.type
        if pa.types.is_map(kind):
            pairs = present.cast(pa.list_(pa.struct([kind.key_field, kind.item_field])))
            result = self._project_sparse(_lengths(pairs), *pairs.flatten().flatten())
        elif pa.types.is_struct(kind) and {"indices", "values"} <= set(kind.names):
            features, numbers = present.field("indices"), present.field("values")
            if not np.array_equal(_lengths(features), _lengths(numbers)):
                raise ValueError("a sparse vector must have as many indices as values")
            result = self._project_sparse(_lengths(features), features.flatten(), numbers.flatten())
        else:
            lengths = _lengths(present)
            if np.any(lengths != lengths[:1]):
                raise ValueError(f"dense vectors differ in length, from {lengths.min()} to {lengths.max()}")
            matrix = _finite(present.flatten()).reshape(len(lengths), lengths.max(initial=0))
            result = self._project_dense(matrix)
        if not column.null_count:
            return result
        padded = np.full((len(column), self.dimension), np.nan)
        padded[np.asarray(column.is_valid())] = result
        return padded


def _lengths(lists: Any) -> I64:
    if not hasattr(lists, "value_lengths"):
        raise TypeError(f"expected lists, maps, or structs of `indices` and `values`, not {lists.type}")
    return np.asarray(lists.value_lengths().fill_null(0), np.int64)


def _finite(numbers: Any) -> F64:
    array = np.asarray(numbers)
    if array.dtype.kind not in "biuf" or not np.isfinite(array).all():
        raise ValueError("a vector must hold finite numbers, none of them missing")
    return array.astype(np.float64, copy=False)


@kernel
def _add_rows(projected: MutF64, dimension: int, offsets: I64, keys: U64, amounts: F64) -> None:
    for vector in range(len(offsets) - 1):
        for at in range(offsets[vector], offsets[vector + 1]):
            amount = amounts[at]
            for start in range(0, dimension, 64):
                signs = avalanche(keys[at] ^ avalanche(u64(start + 1)))
                first = u64(vector * dimension + start)
                for bit in range(min(64, dimension - start)):
                    projected[first + u64(bit)] += amount if signs >> u64(bit) & u64(1) else -amount
