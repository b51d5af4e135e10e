# How many hits were on a URL that has 'google' in it.
source: {path: hits.parquet}
where: URL LIKE '%google%'
metrics:
  - {kind: count, column: "*"}
