"""Numbers and names in text files, as people, spreadsheets and Windows in other countries write them."""

import math
import unicodedata

import numpy as np
import pytest

from ct_helpers import LAB, NIKON, SKYSCAN, write_nikon, write_skyscan
from hybrid_recon import InputError
from hybrid_recon.ct.io.headers import Header
from hybrid_recon.ct.io.keys import CtDescription
from hybrid_recon.ct.io.nikon import NikonReader
from hybrid_recon.ct.io.skyscan import SkyScanReader
from hybrid_recon.formats.arrays import read_array
from hybrid_recon.formats.described_arrays import read_angles, read_noise
from hybrid_recon.formats.description import parse_description, validate
from hybrid_recon.formats.images import _refuse_decimal_commas
from hybrid_recon.formats.interfile import Interfile
from hybrid_recon.formats.numbers import read_number


def in_a_description(folder, text, layout="geometry:\n  beam: fan\n  angles_deg: [0]\n  column_mm: {}\n"):
    return described(folder, layout.format(text)).geometry.column_mm


def between_braces(folder, text):
    return in_a_description(folder, text, "geometry: {{column_mm: {}, beam: fan, angles_deg: [0]}}")


def in_interfile(folder, text):
    (folder / "a.hs").write_text(f"!INTERFILE :=\nsize (mm) := {text} ; a comment, 5\n", "utf-8")
    return Interfile(folder / "a.hs").number("size (mm)")


def in_a_vendors_header(folder, text):
    (folder / "a.log").write_text(f"[Scan] ; a comment\nSize (mm)={text} ; a comment, 5\n", "utf-8")
    return Header(folder / "a.log", "scan").number("Size (mm)")


def in_a_table(folder, text):
    (folder / "a.csv").write_text(f"Number;Size (mm)\n1;{text}\n", "utf-8")
    return read_array(folder / "a.csv")[0, 1]


def described(folder, text):
    geometry = "" if "geometry" in text else "\ngeometry: {beam: fan, angles_deg: [0], column_mm: 1}"
    (folder / "a.yaml").write_text(f"kind: ct\ndata: a.npy\naxes: [view]\n{text}{geometry}", "utf-8")
    return validate(parse_description(folder / "a.yaml"), CtDescription)


PLACES = [in_a_description, between_braces, in_interfile, in_a_vendors_header, in_a_table]
SPELLINGS = {
    **dict.fromkeys(["1.25", "1,25", "+1,25", "1,25E+00", "125e-2", "1.25 mm", "1,25mm", "0,125 cm", "1250 µm"], 1.25),
    **dict.fromkeys(["1.234,5", "1 234,5", "1'234.5", "1,234.5"], 1234.5),
}


@pytest.mark.parametrize("read", PLACES)
def test_every_kind_of_text_reads_a_number_alike(tmp_path, read):
    assert {text: read(tmp_path, text) for text in SPELLINGS} == SPELLINGS
    for text in ("1.25 or so", "1, 25", "1.2.5", "1 25", "1,2,5", "1.25 s", "1.25x2"):
        with pytest.raises(InputError):
            read(tmp_path, text)


@pytest.mark.parametrize("read", PLACES)
def test_a_comma_that_may_mark_thousands_is_refused_unless_a_program_wrote_it(tmp_path, read):
    if read is in_a_vendors_header:
        assert read(tmp_path, "1,250") == 1.25
    else:
        with pytest.raises(InputError, match=r"decimal comma .* write 1\.250 or 1250"):
            read(tmp_path, "1,250")


def test_units_follow_the_key(tmp_path):
    steps = "geometry: {beam: fan, column_mm: 1, angles_deg: {start: −1,5°, step: 0.1 rad}}"
    keys = described(tmp_path, f"water_per_mm: 0,2 /cm\nphotons: 1,000,000\ndark: 2 darks.tif\n{steps}")
    assert (keys.water_per_mm, keys.photons, keys.dark) == (0.02, 1e6, "2 darks.tif")
    assert (keys.geometry.angles_deg.start, keys.geometry.angles_deg.step) == (-1.5, pytest.approx(math.degrees(0.1)))
    assert read_noise("0,02", tmp_path, [], 1) == (None, 0.02)
    with pytest.raises(InputError, match="no unit is wanted"):
        read_number("3 mm")


def test_commas_in_a_descriptions_lists(tmp_path):
    keys = described(tmp_path, "image: {shape: [8,8, 2], voxel_mm: [1,1,2]}\nenergies_kev:\n- 40,5\n- 60 keV")
    assert (keys.image.shape, keys.image.voxel_mm, keys.energies_kev) == ([8, 8, 2], [1, 1, 2], [40.5, 60])
    for text, cause in {
        "image: {voxel_mm: [1,5, 2]}": "image.voxel_mm: '1,5' may be two numbers, or one with a decimal comma",
        "photons: 20,000": "photons: '20,000' may have a decimal comma",
        "corrections: {rings:off}": "'rings:off' by itself on line 4; write `key: value`",
    }.items():
        with pytest.raises(InputError, match=cause):
            described(tmp_path, text)


def test_json_and_metaimage_name_a_decimal_comma(tmp_path):
    (tmp_path / "a.json").write_text('{"kind": "ct", "water_per_mm": 0,02}')
    with pytest.raises(InputError, match="decimals with a point"):
        parse_description(tmp_path / "a.json")
    (tmp_path / "a.mhd").write_text("NDims = 2\nElementSpacing = 1,5 1,5\nElementDataFile = a,b.raw")
    with pytest.raises(InputError, match="ElementSpacing has a comma"):
        _refuse_decimal_commas(tmp_path / "a.mhd")


ANGLES = [-2.5, 0, 2.5, 5.25]
LISTS = {
    "decimal commas": "-2,50\r\n0,00\r\n2,50\r\n5,25\r\n",
    "some whole": "-2,5\n0\n2,5\n5,25",
    "quoted": '"Angle"\n"-2,5"\n0\n"2,5"\n"5,25"\n',
    "titles, comments and empty rows": "sep=;\nScan 7;;\n;;\n;Winkel;\n;-2,5;\n;0; # ok\n;;\n;2,5;\n;5,25°;\n",
    "numbered": "1\t-2,5\n2\t0\n3\t2,5\n4\t5,25",
    "pandas": ",time,theta\n0,9,-2.5\n1,8,0\n2,7,2.5\n3,6,5.25",
    "remarks": "angle,note\n-2.5,\n0,ok\n２．５,\n5.25,late",
    "radians": "Angle (rad)\n" + "\n".join(map(str, np.radians(ANGLES))),
    "one line": "-2.5, 0, 2.5, 5.25,",
    "one line of decimal commas": "-2,5 0 2,5 5,25",
}


@pytest.mark.parametrize("text", LISTS.values(), ids=LISTS)
def test_a_list_of_angles_reads_however_it_was_saved(tmp_path, text):
    (tmp_path / "a.csv").write_bytes(text.encode("utf-8-sig"))
    assert read_angles("a.csv", 4, tmp_path).squeeze() == pytest.approx(ANGLES)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("0,0\n1,3\n2,6\n3,9", "'3,9' may have a decimal comma, or be a row's number"),
        ("0\n3\nsix\n9", "line 3: 'six' is not a number"),
        ("1;0\n2;\n3;6\n4;9", "line 2: it has 1 values"),
        ("0,5\n999,5\n1.000\n1.000,5", "line 3: '1.000' has a point"),
        ("view,angle\n1,\n2,\n3,\n4,", "under 'view', count its rows"),
        ("5 0\n5 3\n5 6\n5 9", "give it the title Angle"),
    ],
)
def test_a_list_of_angles_that_is_in_doubt_is_refused(tmp_path, text, cause):
    (tmp_path / "a.txt").write_text(text)
    with pytest.raises(InputError, match=cause):
        read_angles("a.txt", 4, tmp_path)


def test_other_tables_keep_their_columns(tmp_path):
    (tmp_path / "a.csv").write_text("0,25\n1,30\n")
    assert read_array(tmp_path / "a.csv").tolist() == [[0, 25], [1, 30]]


@pytest.mark.parametrize(
    ("name", "encoding"),
    [("образец", "cp1251"), ("表ソ試料", "cp932"), ("Łożysko", "cp1250"), ("样品", "gbk"), ("Prüfteil", "utf-32")],
)
def test_a_header_names_its_pictures_in_any_code_page(tmp_path, name, encoding):
    header = write_nikon(tmp_path, LAB.subset(slice(3)))
    for picture in tmp_path.glob("*.tif"):  # A Mac stores a letter and its accent apart.
        picture.rename(tmp_path / picture.name.replace("part 7", unicodedata.normalize("NFD", name)))
    header.write_bytes(NIKON.replace("part 7", name).encode(encoding))
    assert len(NikonReader().pictures(header)) == 4


def test_a_header_that_is_half_copied_does_not_fall_back_on_defaults(tmp_path):
    text = SKYSCAN[: SKYSCAN.index("Rotation Direction")].ljust(len(SKYSCAN), "\0")
    with pytest.raises(InputError, match="still being copied"):
        SkyScanReader().open(write_skyscan(tmp_path, LAB.subset(slice(3)), text))
