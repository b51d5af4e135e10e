# The ten busiest clients, with three further keys that follow from the first.
source: {path: hits.parquet}
derive:
  less_1: ClientIP - 1
  less_2: ClientIP - 2
  less_3: ClientIP - 3
by: [ClientIP, less_1, less_2, less_3]
metrics:
  - {kind: count, column: "*"}
order_by: count
limit: 10
