# Hot items: every two seconds, the auction with the most bids in the last ten.
source: {path: "kafka://localhost:9092/bids"}
time: {column: date_time}
window: {size: "10s", every: "2s"}
by: auction
metrics:
  - {kind: count, column: "*", name: bids}
order_by: bids
limit: 1
