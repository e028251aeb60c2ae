"""MGF, mzML and MS2 files."""

import base64
import gzip
import zlib

import numpy as np
import pynumpress
import pytest
from input_samples import PEAKS, crux, mgf, mgf_block, mzml, mzml_array, mzml_spectrum, term, write

from msequip_plugin.errors import InputError
from msequip_plugin.inputs import text
from msequip_plugin.inputs.psms.hits import read_hits
from msequip_plugin.inputs.spectra import collect, numpress, read_spectra
from msequip_plugin.inputs.spectra import mzml as mzml_reader
from msequip_plugin.inputs.spectra.linking import load_runs

MZ = [position for position, _ in PEAKS]


def read(tmp_path, content):
    return read_spectra(write(tmp_path / "run", content))


@pytest.mark.parametrize("block", [64, 1 << 20])
def test_mgf_fields_in_double_precision(tmp_path, monkeypatch, block):
    monkeypatch.setattr(text, "_BLOCK", block)
    content = (
        mgf_block("500.123456789 9000", TITLE="a=b", SCANS="7-9", RTINSECONDS="60-62")
        + mgf_block(TITLE="x scan=12", peaks=[])
        + mgf_block(None)
    )
    (tmp_path / "my.run.mgf.gz").write_bytes(gzip.compress(content.encode()))
    runs = read_spectra(tmp_path / "my.run.mgf.gz")
    assert runs.names == ("my.run",)
    assert runs.spectrum_id.tolist() == ["a=b", "x scan=12", "index=2"]
    assert runs.scan.tolist() == [7, 12, 3]
    assert runs.offsets.tolist() == [0, 5, 5, 10]
    assert runs.mz.tolist() == MZ * 2
    np.testing.assert_array_equal(runs.precursor_mz, [500.123456789, 500.25, np.nan])
    np.testing.assert_array_equal(runs.retention_time, [61, np.nan, np.nan])


def test_mgf_charges(tmp_path):
    blocks = [mgf_block(CHARGE=z) for z in (None, "+2", "2", "2+ and 3+", "2+,3+", "")]
    assert read(tmp_path, "CHARGE=4+\n" + "".join(blocks)).charge.tolist() == [4, 2, 2, 0, 0, 0]


@pytest.mark.parametrize(
    ("written", "seconds"),
    [
        ("60.5,62.5", 61.5),
        ("60.5, 62.5", 61.5),
        ("60.5-61.0,62.0-62.5", 61.5),
        ("60-61,62-63", 61.5),
        ("60,61,63", 61.5),
        ("62.5,60.5,61", 61.5),
        ("61,5", 61.5),
        ("60,5-62,5", 61.5),
        ("615e-1", 61.5),
    ],
)
def test_mgf_lists_of_times(tmp_path, written, seconds):
    assert read(tmp_path, mgf_block(RTINSECONDS=written)).retention_time.tolist() == [seconds]


@pytest.mark.parametrize("scans", [{}, {"title": "no number"}])
def test_each_hit_is_linked_to_the_precursor_that_it_fits(tmp_path, scans):
    lines = mgf(**scans).split("CHARGE=2+")
    spectra = write(tmp_path / "run.mgf", "PEPMASS=333.3 40 3+\nCHARGE=2+".join(lines))
    linked = load_runs(read_hits([write(tmp_path / "psms", crux())]), spectra)
    assert linked.spectrum.tolist() == [0, 2, 4, 6, 8, 10]
    assert linked.runs.charge.tolist() == [2, 3] * 6
    assert linked.runs.scan[:4].tolist() == [1, 1, 2, 2]


def test_peaks_are_sorted_and_empty_ones_dropped(tmp_path):
    untidy = [*PEAKS[::-1], (150.5, 0), (160.5, "nan"), (-1, 5)]
    runs = read(tmp_path, mgf_block(peaks=untidy) + mgf_block(peaks=[]) + mgf_block(peaks=untidy))
    assert list(zip(runs.mz, runs.intensity, strict=True)) == PEAKS * 2
    assert runs.offsets.tolist() == [0, 5, 5, 10]


@pytest.mark.parametrize(
    "change",
    [
        lambda block: block.replace(".", ","),
        lambda block: block.replace(" 30.0", "\t30.0\t1+"),
        lambda block: block.replace("\n", " \n\n"),
        lambda block: block.replace("\n175", "\n# note\nSEQ=A\n175"),
        str.lower,
    ],
)
def test_mgf_spellings(tmp_path, change):
    runs = read(tmp_path, change(mgf_block()))
    assert list(zip(runs.mz, runs.intensity, strict=True)) == PEAKS
    assert runs.precursor_mz.tolist() == [500.25]


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (mgf()[:-20], "truncated"),
        (mgf() + "BEGIN IO", "truncated"),
        (mgf().replace("END IONS\n", "", 1), "spectrum 1 has no END IONS"),
        (mgf_block() + mgf_block(peaks=[(100.5, 1), (200.5,)]), "spectrum 2.*'200.5' is not"),
        (mgf_block(peaks=[(100.5, "1,234")]), "is not an m/z and an intensity"),
        (mgf_block("abc"), "'abc' is not a number"),
        (mgf_block(RTINSECONDS="1317,18,1319,18"), "not clearly a time"),
        (mgf_block(RTINSECONDS="1,318.18"), "not clearly a time"),
        (mgf_block(CHARGE="2-"), "positive ions"),
        ("<mzXML/>", "not an MGF, mzML or MS2"),
        ("", "empty"),
        (mzml([mzml_spectrum(1)])[:-40], "truncated"),
        (mzml([mzml_spectrum(1, level=1)]), "no MS2 spectra"),
        (mzml([mzml_spectrum(1, arrays=mzml_array("MS:1000514", MZ))]), "5 m/z values and 0"),
        ("S\t1\t1\t500.2\nZ\t2\t999.4\n101.07 5\n175.1", "truncated"),
    ],
    ids=range(15),
)
def test_refusals(tmp_path, content, cause):
    with pytest.raises(InputError, match=cause):
        read(tmp_path, content)


def test_mzml_fields(tmp_path):
    runs = read(tmp_path, mzml([mzml_spectrum(scan, level=scan - 3) for scan in (4, 5, 6)]))
    assert runs.spectrum_id.tolist() == ["controllerType=0 controllerNumber=1 scan=5"]
    assert (runs.scan[0], runs.charge[0], runs.retention_time[0]) == (5, 2, 90)
    assert runs.file_index.tolist() == [1]
    assert runs.isolation_above[0] == pytest.approx(1.2)
    assert runs.scan_range.tolist() == [[100, 1500]]
    assert list(zip(runs.mz, runs.intensity, strict=True)) == PEAKS


def test_mzml_arrays_that_cannot_be_unpacked(tmp_path, monkeypatch):
    arrays = mzml_array("MS:1000514", MZ, extra=term("MS:1003780", name="zstd compression"))
    with pytest.raises(InputError, match="uses zstd"):
        read(tmp_path, mzml([mzml_spectrum(1, arrays=arrays)]))
    monkeypatch.setattr(mzml_reader, "MAX_ARRAY_BYTES", 16)
    with pytest.raises(InputError, match="damaged peaks"):
        read(tmp_path, mzml([mzml_spectrum(1)]))


def packed(values, codec):
    values = np.array(values, dtype=float)
    scale = {"linear": [1e5], "slof": [5e3], "pic": []}[codec]
    return bytes(getattr(pynumpress, f"encode_{codec}")(values, *scale))


@pytest.mark.parametrize(
    ("of_mz", "of_heights", "codec", "zipped"),
    [
        (["MS:1002312"], ["MS:1002314"], "slof", False),
        (["MS:1002746"], ["MS:1002747"], "pic", True),
        (["MS:1002746"], ["MS:1002748"], "slof", True),
        (["MS:1002312", "MS:1000574"], ["MS:1000574", "MS:1002313"], "pic", True),
    ],
)
def test_numpress_mzml(tmp_path, of_mz, of_heights, codec, zipped):
    def array(accessions, data):
        binary = base64.b64encode(zlib.compress(data) if zipped else data).decode()
        terms = "".join(term(one, name="compression" * (i > 0)) for i, one in enumerate(accessions))
        return f"<binaryDataArray>{terms}<binary>{binary}</binary></binaryDataArray>"

    heights = [height for _, height in PEAKS]
    arrays = array(["MS:1000514", *of_mz], packed(MZ, "linear"))
    arrays += array(["MS:1000515", *of_heights], packed(heights, codec))
    content = mzml([mzml_spectrum(1, arrays=arrays)])
    runs = read(tmp_path, content.replace("<spectrum ", '<spectrum defaultArrayLength="5" '))
    assert runs.mz == pytest.approx(MZ, abs=1e-5)
    assert runs.intensity == pytest.approx(heights, rel=1e-3)
    with pytest.raises(InputError, match=r"damaged peaks.*6 values"):
        read(tmp_path, content.replace("<spectrum ", '<spectrum defaultArrayLength="6" '))


@pytest.mark.parametrize("codec", ["linear", "pic", "slof"])
def test_numpress_arrays_of_any_length_are_read_and_cut_ones_do_not_end_the_process(codec):
    values = np.sort(np.random.default_rng(0).integers(100, 2000, 30))
    for length in range(len(values)):
        data = packed(values[:length], codec)
        assert numpress.unpack(data, codec, length) == pytest.approx(values[:length], rel=1e-3)
    for end in range(len(data) // 2):
        with pytest.raises(ValueError):
            numpress.unpack(data[:end], codec, length)


def test_mzml_metadata_marks_what_the_model_does_not_fit(tmp_path):
    spectra = [
        mzml_spectrum(1),
        mzml_spectrum(2, activation="MS:1000598"),
        mzml_spectrum(3, activation="MS:1002631"),
        mzml_spectrum(4, own='<referenceableParamGroupRef ref="raw"/>'),
        mzml_spectrum(5, in_scan=term("MS:1000512", "ITMS + c NSI Full ms2")),
    ]
    expected = ["", "ETD spectrum", "EThcD spectrum", collect.PROFILE, collect.ION_TRAP]
    assert read(tmp_path, mzml(spectra)).unusable.tolist() == expected


def marked_as_profile(tmp_path, positions, heights):
    arrays = mzml_array("MS:1000514", positions) + mzml_array("MS:1000515", heights)
    spectrum = mzml_spectrum(1, own=term("MS:1000128"), arrays=arrays)
    return read(tmp_path, mzml([spectrum])).unusable.tolist()


@pytest.mark.parametrize("count", [30, 800, 20_000])
def test_separate_peaks_overrule_the_term_profile(tmp_path, caplog, rng, count):
    positions = np.sort(rng.uniform(100, 1500, count))
    assert marked_as_profile(tmp_path, positions, rng.lognormal(5, 1, count)) == [""]
    assert "1 spectra are marked as profile spectra" in caplog.text


@pytest.mark.parametrize("step", [0.002, 0.03, 0.083])
@pytest.mark.parametrize(
    "shape", [[1, 4, 9, 12, 9, 4, 1], [0, 3, 0]], ids=["smooth", "single ions"]
)
def test_a_true_profile_stays_one(tmp_path, caplog, step, shape):
    positions = [at + step * point for at in MZ for point in range(len(shape))]
    assert marked_as_profile(tmp_path, positions, shape * len(MZ)) == [collect.PROFILE]
    assert not caplog.text


def test_the_filter_line_overrules_the_default_analyser(tmp_path):
    spectra = [mzml_spectrum(1), mzml_spectrum(2, in_scan=term("MS:1000512", "FTMS + c NSI"))]
    assert read(tmp_path, mzml(spectra, "MS:1000083")).unusable.tolist() == [collect.ION_TRAP, ""]


def test_peaks_show_what_an_mgf_does_not_say(tmp_path):
    profile = [(at + step * 0.002, 36 - step**2) for at in MZ for step in range(-5, 6)]
    profile += [(at + 600, height) for at, height in profile]
    blocks = [
        mgf_block(),
        mgf_block(peaks=[(round(at, 1), height) for at, height in PEAKS]),
        mgf_block(peaks=profile),
        mgf_block(TITLE="FTMS + c NSI Full ms2 500.25@etd25.00"),
    ]
    expected = ["", collect.COARSE, collect.PROFILE, "ETD spectrum"]
    assert read(tmp_path, "".join(blocks)).unusable.tolist() == expected


def test_ms2(tmp_path):
    peaks = "".join(f"{at} {height}\n" for at, height in PEAKS)
    runs = read(
        tmp_path,
        f"H\tExtractor\tx\nS\t0010\t0010\t500.75\nI\tRTime\t1.5\nZ\t2\t999.4927\n{peaks}"
        f"S\t11\t11\t600.3\nI\tActivationType\tETD\nZ\t2\t1199.6\nZ\t3\t1798.9\n{peaks}",
    )
    assert runs.scan.tolist() == [10, 11]
    assert runs.charge.tolist() == [2, 0]
    assert runs.precursor_mz == pytest.approx([500.25, 600.3], abs=1e-4)
    assert runs.retention_time[0] == 90
    assert runs.unusable.tolist() == ["", "ETD spectrum"]
    assert runs.mz.tolist() == MZ * 2
