"""What `--scanner` names: a shipped model, a TOML file, or another program's table of crystals."""

from pathlib import Path

from petrecon.errors import about
from petrecon.files.names import PathLike
from petrecon.geometry import ScannerModel, load_scanner
from petrecon.geometry.crystal_table import CrystalTable
from petrecon.geometry.models import model_of
from petrecon.io.formats import gate, yrt
from petrecon.io.formats.castor import scanner as castor
from petrecon.io.sidecar import read_json


def read_scanner(scanner: ScannerModel | CrystalTable | PathLike | None) -> ScannerModel | None:
    if scanner is None or isinstance(scanner, ScannerModel):
        return scanner
    if isinstance(scanner, CrystalTable):
        return model_of(scanner)
    if (path := Path(scanner)).suffix.lower() not in (".hscan", ".geom", ".json"):
        return load_scanner(scanner)
    with about(path):
        if path.suffix.lower() != ".json":
            return model_of(castor.read_scanner(path))
        return model_of((gate if "translation" in read_json(path) else yrt).read_scanner(path))
