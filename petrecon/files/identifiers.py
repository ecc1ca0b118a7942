"""Keeping what could identify a patient out of what is shared: entries of headers, and the names of files."""

import re
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from petrecon.files.inputs import input_paths
from petrecon.files.names import PathLike, stem_of

_IDENTIFYING = re.compile(
    r"patient(?!s?(position|orientation|weight|size|height|sex|age)$)|birth|^dob$|^mrn$|medicalrecord|accession|studyid"
    r"|^(subject|participant|person|first|last|family|given|sur|full)?name$|^(subject|participant)id$|uid$|physician"
    r"|operator|comments?$|filename|filepath|^(raw)?sources$",
)
_ENDINGS = "h5|hdf5|hs|hv|hdr|mhdr|s|v|l|n|bf|ptd|dcm|ima|petsird|nii|gz|mgz|mgh|npy|npz|mat|tsv|csv|txt|xlsx|json|toml"
_ENDINGS += "|tac|dft|bld|crv|sif|if|fdef|voistat|acqtimes|checkpoint|cdh|cdf|root|lst|img"
_FILE = re.compile(rf"(?<![^\s(=])(?:[^\s(=]*\w\.(?:{_ENDINGS})(?![\w/])|(?:[A-Z]:\\|\.{{0,2}}/)\w[^\s,;:)]*)", re.I)
_BIDS = re.compile(r"sub-[^\W_]+(_[a-z]+-[^\W_]+)*_[^\W_]+[.a-z]+")  # such a name holds a pseudonym
_HIDDEN = "[file]"


def without_identifiers(content: Any) -> Any:
    """A sidecar's content, at any depth, without the entries that name or number a person or their files."""
    if isinstance(content, list):
        return [without_identifiers(each) for each in content]
    if not isinstance(content, dict):
        return content
    kept = (key for key in content if not _IDENTIFYING.search(re.sub(r"[^a-z]", "", str(key).lower())))
    return {key: without_identifiers(content[key]) for key in kept}


def without_paths(text: str, paths: Iterable[PathLike] = ()) -> str:
    """A note or warning without the names of files, which sites often make from the patient's.

    The names are those of the inputs that have been read, these further `paths`, and whatever else looks like one.
    """
    own = [each for each in (*input_paths(), *map(Path, paths)) if str(each) in text or not _BIDS.fullmatch(each.name)]
    own = [each for each in own if not _BIDS.fullmatch(str(each))]
    whole = {str(each) for path in own for each in (path, path.absolute(), path.name)}
    parts = {name for path in own for name in (stem_of(path), *path.parts[:-1])}
    for name in sorted((each for each in whole | parts if each in text and len(each) > 1), key=len, reverse=True):
        # A folder called "data" or "scan" must not take that word out of a sentence.
        if not re.fullmatch(r"[a-z]+|[A-Z]{1,4}|[\d.]{1,4}", name):
            text = re.sub(rf"(?<![^\W_])[^\s(=]*?{re.escape(name)}(?![^\W_])[^\s,;:)]*", _HIDDEN, text)
        elif name in whole:
            text = re.sub(rf"^{re.escape(name)}(?=[:, ])", _HIDDEN, text)
    return _FILE.sub(lambda found: found[0] if _BIDS.fullmatch(found[0]) else _HIDDEN, text)
