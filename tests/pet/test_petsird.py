"""PETSIRD files, written with its own package: an octagon of flat modules, with two layers and two rings of them."""

import itertools
import sys
from contextlib import nullcontext, suppress

import numpy as np
import pytest

from half_copying import half_copies, memory_cap
from hybrid_recon import InputError, load_scan
from pet_helpers import blob_integrals, centre_of, osem, write_description

petsird = pytest.importorskip("petsird")
helpers = pytest.importorskip("petsird.helpers")

SOURCE, SIGMA, EDGES = (24, -15, 104), 9, np.linspace(-75, 75, 6, dtype=np.float32)
ELEMENTS = np.array(list(itertools.product((80, 88), (np.arange(7) - 3) * 8.0, (-4, 4))))
MODULES = list(itertools.product(np.radians(10 + 45 * np.arange(8)), (88, 112)))


def moved(shift, turn=0.0):
    rotation = [[np.cos(turn), -np.sin(turn), 0], [np.sin(turn), np.cos(turn), 0], [0, 0, 1]]
    return petsird.RigidTransformation(matrix=np.column_stack([rotation, shift]).astype(np.float32))


def header():
    rng = np.random.default_rng(0)
    corners = [petsird.Coordinate(c=np.float32(corner)) for corner in itertools.product((-4, 4), repeat=3)]
    box = petsird.BoxSolidVolume(shape=petsird.BoxShape(corners=corners))
    elements = petsird.ReplicatedBoxSolidVolume(object=box, transforms=[moved(place) for place in ELEMENTS])
    modules = petsird.ReplicatedDetectorModule(
        object=petsird.DetectorModule(detecting_elements=elements),
        transforms=[moved((0, 0, z), turn) for turn, z in MODULES],
    )
    groups = [[-1 if a // 2 == b // 2 else (a + b) % 2 for b in range(a + 1)] for a in range(16)]
    tables = [
        petsird.ModulePairEfficiencies(values=rng.uniform(0.5, 1 + group, (28, 28)).tolist(), sgid=group)
        for group in (0, 1)
    ]
    scanner = petsird.ScannerInformation(
        model_name="octagon",
        scanner_geometry=petsird.ScannerGeometry(replicated_modules=[modules]),
        tof_bin_edges=[[petsird.BinEdges(edges=EDGES)]],
        tof_resolution=[[30.0]],
        event_energy_bin_edges=[petsird.BinEdges(edges=np.float32([430, 650]))],
        energy_resolution_at_511=[0.11],
        detection_efficiencies=petsird.DetectionEfficiencies(
            calibration_factor=0.01,
            detection_bin_efficiencies=[rng.uniform(0.6, 1.4, 16 * 28).tolist()],
            module_pair_sgidlut=[[groups]],
            module_pair_efficiencies_vectors=[[tables]],
        ),
    )
    tracer = petsird.DICOMRadiopharmaceuticalInformation(
        radiopharmaceutical_start_date_time=petsird.DateTime.from_components(2025, 1, 2, 9, 40),
        radionuclide_total_dose=200.0,
        radionuclide_code_sequence=petsird.DICOMBasicCodeSequence(code_meaning="^68^Gallium"),
    )
    exam = petsird.ExamInformation(
        start_of_acquisition=petsird.DateTime.from_components(2025, 1, 2, 10), radiopharmaceuticals=[tracer]
    )
    exam.patient.patients_weight = 80.0
    exam.patient_orientation.patient_gantry_relationship_code_sequence.code_meaning = "feet-first"
    exam.patient_orientation.patient_orientation_modifier_code_sequence.code_value = "40199007"
    return petsird.Header(scanner=scanner, exam=exam)


def span(start, stop):
    return petsird.TimeInterval(start=start, stop=stop)


def event_block(start, stop, prompts, delayeds=()):
    lists = (
        [[[petsird.CoincidenceEvent(detection_bins=pair, tof_idx=tof) for *pair, tof in part]]]
        for part in (prompts, delayeds)
    )
    fields = dict(zip(("prompt_events", "delayed_events"), lists, strict=True))
    return petsird.TimeBlock.EventTimeBlock(petsird.EventTimeBlock(time_interval=span(start, stop), **fields))


def write(path, content, blocks, writer=petsird.BinaryPETSIRDWriter):
    with writer(str(path)) as file:
        file.write_header(content)
        file.write_time_blocks(blocks)
    return path


@pytest.fixture(scope="module")
def blob(tmp_path_factory):
    """A Gaussian of 40 Bq/mL at its peak for two seconds, in the second of which each detector is dead for 20%."""
    content, rng, blocks = header(), np.random.default_rng(1), []
    places = np.concatenate(
        [
            ELEMENTS @ each.matrix[:, :3].T + each.matrix[:, 3]
            for each in content.scanner.scanner_geometry.replicated_modules[0].transforms
        ]
    )
    first, second = np.tril_indices(len(places), -1)
    integrals, along = blob_integrals(places[first], places[second], SOURCE, SIGMA)
    gains = np.array(
        [
            helpers.get_detection_efficiency(content.scanner, [0, 0], a, b)
            for a, b in zip(first.tolist(), second.tolist(), strict=True)
        ]
    )
    for start, alive in ((0, 1.0), (1000, 0.8)):
        chosen, randoms = (
            np.repeat(np.arange(len(gains)), rng.poisson(rates))
            for rates in (40 * 0.8891 * alive**2 * gains * integrals, 0.02 * (gains > 0))
        )
        tof = np.digitize(rng.normal(along[chosen], np.hypot(SIGMA, 30 / 2.355)), EDGES[1:-1])
        delayeds = np.column_stack([first[randoms], second[randoms], rng.integers(5, size=len(randoms))]).tolist()
        blocks.append(
            event_block(
                start, start + 1000, np.column_stack([first[chosen], second[chosen], tof]).tolist() + delayeds, delayeds
            )
        )
        fractions = petsird.AliveTimeFractions(singles_alive_time_fractions=[np.full(len(places), alive, np.float32)])
        blocks.append(
            petsird.TimeBlock.DeadTimeTimeBlock(
                petsird.DeadTimeTimeBlock(time_interval=span(start, start + 1000), alive_time_fractions=fractions)
            )
        )
    return write(tmp_path_factory.mktemp("petsird") / "events.bin", content, blocks)


@pytest.mark.slow
def test_a_source_has_its_place_and_its_activity(blob):
    scan = load_scan(write_description(blob.parent, blob.name, image={"voxel_mm": [5, 5, 4]}))
    assert (scan.geometry.rings, scan.geometry.tof_bins, scan.duration_s) == (5, 5, 2)
    assert scan.bq_per_g == pytest.approx(200e6 * 0.5 ** (1200 / 4062.6) / 80e3)
    assert {"DECY", "RAN", "NORM", "DTIM", "DCAL"} == set(scan.corrections)
    result = osem(scan, 3, 4)
    assert centre_of(result)[:2] == pytest.approx((-24, -15), abs=0.7)
    assert centre_of(result)[2] == pytest.approx(-104, abs=1.5)
    assert result.diagnostics["unexplained_share"] < 0.1
    # The image ends two deviations from its middle.
    totals = osem(scan, 3, 4, frames=1).image.sum((1, 2, 3)) * 5 * 5 * 4
    assert totals.tolist() == pytest.approx([40 * (2 * np.pi * SIGMA**2) ** 1.5 * 0.954] * 2, rel=0.04)


def test_dead_time_of_one_module_pair_and_triggers(tmp_path):
    def scan(share):
        (table := np.empty(1, object))[0] = [
            [share if (a, b) == (8, 0) else 1 for b in range(a + 1)] for a in range(16)
        ]
        fractions = petsird.AliveTimeFractions(module_pair_alive_time_fractions=[[table]])
        dead = petsird.DeadTimeTimeBlock(time_interval=span(0, 40), alive_time_fractions=fractions)
        content, kinds = header(), petsird.ExternalSignalTypeEnum
        content.exam.external_signals = [petsird.ExternalSignal(type=kinds.ECG_TRIGGER, id=3)]
        beats = (petsird.ExternalSignalTimeBlock(time_interval=span(at, at), signal_id=3) for at in (0, 20, 40))
        blocks = [event_block(at, at + 10, [[300, 60, 1]] * (1 + at % 20)) for at in range(0, 40, 10)]
        blocks += [petsird.TimeBlock.DeadTimeTimeBlock(dead), *map(petsird.TimeBlock.ExternalSignalTimeBlock, beats)]
        write(tmp_path / "a.petsird", content, blocks)
        return load_scan(write_description(tmp_path, "a.petsird", gates={"count": 2, "triggers": "cardiac"}))

    live, halved = scan(1), scan(0.5)
    ratios = (halved.efficiency / live.efficiency)[live.efficiency > 0]
    assert (float(ratios.min()), float(ratios.median())) == pytest.approx((0.5, 1), abs=1e-3)
    assert [(gate.read().prompts, gate.read().duration_s) for gate in live.gates] == [(2, 0.02), (22, 0.02)]


def test_ndjson_and_what_is_refused(tmp_path, monkeypatch):
    content, block = header(), event_block(0, 10, [[300, 60, 1]])
    assert load_scan(write(tmp_path / "a.ndjson", content, [block], petsird.NDJsonPETSIRDWriter)).prompts == 1
    beds = [
        petsird.TimeBlock.BedMovementTimeBlock(petsird.BedMovementTimeBlock(transform=moved((0, 0, z))))
        for z in (0, 50)
    ]
    for blocks, cause in [
        ([block, *beds], "moves the bed"),
        ([event_block(0, 10, [[999, 60, 1]])], "does not have"),
        ([], "no block of events"),
    ]:
        with pytest.raises(InputError, match=cause):
            load_scan(write(tmp_path / "a.petsird", content, blocks))
    whole = write(path := tmp_path / "a.petsird", content, [block]).read_bytes()
    for damaged, cause in [(whole[:-40], "is truncated"), (whole.replace(b"tofIdx", b"tofIDX"), "another version")]:
        path.write_bytes(damaged)
        with pytest.raises(InputError, match=cause):
            load_scan(path)
    content.scanner.tof_bin_edges[0][0].edges = EDGES + 9
    with pytest.raises(InputError, match="tofBinEdges"):
        load_scan(write(path, content, [block]))
    content.scanner.scanner_geometry.replicated_modules[0].transforms[0] = moved((0, 0, 3))
    with pytest.raises(InputError, match="like rings"):
        load_scan(write(path, content, [block]))
    monkeypatch.setitem(sys.modules, "petsird", None)
    with pytest.raises(InputError, match=r"pip install 'hybrid-recon\[petsird\]'"):
        load_scan(path)


def test_time_blocks_that_are_copied_or_missing_are_named(tmp_path):
    first, second = (event_block(start, start + 10, [[300, 60, 1]] * 3) for start in (0, 30))
    scan = load_scan(write(tmp_path / "a.petsird", header(), [first, first, second]))
    assert (scan.prompts, scan.accounts[1].counts()) == (6, {"found": 3, "used": 2, "left_out": {"copies": 1}})
    assert "Left out as copies: 1 of the 3 time blocks (at 0 ms)." in scan.warnings
    assert any("leave out 0.02 of the 0.04 s" in warning for warning in scan.warnings)


@pytest.mark.slow
def test_a_half_copied_file_is_refused_or_whole(tmp_path):
    blocks = [event_block(start, start + 10, [[300, 60, 1]] * 300) for start in range(0, 40, 10)]
    for cut in half_copies(path := write(tmp_path / "a.petsird", header(), blocks)):
        with suppress(InputError), memory_cap() if sys.platform == "linux" else nullcontext():
            scan = load_scan(path)
            assert scan.prompts == 1200 or any("being copied" in warning for warning in scan.warnings), cut


@pytest.mark.slow
def test_damaged_bytes_give_a_scan_or_one_line(tmp_path):
    rng, path = np.random.default_rng(0), tmp_path / "a.petsird"
    whole = np.fromfile(write(path, header(), [event_block(0, 10, [[300, 60, 1]] * 300)]), np.uint8)
    body, messages = whole.tobytes().index(b"octagon"), []
    for _ in range(40):
        damaged = whole.copy()
        damaged[rng.integers(body, len(whole), 2)] = rng.choice([0, 127, 255], 2)
        damaged.tofile(path)
        try:
            assert load_scan(path).efficiency.isfinite().all()
        except InputError as error:
            messages.append(str(error))
    assert messages
    assert not any("\n" in message for message in messages)
