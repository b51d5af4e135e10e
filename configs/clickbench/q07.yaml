# The advertising engines, ranked by hits.
source: {path: hits.parquet}
where: AdvEngineID <> 0
by: AdvEngineID
metrics:
  - {kind: count, column: "*"}
order_by: count
