"""Where a header and its readouts disagree, the readouts win, and the field of view keeps its size."""

from dataclasses import replace

import numpy as np

from hybrid_recon.errors import InputError
from hybrid_recon.mri.calibration.sampling import PEAK_TOLERANCE, look_like_spokes
from hybrid_recon.mri.io.mrd.geometry import directions, is_oriented
from hybrid_recon.mri.io.mrd.header import Encoding
from hybrid_recon.mri.io.mrd.layout import (
    DIRECTIONS,
    FRAME_COUNTERS,
    STEPS,
    echo_centres,
    group_numbers,
    lengths,
    occurrences,
)
from hybrid_recon.mri.io.mrd.readouts import Readouts, commonest

_MOVED_MM, _TURNED = 1.0, 0.05  # less is the jitter of rounding, or of motion correction; 0.05 is 3°
_SIEMENS_CENTRES = (5, 6)  # the user counters in which its converter puts the central line and partition
_PROBED_READOUTS = 48
_KSPACE_PEAK = 0.7  # the share of the energy in three central slices that shows them to be partitions


def fit_slices(readouts: Readouts) -> None:
    """Tells slices apart by their position if their counter does not, and refuses images that are not one."""
    heads, imaging = readouts.heads, readouts.imaging
    counters = heads["idx"]
    lines = group_numbers(*(counters[name][imaging] for name in ("slice", "average", *FRAME_COUNTERS, *STEPS)))
    places = group_numbers(np.nan_to_num(heads["position"]).round(1), np.nan_to_num(heads["slice_dir"]).round(2))
    if group_numbers(lines, places[imaging]).max() + 1 >= 2 * (lines.max() + 1):
        counters["slice"] = group_numbers(counters["slice"], places)
        readouts.warn("Readouts with one slice number lie at several positions, which were taken as separate slices.")

    own = heads[imaging]
    images = group_numbers(*(own["idx"][name] for name in ("slice", *FRAME_COUNTERS)))
    first_of_image, first_of_slice = (
        own[np.unique(groups, return_index=True)[1][groups]] for groups in (images, group_numbers(own["idx"]["slice"]))
    )
    if (own["channel_mask"] != first_of_image["channel_mask"]).any():
        raise InputError("its channel_mask changes within an image, so its readouts are of different coils")
    # Siemens gives the table's position in µm.
    table = own["patient_table_position"] / (1000 if readouts.header.is_from("siemens") else 1)
    moves = np.abs(np.nan_to_num(table - table[0], posinf=0)).max(1)
    if (np.abs(moves - moves[np.unique(images, return_index=True)[1][images]]) > _MOVED_MM).any():
        raise InputError("its patient_table_position changes within an image; moving-table scans are not supported")
    if (moves > _MOVED_MM).any():
        readouts.warn("The table moved between images. Their positions are those in the magnet, not in the patient.")
    if is_oriented(own).all():
        if np.abs(directions(own) - directions(first_of_image)).max() > _TURNED:
            raise InputError(
                "its read_dir or phase_dir turns within an image, as in PROPELLER; store the readouts' "
                "trajectory under fixed directions"
            )
        turned = np.abs(directions(own) - directions(first_of_slice)).max() > _TURNED
        if turned or np.abs(own["position"] - first_of_slice["position"]).max() > _MOVED_MM:
            readouts.warn("A slice moves or turns during the scan. All its images are placed where it was first.")


def add_table_offset(readouts: Readouts) -> None:
    """Takes positions from the isocentre to the frame of reference. Corrections that need the former come first."""
    header = readouts.header
    if not any(offset := header.table_offset_mm):
        return
    if header.is_from("siemens") and np.isfinite(offset).all():
        readouts.heads["position"] += offset
        return
    # The format does not say whether the readouts' positions include it.
    facts = {key: value for key, value in header.acquisition.items() if key != "FrameOfReferenceUID"}
    readouts.header = replace(header, acquisition=facts)
    readouts.warn(
        f"The header's relativeTablePosition, {offset}, has no known meaning for this vendor. It was not added to the "
        "image's position, so the output does not claim the scanner's frame of reference."
    )


def fit_partitions(readouts: Readouts) -> None:
    """A scan is 3D if, and only if, its partitions are encoded."""
    encoding, heads = readouts.encoding, readouts.heads[readouts.imaging]
    if readouts.header.is_from("siemens"):
        _use_siemens_centres(readouts)
    if np.ptp(heads["idx"][STEPS[1]]):
        _fit_steps(readouts, 2)
    elif (depth := int(encoding.matrix[2])) > 1:
        _refuse_partitions_as_slices(readouts)
        positions = np.unique(np.nan_to_num(heads["position"]), axis=0)
        spacing = np.linalg.norm(np.ptp(positions, axis=0)) / max(len(positions) - 1, 1)
        thickness = encoding.image_fov_mm[2]
        thickness /= 1 if thickness < 1.5 * spacing else encoding.image_matrix[2]
        readouts.encoding = readouts.encoding.resized(2, 1, thickness, thickness)
        readouts.warn(
            f"The header has {depth} partitions and the readouts encode none, so they were read as 2D slices."
        )
    if readouts.header.is_from("siemens"):
        # Siemens' directions are those of an image made by the forward transform, and ours is made by the inverse.
        for name in DIRECTIONS[: 3 if readouts.encoding.matrix[2] > 1 else 2]:
            readouts.heads[name] *= -1


def fit_plane(readouts: Readouts, oversampling: float | None = None) -> None:
    """Fits the matrix of a Cartesian scan. `oversampling` is that of the readout, if the user gave it."""
    before, heads = readouts.encoding, readouts.heads
    if before.centre_sample is not None:
        unset = readouts.imaging & (heads["center_sample"] == 0) & (heads["number_of_samples"] > before.centre_sample)
        heads["center_sample"][unset] = before.centre_sample
    own = heads[readouts.imaging]
    longest, centred = int(lengths(own).max()), (np.abs(echo_centres(own) - lengths(own) / 2) <= 1).all()
    # Only ParaVision, which says so in parameters of its own, fills half of a readout with zeros.
    halved = (
        centred and own["number_of_samples"].max() <= before.matrix[0] / 2 and not readouts.header.is_from("bruker")
    )
    resized = _fit_steps(readouts, 1, shrink=halved) or halved
    encoding = readouts.encoding
    if encoding.gradient is not None and longest > encoding.matrix[0] and not resized and oversampling is None:
        # The converter's stylesheet for EPI leaves the readout's oversampling out of the encoded space.
        ratio = (count := int(own["number_of_samples"].max())) / encoding.matrix[0]
        readouts.encoding = encoding.resized(0, count, encoding.fov_mm[0] * ratio)
    elif resized or oversampling is not None or longest > encoding.padded_matrix()[0]:
        centres = echo_centres(own)
        plausible = (np.abs(centres / lengths(own) - 0.5) < 0.4).all() and not readouts.header.is_placeholder
        if not plausible:
            heads["center_sample"][readouts.imaging] = 0
        width = max(2 * int(np.maximum(centres, lengths(own) - centres - 1).max()), longest) if plausible else longest
        if oversampling is None:
            # Of the usual factors, the one that makes the pixels most nearly square.
            square = width * encoding.fov_mm[1] / encoding.matrix[1] / encoding.image_fov_mm[0]
            usual = (1, 2, encoding.fov_mm[0] / encoding.image_fov_mm[0])
            oversampling = min(usual, key=lambda factor: abs(np.log(factor / square)))
            readouts.warn(
                f"The header encodes {before.matrix[0]} x {before.matrix[1]}, and the readouts {width} x "
                f"{encoding.matrix[1]}. The readouts' matrix was used, with the header's field of view and a readout "
                f"oversampling of {oversampling:.3g}; a description can give `fov_mm` and `trajectory.oversampling`."
            )
        readouts.encoding = encoding.resized(0, width, oversampling * encoding.image_fov_mm[0])
    _doubt_contradicted_counters(readouts, before)


def _doubt_contradicted_counters(readouts: Readouts, stated: Encoding) -> None:
    """A wrong order of lines still gives an image, and with one coil the data cannot show that it is wrong."""
    lines, matrix = readouts.heads["idx"][STEPS[0]][readouts.imaging].astype(int), readouts.encoding.matrix
    if readouts.header.is_placeholder:
        samples = int(readouts.heads["number_of_samples"][readouts.imaging].max())
        # Its protocol may leave the readout's oversampling in or out.
        doubted = matrix[1] != stated.matrix[1] or samples not in (stated.matrix[0], stated.image_matrix[0])
    else:
        doubted = matrix[1] > stated.padded_matrix()[1] and bool((np.diff(lines) == 1).all())
    if doubted:
        readouts.doubts.append(
            "The header contradicts the readouts, and nothing else says where they lie in k-space: they may be echoes, "
            "segments or reversed lines. Give the Pulseq file as `sequence` in a description, or save them as an array."
        )


def number_unlabelled_lines(readouts: Readouts) -> None:
    """If no counter numbers the lines, as in a Pulseq scan without labels, they are taken in their order."""
    counters, imaging = readouts.heads["idx"], readouts.imaging
    if np.ptp(counters[STEPS[0]][imaging]):
        return
    images = group_numbers(*(counters[name][imaging] for name in ("slice", "average", STEPS[1], *FRAME_COUNTERS)))
    counters[STEPS[0]][imaging] = occurrences(images)
    refuse_unlabelled_spokes(readouts)
    energies = _energies(readouts, imaging, STEPS[0])
    strong = np.flatnonzero(energies >= energies.max() / 2)
    if np.abs(strong / len(energies) - 0.5).max() > 0.25:
        raise InputError(
            "does not number its lines, and they do not run once through k-space in order; save them as an array, and "
            "name its axes in a scan description"
        )
    readouts.warn("No counter numbers the lines, so they were taken to run through k-space in their order.")


def refuse_unlabelled_spokes(readouts: Readouts) -> None:
    counters, rows = readouts.heads["idx"], readouts.imaging.copy()
    partitions = np.unique(counters[STEPS[1]][rows])
    rows &= (counters["slice"] == commonest(counters["slice"][rows])) & (
        lengths(readouts.heads) == lengths(readouts.heads[rows][0])
    )
    rows &= counters[STEPS[1]] == partitions[len(partitions) // 2]
    firsts = np.flatnonzero(rows)[np.unique(counters[STEPS[0]][rows], return_index=True)[1]]
    probed = np.isin(np.arange(len(rows)), firsts[:: len(firsts) // _PROBED_READOUTS + 1])
    if probed.any() and look_like_spokes(np.stack([samples for _, samples in readouts.samples(probed)])):
        raise InputError(
            "is said to be Cartesian, but every readout passes through the centre of k-space, as radial spokes do, and "
            "no trajectory is stored; give `trajectory.angles_deg` in a description of kind mri_radial"
        )


def _use_siemens_centres(readouts: Readouts) -> None:
    """The header's are worked out from the protocol, and are wrong for some partial-Fourier and radial scans."""
    heads = readouts.heads
    for space in np.unique(heads["encoding_space_ref"][readouts.imaging | readouts.calibrating]):
        rows = readouts.imaging if heads["encoding_space_ref"][readouts.imaging][0] == space else readouts.calibrating
        users = heads["idx"]["user"][rows & (heads["encoding_space_ref"] == space)]
        for axis, index in enumerate(_SIEMENS_CENTRES, 1):
            if centre := commonest(users[:, index]):
                readouts.encodings[space] = readouts.encodings[space].centred_on(axis, centre)
    heads["idx"]["user"][:, _SIEMENS_CENTRES] = 0


def _energies(readouts: Readouts, rows: np.ndarray, counter: str) -> np.ndarray:
    """Of the strongest of `rows` at each value of a counter."""
    energies = np.zeros(int(readouts.heads["idx"][counter][rows].max()) + 1)
    for row, samples in readouts.samples(rows):
        value = readouts.heads["idx"][counter][row]
        energies[value] = np.fmax(energies[value], np.square(np.abs(samples), dtype=float).sum())
    return energies


def _fit_steps(readouts: Readouts, axis: int, shrink: bool = False) -> bool:
    """Whether the matrix had to change along the lines (axis 1) or partitions (2). It may `shrink` to the readouts."""
    encoding, counters, name = readouts.encoding, readouts.heads["idx"], STEPS[axis - 1]
    steps = np.unique(counters[name][readouts.imaging]).astype(int)
    low, high, size = int(steps[0]), int(steps[-1]), int(encoding.padded_matrix()[axis])
    given = encoding.centres[axis - 1]
    resize = high - low >= size or (shrink and high - low < size / 2) or readouts.header.is_placeholder
    stated = encoding.matrix[axis] // 2 if given is None else given
    # Siemens' converter puts the central partition of every radial scan at 0.
    if len(steps) < 2 or (not resize and low < stated <= high):
        return False
    first = readouts.imaging.copy()
    for other in ("average", *FRAME_COUNTERS):
        first &= counters[other] == counters[other][readouts.imaging][0]
    centre, middle = int(_energies(readouts, first, name).argmax()), (low + high + 1) // 2
    if len(steps) == high - low + 1 and abs(centre - middle) <= min(PEAK_TOLERANCE, len(steps) // 8):
        centre = middle
    readouts.encoding = encoding.centred_on(axis, centre)
    if not resize and centre == stated:
        return False
    if not resize:
        readouts.warn(
            f"The header's centre is not within the {name} of the readouts, so their strongest, {centre}, was used."
        )
        return False
    size = max(2 * max(centre - low, high - centre), high - low + 1)
    readouts.encoding = replace(readouts.encoding.resized(axis, size), lines=None)
    if axis == 2 and size != encoding.matrix[2]:
        readouts.warn(f"The header encodes {encoding.matrix[2]} partitions, and the readouts {size}, which were used.")
    return True


def _refuse_partitions_as_slices(readouts: Readouts) -> None:
    """GE's converter numbers partitions as slices, whether or not the scanner has transformed them."""
    if readouts.header.is_from("ge"):
        energies = _energies(readouts, readouts.imaging, "slice")
        middle = len(energies) // 2
        if len(energies) >= 8 and energies[middle - 1 : middle + 2].sum() > _KSPACE_PEAK * energies.sum():
            raise InputError(
                "its slices are partitions of a 3D scan that are still in k-space; number them by kspace_encode_step_2"
            )
