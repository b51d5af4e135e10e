# How many different phrases were searched for.
source: {path: hits.parquet}
metrics:
  - {kind: distinct, column: SearchPhrase}
