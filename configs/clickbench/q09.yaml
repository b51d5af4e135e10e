# The ten regions with the most hits, with three more figures for each.
source: {path: hits.parquet}
by: RegionID
metrics:
  - {kind: sum, column: AdvEngineID}
  - {kind: count, column: "*"}
  - {kind: mean, column: ResolutionWidth}
  - {kind: distinct, column: UserID}
order_by: count
limit: 10
