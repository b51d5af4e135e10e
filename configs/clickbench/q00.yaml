# How many hits there are.
source: {path: hits.parquet}
metrics:
  - {kind: count, column: "*"}
