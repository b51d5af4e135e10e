# Each endpoint's median and p99 latency by the hour, slowest first, and how many requests failed.
source: {path: requests-sample.csv.gz}
time: {column: at}
window: {size: 1h}
where: endpoint <> '/health'
by: [endpoint]
metrics:
  - {kind: count, column: "*", name: requests}
  - {kind: count, column: "*", name: errors, where: status >= 500}
  - {kind: quantiles, column: ms, name: latency, q: [0.5, 0.99]}
order_by: latency_p99
sinks:
  - {path: "-", wide: true}
