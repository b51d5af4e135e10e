# Each auction's bids by day, in all and in three bands of price, and what they offered.
source: {path: "kafka://localhost:9092/bids"}
time: {column: date_time}
window: {size: "1d", early: "10s"}
by: auction
metrics:
  - {kind: count, column: "*", name: bids}
  - {kind: count, column: "*", name: cheap_bids, where: "price < 10000"}
  - {kind: count, column: "*", name: middling_bids, where: "price >= 10000 AND price < 1000000"}
  - {kind: count, column: "*", name: dear_bids, where: "price >= 1000000"}
  - {kind: min, column: price}
  - {kind: max, column: price}
  - {kind: mean, column: price}
  - {kind: sum, column: price}
