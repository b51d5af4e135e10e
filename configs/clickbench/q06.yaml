# The first and the last day.
source: {path: hits.parquet}
metrics:
  - {kind: min, column: EventDate}
  - {kind: max, column: EventDate}
