# The ten commonest URLs.
source: {path: hits.parquet}
by: URL
metrics:
  - {kind: count, column: "*"}
order_by: count
limit: 10
