# User sessions: how many bids each bidder made before pausing for ten seconds.
source: {path: "kafka://localhost:9092/bids"}
time: {column: date_time}
window: {session_gap: "10s"}
by: bidder
metrics:
  - {kind: count, column: "*", name: bids}
