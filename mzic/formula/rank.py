"""Which factors of each term need contrasts, so that no column repeats what earlier terms span.

The rule is patsy's, and the columns are formulaic's. It is worked out here because every fit needs it, and formulaic
takes a second to import and a minute for a term of ten factors.
"""

from collections.abc import Iterator, Sequence
from itertools import product

Coding = list[tuple[int, bool]]
"""A product of factors, by their numbers, each marked if it needs contrasts."""


def full_rank(terms: Sequence[Sequence[int]], spans_constant: Sequence[bool]) -> Iterator[list[Coding]]:
    """For each term, the products that make it up.

    A factor that spans the constant is the constant plus its contrasts. Multiplying out gives a term's pieces. Those
    that no earlier term had are put together again wherever they can be. A set of factors is held as bits.
    """
    spanned: set[int] = set()
    for term in terms:
        pieces = list(map(sum, product(*((1 << j, 0) if spans_constant[j] else (1 << j,) for j in term))))
        bits, kept = [1 << j for j in term if spans_constant[j]], dict[tuple[int, int], int]()
        for place, piece in enumerate(sorted((each for each in pieces if each not in spanned), key=int.bit_count)):
            reduced = piece & sum(bits)
            while partners := [(kept[p], b) for b in bits if b & reduced and (p := (piece ^ b, reduced ^ b)) in kept]:
                reduced ^= (bit := min(partners)[1])
                del kept[piece ^ bit, reduced]
            kept[piece, reduced] = place
        spanned.update(pieces)
        yield [[(j, bool(reduced >> j & 1)) for j in term if piece >> j & 1] for piece, reduced in kept]
