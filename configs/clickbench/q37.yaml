# One counter's ten most viewed titles in July.
source: {path: hits.parquet}
where: CounterID = 62 AND EventDate BETWEEN '2013-07-01' AND '2013-07-31' AND DontCountHits = 0 AND IsRefresh = 0 AND Title <> ''
by: Title
metrics:
  - {kind: count, column: "*"}
order_by: count
limit: 10
