# Among the busy counters, the 25 with the longest URLs.
source: {path: hits.parquet}
derive:
  url_length: length(URL)
where: URL <> ''
by: CounterID
metrics:
  - {kind: mean, column: url_length}
  - {kind: count, column: "*"}
order_by: mean
limit: 25
having: count > 100000
