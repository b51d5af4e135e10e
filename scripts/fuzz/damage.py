"""Random text, and random damage to it, made of the pieces that the scanners treat specially."""

from random import Random

_CHARACTERS = "aab01 \t,;|\"\\/#'{}[]:\r\n\x00\x1a\x1f\x7f\xe9\u20ac\ufeff\U0001f600"
_PIECES = (
    *(bytes([one]) for one in b'"\\\r\n\t ,;|#{}[]:-+.0eEu\x00\x1a\x1f\x80\xc3\xff'),
    *rb'"" \" \u \u00 \ud83d \ude00 \u0000 null true false NaN Infinity 1e999 {} [] "a":'.split(),
    b"\r\n",
    b"\xef\xbb\xbf",
    b"\xed\xa0\x80",
)


def random_text(rng: Random) -> str:
    """The scanners read eight bytes at a time, so most lengths are near a small multiple of eight."""
    size = rng.choice((0, 1, 2, 3, 7, 8, 9, 15, 16, 17, rng.randrange(80)))
    return "".join(rng.choices(_CHARACTERS if rng.random() < 0.5 else "abcdef012", k=size))


def damaged(rng: Random, data: bytes) -> bytes:
    """`data` with a few pieces inserted, deleted, replaced or repeated, or with its end cut off."""
    for _ in range(rng.choice((1, 1, 2, 3, 10))):
        start = rng.randrange(len(data) + 1)
        stop = min(start + rng.choice((0, 0, 1, 1, 2, 9)), len(data))
        if rng.random() < 0.1:
            stop = len(data)
        piece = rng.choice(
            (b"", rng.choice(_PIECES), rng.choice(_PIECES), rng.randbytes(1), data[start:stop] * 2)
        )
        data = data[:start] + piece + data[stop:]
    return data
