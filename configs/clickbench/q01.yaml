# How many hits came from an advertising engine.
source: {path: hits.parquet}
where: AdvEngineID <> 0
metrics:
  - {kind: count, column: "*"}
