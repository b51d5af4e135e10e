# The ten regions with the most users.
source: {path: hits.parquet}
by: RegionID
metrics:
  - {kind: distinct, column: UserID}
order_by: distinct
limit: 10
