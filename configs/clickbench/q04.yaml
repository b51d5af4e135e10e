# How many users there are.
source: {path: hits.parquet}
metrics:
  - {kind: distinct, column: UserID}
