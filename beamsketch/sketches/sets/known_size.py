"""What an intersection or a difference knows of its size, beyond the hashes that it holds.

The result is sampled at the lower rate of its two operands, but it lies inside one of them, which may be
known much better. Ten values that are known exactly share at most ten with any set. And of 10,000 that are
known exactly, the 80 that a large set's sample can judge say what share of the 10,000 is in that set.
"""

import math
from typing import NamedTuple

from beamsketch.sketches import byte_format
from beamsketch.sketches.estimate import Estimate, exactly
from beamsketch.sketches.sets import hash_sample
from beamsketch.sketches.sets.hash_sample import EVERYTHING, Sample

UNLIMITED = 2**63 - 1
MARK = EVERYTHING
"""The number that begins a stored `KnownSize`. A sample never begins with it, since its theta would be 0."""


class Superset(NamedTuple):
    """The sample of a set that contains the result."""

    size: int = 0
    """Its number of keys. Zero if there is no such sample."""
    theta: int = EVERYTHING
    judged: int = 0
    """How many of those keys are below the result's theta, and so known to be in the result or not."""


class KnownSize(NamedTuple):
    least: int = 0
    most: int = UNLIMITED
    superset: Superset = Superset()

    def worth_keeping(self, sample: Sample) -> "KnownSize":
        """Itself, or `NOTHING` if the sample says as much."""
        says_more = sample.theta < EVERYTHING and (self.most < UNLIMITED or self.superset.size)
        return self if says_more else NOTHING

    def estimate(self, sample: Sample, confidence: float) -> Estimate:
        if self.least == self.most:
            return exactly(self.most)
        hits, (size, theta, judged) = len(sample.keys), self.superset
        if not size:
            answer = sample.scale_up(hits, confidence)
            numbers = answer.value, answer.lower, answer.upper
        else:
            inside = hits * size / judged if judged else 0
            fewest, most = hash_sample.population_limits(hits, judged, size, confidence)
            # The superset's own sampling error is independent of that, so the two add in quadrature.
            scaled, rate = Sample(theta=theta).scale_up(round(inside), confidence), theta / EVERYTHING
            below = math.hypot((inside - fewest) / rate, scaled.value - scaled.lower)
            above = math.hypot((most - inside) / rate, scaled.upper - scaled.value)
            numbers = (
                round(inside / rate),
                math.floor(inside / rate - below),
                math.ceil(inside / rate + above),
            )
        value, lower, upper = (min(max(number, self.least, hits), self.most) for number in numbers)
        return Estimate(value, lower, upper, sample.theta == EVERYTHING)

    def pack(self) -> bytes:
        return (
            b"" if self == NOTHING else byte_format.pack_numbers(MARK, self.least, self.most, *self.superset)
        )


NOTHING = KnownSize()


class Operand(NamedTuple):
    sample: Sample
    known: KnownSize

    @property
    def least(self) -> int:
        return max(self.known.least, len(self.sample.keys))

    @property
    def most(self) -> int:
        return len(self.sample.keys) if self.sample.theta == EVERYTHING else self.known.most


def of_subset(result: Sample, containers: list[Operand], least: int = 0) -> KnownSize:
    """For a result that lies inside each of the containers."""
    hits, most, supersets = len(result.keys), UNLIMITED, []
    for container in containers:
        keys, _, theta = container.sample
        judged = len(container.sample.below(result.theta).keys)
        # Each key that was judged and is not in the result is one value fewer that can be.
        most = min(most, container.most - (judged - hits) if container.most < UNLIMITED else UNLIMITED)
        if theta == result.theta:
            supersets.append(container.known.superset)
        elif theta == EVERYTHING or theta >= 2 * result.theta:  # A smaller gap gains too little.
            supersets.append(Superset(len(keys), theta, judged))
    smallest = min(
        (each for each in supersets if each.size), key=lambda s: s.size / s.theta, default=Superset()
    )
    return KnownSize(max(least, hits), most, smallest).worth_keeping(result)


def of_union(ours: Operand, theirs: Operand) -> KnownSize:
    for one, other in ((ours, theirs), (theirs, ours)):
        if other.sample.theta == EVERYTHING and not other.most:
            return one.known
    if ours.known == theirs.known == NOTHING:  # Sketches of rows must merge to the same bytes in any order.
        return NOTHING
    return KnownSize(max(ours.least, theirs.least), min(ours.most + theirs.most, UNLIMITED))


def read(reader: byte_format.Reader) -> KnownSize:
    """What follows the `MARK`."""
    least, most = reader.number(UNLIMITED), reader.number(UNLIMITED)
    size, theta = reader.number(hash_sample.MAX_CAPACITY), reader.number(EVERYTHING)
    return KnownSize(least, most, Superset(size, theta, reader.number(size)))


def checked(known: KnownSize, sample: Sample) -> KnownSize:
    """Raises ValueError unless what was read fits the sample."""
    hits, (size, theta, judged) = len(sample.keys), known.superset
    if max(known.least, hits) > known.most or (size and (hits > judged or theta <= sample.theta)):
        raise byte_format.damaged("the limits of its size contradict its hashes")
    return known.worth_keeping(sample)
