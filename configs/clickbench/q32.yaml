# The ten commonest pairs of view and client.
source: {path: hits.parquet}
by: [WatchID, ClientIP]
metrics:
  - {kind: count, column: "*"}
  - {kind: sum, column: IsRefresh}
  - {kind: mean, column: ResolutionWidth}
order_by: count
limit: 10
