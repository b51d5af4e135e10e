# The ten users with the most hits.
source: {path: hits.parquet}
by: UserID
metrics:
  - {kind: count, column: "*"}
order_by: count
limit: 10
