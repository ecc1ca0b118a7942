"""The speed and memory of reading list mode. Linux only.

python benchmarks/listmode.py
"""

import tempfile
from pathlib import Path

import numpy as np
from measuring import fastest, run_measured

from petrecon import Frames
from petrecon.io.detect import format_of
from petrecon.io.formats.histogram import histogram

HEADER = """!INTERFILE:=
!originating system:=2008
name of data file:=events.l
data format:=CoincidenceList
%axial compression:=1
%maximum ring difference:=60
%number of projections:=344
%number of views:=252
"""


def listmode(folder):
    """Random addresses are the worst case for the cache."""
    rng = np.random.default_rng(0)
    (folder / "events.l.hdr").write_text(HEADER)
    block = (rng.integers(4084 * 252 * 344, size=10**7) | (rng.random(10**7) < 0.85) << 30).astype("<u4")
    for n_blocks in (5, 20):
        with open(folder / "events.l", "wb") as file:
            for i in range(n_blocks):
                block[::1000] = 2**31 + 10**4 * i + np.arange(10**4)
                block.tofile(file)
        source, frames = (
            format_of(folder / "events.l.hdr").open_events(folder / "events.l.hdr", None),
            Frames.parse(f"{n_blocks // 5}x50"),
        )
        seconds = fastest(lambda s=source, f=frames: histogram(s, s.header_facts.layout, f), 2)
        peak = run_measured("info", folder / "events.l.hdr")[1]
        imported = run_measured(
            "import", folder / "events.l.hdr", "--frames", f"{n_blocks // 5}x50", "--force", "-o", folder / "scan.h5"
        )[1]
        print(
            f"{10 * n_blocks} million events: {10 * n_blocks / seconds:.0f} million/s; "
            f"peak {peak / 1e9:.2f} GB to read, {imported / 1e9:.2f} GB to import",
            flush=True,
        )


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        listmode(Path(scratch))
