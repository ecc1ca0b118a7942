"""Reading a scan as the commands do."""

from collections.abc import Mapping
from typing import Any

from petrecon import io, reconstruction
from petrecon.data import Scan
from petrecon.errors import about
from petrecon.files.names import PathLike
from petrecon.kernels.compiling import using_threads


def read_scan(path: PathLike, scan_options: Mapping[str, Any], threads: int | None, **options: Any) -> Scan:
    """`scan_options` are the keywords of `import_scan`, and `estimate_scatter`, which gets the `options`."""
    with using_threads(threads), about(path):
        keywords = {name: value for name, value in scan_options.items() if name != "estimate_scatter"}
        scan = io.import_scan(path, **keywords)
        return reconstruction.estimate_scatter(scan, **options) if scan_options.get("estimate_scatter") else scan
