"""Finding a study's files in the folder that a scanner exported."""

from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path

from petrecon.errors import InputError, about, withheld_warnings
from petrecon.geometry import ScannerModel
from petrecon.io.detect import format_of
from petrecon.io.formats.dicom.series import files_in, series_in
from petrecon.io.formats.dicom.volumes import is_mu_map
from petrecon.io.formats.format import Sample
from petrecon.io.formats.interfile.header import Header
from petrecon.io.formats.interfile.image import INTERFILE_IMAGE
from petrecon.io.formats.interfile.wrappers import is_wrapper

_HEADER_NAMES = (".hdr", ".hs", ".hv", ".petsird")


@dataclass
class Export:
    """The files of each kind in `folder`. One file stands for a DICOM series."""

    folder: Path
    list_mode: list[Path] = field(default_factory=list)
    sinograms: list[Path] = field(default_factory=list)
    norms: list[Path] = field(default_factory=list)
    mu_maps: list[Path] = field(default_factory=list)
    hardware: list[Path] = field(default_factory=list)
    cts: list[Path] = field(default_factory=list)

    def named(self, paths: list[Path]) -> str:
        return ", ".join(str(each.relative_to(self.folder)) for each in paths[:8]) + ", ..." * (len(paths) > 8)

    def only(self, paths: list[Path], what: str, flag: str) -> Path | None:
        if len(paths) > 1:
            raise InputError(f"holds {len(paths)} {what} ({self.named(paths)}); give one of them as {flag}")
        return paths[0] if paths else None

    def emission(self, model: ScannerModel | None) -> list[Path]:
        """The list mode if there is any. Several files must be one study's beds, or its frames."""
        paths = self.list_mode or self.sinograms
        if not paths:
            raise InputError("holds no list mode or sinograms; give the folder of the raw data, or one of its files")
        with withheld_warnings():
            stated = [read(each, model) for each in paths if (read := format_of(each).read_header)]
        on_beds = len({each.bed_mm for each in stated}) > 1
        starts = {(each.started, each.frames and each.frames.start_s[0]) for each in stated}
        if len(paths) > 1 and not (on_beds or (len(starts) == len(paths) and len({clock for clock, _ in starts}) == 1)):
            raise InputError(
                f"holds {len(paths)} scans of one bed position ({self.named(paths)}); give one of them, "
                "with its --norm and --mu-map"
            )
        return paths


def _sort(export: Export, path: Path) -> None:
    found = format_of(path)
    if found.open_events:
        export.list_mode.append(path)
    elif found.read_norm:
        export.norms.append(path)
    elif found.read_sinograms and found.read_header:
        with suppress(InputError):  # an unknown scanner is named when the file is read
            if not found.read_header(path, None).data_type.startswith("emission"):
                return
        export.sinograms.append(path)
    elif found is INTERFILE_IMAGE:
        header = Header(path)
        if header.keys_like("$umap origin"):
            export.hardware.append(path)
        elif header.text("quantification units", "").lower() in ("1/cm", "cm^-1"):
            (export.hardware if "hardware" in path.name.lower() else export.mu_maps).append(path)


def find_export(folder: Path) -> Export:
    export = Export(folder)
    with withheld_warnings():
        for path in files_in(folder):
            with open(path, "rb") as file:
                sample = Sample(path, file.read(2048))
            if is_wrapper(sample) or sample.is_named(*_HEADER_NAMES):
                with about(path):
                    _sort(export, path)
        for series in series_in(folder):
            if is_mu_map(series.first):
                export.mu_maps.append(series.files[0])
            elif series.first.get("Modality") == "CT" and "LOCALIZER" not in series.first.get("ImageType", ()):
                export.cts.append(series.files[0])
    return export


def holds_counts(folder: Path) -> bool:
    export = find_export(folder)
    return bool(export.list_mode or export.sinograms)
