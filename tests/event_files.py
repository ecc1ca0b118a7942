"""Events in other programs' formats, written from those formats' descriptions."""

import json

import numpy as np

CASTOR_AXES, RIGHT_HANDED = np.array([1, -1, -1]), np.array([1, 1, -1])


def _records(path, **fields):
    np.rec.fromarrays(fields.values(), names=list(fields)).tofile(path)


def _lut(path, table):
    np.hstack([table.positions_mm * CASTOR_AXES, table.directions * CASTOR_AXES]).astype("<f4").tofile(path)


def write_castor(folder, panels, events, randoms_per_s=None):
    """events.Cdh, norm.Cdh and histogram.Cdh, with panels.hscan and panels.geom. The .geom has its rings reversed."""
    table, f4, u4 = panels.table, np.float32, np.uint32
    _lut(folder / "panels.lut", table)
    sizes = f"crystals size depth: {panels.depth_mm}\n"
    sizes += f"crystals size trans: {panels.pitch_mm}\ncrystals size axial: {panels.pitch_mm}\n"
    per_layer = ",".join([str(len(table) // panels.n_layers)] * panels.n_layers)
    (folder / "panels.hscan").write_text(
        f"scanner name: panels\nnumber of elements: {len(table)}\nnumber of crystals in layer: {per_layer}\n{sizes}"
    )
    radii = ",".join(str(panels.distance_mm + i * panels.depth_mm) for i in range(panels.n_layers))
    (folder / "panels.geom").write_text(
        f"number of layers: {panels.n_layers}\nscanner radius: {radii} # mm\nnumber of rsectors: {panels.n_panels}\n"
        f"number of crystals transaxial: {panels.n_across}\nnumber of crystals axial: {panels.n_rings}\n{sizes}"
    )

    def header(name, mode, n, more):
        (folder / f"{name}.Cdh").write_text(
            f"Scanner name: panels\nData filename: {name}.cdf\nNumber of events: {n}\nData mode: {mode}\nData type: "
            f"PET\n"
            f"Start time (s): 0\nDuration (s): 60\nIsotope: F18\n{more}"
        )

    fields, more = {"ms": u4(events.time_s * 1000)}, ""
    if randoms_per_s is not None:
        fields["r"], more = np.full(len(events.first), randoms_per_s, f4), "Random correction flag: 1\n"
    if panels.tof_fwhm_ps:
        fields["tof"] = f4(events.tof_ps)
        more += f"TOF information flag: 1\nTOF resolution (ps): {panels.tof_fwhm_ps}\n"
        more += "List TOF measurement range (ps): 3000\n"
    _records(folder / "events.cdf", **fields, a=u4(events.first), b=u4(events.second))
    header("events", "list-mode", len(events.first), more)

    a, b = np.triu_indices(len(table), 1)
    line = table.positions_mm[b] - table.positions_mm[a]
    cosines = -(line * table.directions[a]).sum(axis=1), (line * table.directions[b]).sum(axis=1)
    faces = np.minimum(*cosines) > 1e-6
    a, b, n = (
        u4(a[faces]),
        u4(b[faces]),
        f4((line[faces] ** 2).sum(axis=1) ** 2 / np.prod(cosines, axis=0)[faces] / 1e4),
    )
    _records(folder / "norm.cdf", n=n, a=a, b=b)
    header("norm", "normalization", len(a), "Normalization correction flag: 1\n")
    ends = np.sort([events.first, events.second], axis=0)
    counts = np.bincount(ends[0] * len(table) + ends[1], minlength=len(table) ** 2)[a * len(table) + b]
    _records(folder / "histogram.cdf", ms=0 * a, n=n, counts=f4(counts), a=a, b=b)
    header("histogram", "histogram", len(a), "Normalization correction flag: 1\n")


def write_yrt(folder, panels, events, sign=-1):
    """Its manual has t₂ - t₁."""
    _lut(folder / "yrt.lut", panels.table)
    counts = {"detsPerRing": panels.n_panels * panels.n_across, "numRings": panels.n_rings, "numDOI": panels.n_layers}
    (folder / "yrt.json").write_text(json.dumps(counts | {"detCoord": "yrt.lut", "minAngDiff": 1}))
    tof = {"tof": np.float32(sign * events.tof_ps)} if panels.tof_fwhm_ps else {}
    _records(
        folder / "events.lmDat",
        ms=np.uint32(events.time_s * 1000),
        a=np.uint32(events.first),
        b=np.uint32(events.second),
        **tof,
    )


def write_gate(path, panels, events, version=9, axes="XYZ"):
    import uproot

    def branches(events):
        found, late_s = {}, 0 if events.tof_ps is None else events.tof_ps * 1e-12
        for end, crystals, time_s in (("1", events.first, events.time_s + late_s), ("2", events.second, events.time_s)):
            positions = (panels.table.positions_mm[crystals] * RIGHT_HANDED).T
            if version == 9:
                layer, ring, panel, place = np.int32(np.unravel_index(crystals, panels.shape))
                own = {
                    "time": time_s,
                    "rsectorID": panel,
                    "crystalID": ring * panels.n_across + place,
                    "layerID": layer,
                }
                own |= {f"globalPos{axis}": np.float32(each) for axis, each in zip(axes, positions)}
                found |= {name + end: values for name, values in own.items()}
            else:
                found |= {f"GlobalTime{end}": time_s * 1e9}
                found |= {f"PostPosition{end}_{axis}": each for axis, each in zip(axes, positions)}
        return found

    is_delayed = np.zeros(len(events.first), bool) if events.is_delayed is None else events.is_delayed
    with uproot.recreate(path) as file:
        for name, chosen in (("Coincidences", ~is_delayed), ("delay", is_delayed)):
            if chosen.any():
                own = branches(events[chosen])
                file.mktree(name, {key: values.dtype for key, values in own.items()}).extend(own)


def write_any_petsird(path, panels, events):
    """Each layer is a type of module, and each panel a module."""
    import petsird as p

    def moved(turn, shift):
        return p.RigidTransformation(matrix=np.column_stack([turn, shift]).astype("f4"))

    def edges(*values):
        return p.BinEdges(edges=np.array(values, "f4"))

    half = np.array([panels.depth_mm, panels.pitch_mm, panels.pitch_mm]) / 2
    box = p.BoxShape(corners=[p.Coordinate(c=np.float32(half * (2 * np.array(at) - 1))) for at in np.ndindex(2, 2, 2)])
    places = (
        np.indices((panels.n_rings, panels.n_across)).reshape(2, -1).T
        - [(panels.n_rings - 1) / 2, (panels.n_across - 1) / 2]
    ) * panels.pitch_mm
    elements = p.ReplicatedBoxSolidVolume(
        object=p.BoxSolidVolume(shape=box), transforms=[moved(np.eye(3), [0, u, -z]) for z, u in places]
    )
    types = [
        p.ReplicatedDetectorModule(
            object=p.DetectorModule(detecting_elements=elements),
            transforms=[
                moved(
                    np.column_stack([out, side, [0, 0, 1]]),
                    out * (panels.distance_mm + (layer + 0.5) * panels.depth_mm),
                )
                for out, side in zip(panels.normals, panels.sideways)
            ],
        )
        for layer in range(panels.n_layers)
    ]
    tof_mm = np.linspace(-150, 150, 101 if panels.tof_fwhm_ps else 2)
    pairs = [range(a + 1) for a in range(panels.n_layers)]
    scanner = p.ScannerInformation(
        model_name="panels",
        scanner_geometry=p.ScannerGeometry(replicated_modules=types),
        tof_bin_edges=[[edges(*tof_mm) for _ in row] for row in pairs],
        tof_resolution=[[(panels.tof_fwhm_ps or 2000) * 0.15 for _ in row] for row in pairs],
        event_energy_bin_edges=[edges(400, 650) for _ in types],
    )
    swapped = events.first < events.second
    layer, ring, panel, place = np.unravel_index(np.sort([events.first, events.second], axis=0)[::-1], panels.shape)
    bins = (panel * panels.n_rings + ring) * panels.n_across + place
    offsets_mm = np.where(swapped, -0.15, 0.15) * (0 if events.tof_ps is None else events.tof_ps)
    rows = np.column_stack([*bins, np.searchsorted(tof_mm[1:-1], offsets_mm)])
    listed = [
        [
            [
                p.CoincidenceEvent(detection_bins=own[:2], tof_idx=own[2])
                for own in rows[(layer[0] == a) & (layer[1] == b)].tolist()
            ]
            for b in row
        ]
        for a, row in enumerate(pairs)
    ]
    with p.BinaryPETSIRDWriter(str(path)) as writer:
        writer.write_header(p.Header(scanner=scanner))
        block = p.EventTimeBlock(time_interval=p.TimeInterval(start=0, stop=60000), prompt_events=listed)
        writer.write_time_blocks([p.TimeBlock.EventTimeBlock(block)])


def _inveon_header(path, file_type, lines, n_frames=1):
    study = "# a comment\nmodel 5001\nisotope F-18\nisotope_half_life 6586.2\nsubject_orientation 2\n"
    study += "scan_time Mon Jun  3 10:00:30 2024\ninjection_time Mon Jun  3 10:00:00 2024\n"
    frames = "".join(
        f"frame {t}\nframe_start {60 * t}\nframe_duration 60\nscale_factor {t + 1}\nend_of_header\n"
        for t in range(n_frames)
    )
    path.with_name(path.name + ".hdr").write_text(f"file_type {file_type}\n{study}{lines}end_of_header\n{frames}")


def write_inveon_image(path, values):
    values.astype("<i2").tofile(path)
    sizes = "".join(f"{axis}_dimension {n}\npixel_size_{axis} 0.8\n" for axis, n in zip("zyx", values.shape[1:]))
    units = "calibration_units 1\ncalibration_factor 10\nisotope_branching_fraction 0.967\ndecay_correction_applied 0\n"
    _inveon_header(path, 5, f"data_type 2\n{sizes}{units}", len(values))


def write_inveon_sinogram(path, stored, ring_difference, file_type=2):
    """`stored` is (frame, plane, view, bin), with the planes in the file's order."""
    stored.astype("<f4").tofile(path)
    sizes = f"x_dimension {stored.shape[3]}\ny_dimension {stored.shape[2]}\nspan 3\nring_difference {ring_difference}\n"
    _inveon_header(path, file_type, f"data_type 4\ndata_order 1\n{sizes}", len(stored))


def write_inveon_events(path, time_s, first, second):
    """A time mark comes before each event."""
    marks = 0xA0 << 36 | np.int64(np.asarray(time_s) * 5000) + 777
    words = np.column_stack([marks, 1 << 42 | np.int64(first) << 19 | np.int64(second)]).ravel()
    words.astype("<u8").view("u1").reshape(-1, 8)[:, :6].tofile(path)
    _inveon_header(path, 1, "", 0)
