"""Scans with the statistics of another scan, made by drawing from its counts."""

from dataclasses import replace
from functools import cache

import numpy as np

from petrecon.data.scan import Scan
from petrecon.data.sinograms import Counts, SparseSinogram


def thinned(scan: Scan, share: float, seed: int) -> tuple[Scan, Scan]:
    """Two independent Poisson scans that add up to this one; the second has `share` of the counts.

    Each count goes to the second with probability `share` (binomial thinning). A value that is not whole is
    cut into equal pieces near 1, which leaves the two scans uncorrelated. A frame is drawn when it is first used.
    """

    @cache
    def drawn(frame: int) -> tuple[SparseSinogram, ...]:
        sparse = scan.counts.sparse(frame)
        pieces = np.maximum(np.rint(sparse.values), 1)
        drawn = np.random.default_rng([seed, frame]).binomial(pieces.astype(np.int64), share).astype(np.float32)
        second = np.where(drawn == pieces, sparse.values, sparse.values / pieces * drawn)
        return tuple(replace(sparse, values=values).where(values > 0) for values in (sparse.values - second, second))

    live = np.ones(scan.n_frames) if scan.live_fraction is None else scan.live_fraction
    whole = scan.expected_background
    background = whole and whole.with_parts(scan.n_frames, cache(whole.parts))

    def part(index: int, fraction: float) -> Scan:
        thin = background and background.weighted_sums(fraction * np.eye(scan.n_frames), 0)
        counts = Counts(scan.counts.shape, lambda t: drawn(t)[index])
        return replace(scan, counts=counts, background=thin, live_fraction=fraction * live)

    return part(0, 1 - share), part(1, share)


def bootstrapped(scan: Scan, seed: int) -> Scan:
    """The scan with each bin's counts y drawn anew, as Poisson(y): its events are resampled with replacement."""

    def drawn(frame: int) -> SparseSinogram:
        sparse = scan.counts.sparse(frame)
        values = np.random.default_rng([seed, frame, 1]).poisson(sparse.values).astype(np.float32)
        return replace(sparse, values=values).where(values > 0)

    return replace(scan, counts=Counts(scan.counts.shape, drawn).cached())
