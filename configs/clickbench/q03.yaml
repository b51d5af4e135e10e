# The mean of 64-bit ids, whose sum does not fit 64 bits.
source: {path: hits.parquet}
metrics:
  - {kind: mean, column: UserID}
