# The ten commonest phrases among those hits, each with its first URL.
source: {path: hits.parquet}
where: URL LIKE '%google%' AND SearchPhrase <> ''
by: SearchPhrase
metrics:
  - {kind: min, column: URL}
  - {kind: count, column: "*"}
order_by: count
limit: 10
