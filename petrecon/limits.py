"""Size limits that several packages share. docs/formats.md lists them all."""

MAX_VOXELS = 2**29  # in one frame
MAX_GZIP_RATIO = 1040  # deflate cannot do better, so a file that claims more is damaged
