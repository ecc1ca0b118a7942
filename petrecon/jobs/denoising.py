"""From a finished image's files to a denoised image's."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from petrecon.data.timeline import InjectionTime
from petrecon.errors import about, collected_warnings
from petrecon.files.names import PathLike
from petrecon.files.publishing import publishing
from petrecon.io import load_image, load_volume, outputs
from petrecon.io.exporting import dicom_source
from petrecon.io.images import check_image_name
from petrecon.io.results import write
from petrecon.jobs.provenance import provenance
from petrecon.jobs.result import JobResult
from petrecon.reconstruction import denoise


@dataclass(frozen=True, kw_only=True)
class DenoisingJob:
    """All that `petrecon denoise` does.

    Attributes
    ----------
    data, series, injection_time : the image, as for `load_image`.
    anatomy : an image's file.
    options : further keywords of `denoise`.
    command : the command line's flags, recorded so that `--config` can repeat the run.
    """

    data: PathLike
    output: PathLike
    anatomy: PathLike | None = None
    series: str | None = None
    injection_time: InjectionTime = None
    options: Mapping[str, Any] = field(default_factory=dict)
    force: bool = False
    command: Mapping[str, Any] | None = None

    def run(self) -> JobResult:
        """Nothing is overwritten without `force`."""
        check_image_name(self.output)
        files = outputs.with_sidecar(self.output, outputs.DEBIASED, outputs.FIELDS)
        with publishing(files, force=self.force) as out, collected_warnings() as messages:
            anatomy = load_volume(self.anatomy) if self.anatomy else None
            with about(self.data):
                image = load_image(self.data, self.series, injection_time=self.injection_time)
                result = denoise(image, anatomy=anatomy, **self.options)
            record = result.metadata["petrecon"]
            for name in ("command", "bootstrap"):  # those were of the image that was read
                record.pop(name, None)
            record |= provenance(self.command, out.inputs)
            if source := dicom_source([self.data], self.series):
                record["dicom_source"] = source
            with out.writing(files) as path:
                write(result, path)
        return JobResult(result, [Path(self.output)], messages)
