"""Adds golden bytes for the kinds that have none in the current format: `python -m tests.golden.add`.

Files that exist are never rewritten. They stand for what users have stored.
"""

import json

from beamsketch.sketches import byte_format
from tests.sketches.specimens import SPECIMENS, filled, sample
from tests.sketches.test_format import GOLDEN, plain

for kind in SPECIMENS:
    path = GOLDEN / f"v{byte_format.VERSION}" / f"{kind}.json"
    if not path.exists():
        values, cases = sample(kind, 1000), []
        for rows in (0, 5, 1000):
            sketch = filled(kind, [*values[:rows], None])
            cases.append(
                {"rows": rows, "estimate": plain(sketch.estimate()), "bytes": sketch.to_bytes().hex()}
            )
        path.parent.mkdir(exist_ok=True)
        path.write_text(
            json.dumps({"parameters": SPECIMENS[kind].small, "cases": cases, "values": values}) + "\n"
        )
