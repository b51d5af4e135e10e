# A sum, a count and a mean in one pass.
source: {path: hits.parquet}
metrics:
  - {kind: sum, column: AdvEngineID}
  - {kind: count, column: "*"}
  - {kind: mean, column: ResolutionWidth}
