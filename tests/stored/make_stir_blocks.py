"""Writes stir-blocks.hs and stir-blocks.json: a header of flat blocks, and STIR's own places of some crystals.

Run it in this folder, with the Python of conda-forge's STIR 6.3.
"""

import json
import os

import stir

KEYS = """Scanner parameters :=
Scanner type := blocks
Number of rings := 4
Number of detectors per ring := 48
Inner ring diameter (cm) := 10.4512
Average depth of interaction (cm) := 0.5
Distance between rings (cm) := 0.42
Default bin size (cm) := 0.2
View offset (degrees) := 0
Maximum number of non-arc-corrected bins := 25
Default number of arc-corrected bins := 25
Number of blocks per bucket in transaxial direction := 2
Number of blocks per bucket in axial direction := 2
Number of crystals per block in axial direction := 2
Number of crystals per block in transaxial direction := 4
Number of detector layers := 1
Number of crystals per singles unit in axial direction := 1
Number of crystals per singles unit in transaxial direction := 1
Scanner geometry (BlocksOnCylindrical/Cylindrical/Generic) := BlocksOnCylindrical
Distance between crystals in axial direction (cm) := 0.4
Distance between crystals in transaxial direction (cm) := 0.7
Distance between blocks in axial direction (cm) := 0.84
Distance between blocks in transaxial direction (cm) := 3.02
End scanner parameters :=
"""
HEADER = f"""!INTERFILE :=
!imaging modality := PT
name of data file := stir-blocks.s
originating system := blocks
imagedata byte order := LITTLEENDIAN
!type of data := PET
!PET data type := Emission
applied corrections := {{None}}
!number format := float
!number of bytes per pixel := 4
number of dimensions := 4
matrix axis label [4] := segment
!matrix size [4] := 3
matrix axis label [3] := view
!matrix size [3] := 24
matrix axis label [2] := axial coordinate
!matrix size [2] := {{3,4,3}}
matrix axis label [1] := tangential coordinate
!matrix size [1] := 25
minimum ring difference per segment := {{-1,0,1}}
maximum ring difference per segment := {{-1,0,1}}
{KEYS}!END OF INTERFILE :=
"""

with open("stir-blocks.hs", "w") as file:
    file.write(HEADER)
with open("stir-blocks.s", "wb") as file:
    file.write(bytes(4 * 10 * 24 * 25))
data = stir.ProjData.read_from_file("stir-blocks.hs")
scanner, rows = data.get_proj_data_info().get_scanner(), []
for ring, crystal in [(0, 0), (1, 5), (2, 13), (3, 30), (0, 47)]:
    place = scanner.get_coordinate_for_det_pos(stir.DetectionPosition(crystal, ring, 0))
    rows.append([48 * ring + crystal, *(round(each, 3) for each in (place.x(), place.y(), place.z()))])
os.remove("stir-blocks.s")
with open("stir-blocks.json", "w") as file:
    json.dump(rows, file)
