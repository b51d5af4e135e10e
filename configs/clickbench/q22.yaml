# The ten commonest phrases that led to pages about Google on other sites.
source: {path: hits.parquet}
where: Title LIKE '%Google%' AND URL NOT LIKE '%.google.%' AND SearchPhrase <> ''
by: SearchPhrase
metrics:
  - {kind: min, column: URL}
  - {kind: min, column: Title}
  - {kind: count, column: "*"}
  - {kind: distinct, column: UserID}
order_by: count
limit: 10
