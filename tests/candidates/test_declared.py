"""What the engines declare, and how it is checked against their hits."""

import gzip
import re

import pytest
from searches import (
    CHYMOTRYPSIN,
    PROTEINS,
    TRYPSIN,
    digested,
    spaces_of,
    unspecific,
    write_crux,
    write_mzid,
    write_pepxml,
    write_tandem,
)

from msequip_plugin.errors import SettingsError
from msequip_plugin.inputs.psms.hits import hits_from_psms, read_hits, to_psms

TRYPTIC = digested(TRYPSIN, 200)
DIGESTION = ("enzyme", "specificity", "missed_cleavages", "min_length", "max_length")
CHANGES = ("fixed_modifications", "variable_modifications", "max_variable_modifications")
WINDOW = ("precursor_tolerance_ppm", "isotope_errors")
TANDEM = {
    "protein, cleavage site": "[RK]|{P}",
    "scoring, maximum missed cleavage sites": 3,
    "protein, quick acetyl": "no",
    "protein, quick pyrolidone": "no",
}


def found(psms, names=DIGESTION, **settings):
    values = spaces_of(psms, **settings)["run"].as_settings()
    return tuple(values[name] for name in names)


def tide(folder, peptides=TRYPTIC, name="tide-search.target.txt", **files):
    for command, text in files.items():
        (folder / f"tide-{command}.params.txt").write_text(text.replace(" ", "\n"))
    return write_crux(folder, {"run": peptides}, name)


def test_xtandem(tmp_path, caplog):
    notes = TANDEM | {
        "protein, cleavage semi": "yes",
        "protein, quick pyrolidone": "yes",
        "residue, modification mass": "57.022@C",
        "residue, potential modification mass": "15.994915@2M, 0.984@N,42.0106@[, -28.03@J",
    }
    psms = write_tandem(tmp_path, TRYPTIC, notes)
    assert found(psms) == ("trypsin", "semi", 3, 7, 40)
    variable = {"Oxidation": ["M"], "Deamidated": ["N"], "Acetyl": ["N-term"]}
    variable |= {"Gln->pyro-Glu": ["N-term:Q"], "Glu->pyro-Glu": ["N-term:E"]}
    variable |= {"Ammonia-loss": ["N-term:C"]}
    assert found(psms, CHANGES) == ({"Carbamidomethyl": ["C"]}, variable, 2)
    assert "narrower" not in caplog.text


@pytest.mark.parametrize("fixed", ["", "71.037@C"])
def test_xtandem_closes_no_ring_on_c_without_carbamidomethyl(tmp_path, fixed):
    notes = TANDEM | {"protein, quick pyrolidone": "yes", "residue, modification mass": fixed}
    variable = found(write_tandem(tmp_path, TRYPTIC, notes), CHANGES)[1]
    assert list(variable) == ["Gln->pyro-Glu", "Glu->pyro-Glu"]


def test_xtandem_with_two_sets_of_fixed_modifications(tmp_path):
    notes = {"residue, modification mass": "57.021@C", "residue, modification mass 1": "71.037@C"}
    fixed, variable, _ = found(write_tandem(tmp_path, TRYPTIC, TANDEM | notes), CHANGES)
    assert (fixed, variable) == ({}, {"Carbamidomethyl": ["C"], "Propionamide": ["C"]})


def test_xtandems_cuts_between_d_and_p_break_no_rule(tmp_path, caplog):
    cuts = [re.search("(?<=D)P[^KR]{6,25}[KR](?!P)", one) for one in PROTEINS]
    peptides = [cut[0] for cut in cuts if cut]
    assert len(peptides) > 0.05 * len(TRYPTIC)
    assert found(write_tandem(tmp_path, TRYPTIC + peptides, TANDEM))[:2] == ("trypsin", "full")
    assert not caplog.text


def test_a_terminal_mass_declared_on_one_residue_is_added_for_another(tmp_path):
    lost = {"Q": "Gln->pyro-Glu", "N": "Ammonia-loss"}
    peptides = [f"[{lost[one[0]]}]-{one}" if one[0] in lost else one for one in TRYPTIC]
    psms = write_crux(tmp_path, {"run": peptides})
    (tmp_path / "tide-search.params.txt").write_text(
        "mods-spec=C+0\nnterm-peptide-mods-spec=1Q-17.0265"
    )
    assert found(psms, CHANGES)[1] == {"Gln->pyro-Glu": ["N-term:Q"], "Ammonia-loss": ["N-term:N"]}


NO_CLEAVAGE = """<userParam name="NumTolerableTermini" value="0"/><Enzymes>
<Enzyme id="NoCleavage" semiSpecific="true" missedCleavages="-1"><EnzymeName>
<cvParam accession="MS:1001955" name="no cleavage"/></EnzymeName></Enzyme></Enzymes>"""


@pytest.mark.parametrize("settings", [{}, {"enzyme": "no-cleavage", "specificity": "full"}])
@pytest.mark.parametrize("protocol", [NO_CLEAVAGE, ""], ids=["declared", "inferred"])
def test_a_fasta_of_ready_cut_peptides(tmp_path, caplog, protocol, settings):
    psms = write_mzid(tmp_path, TRYPTIC, protocol)
    (tmp_path / "db.fasta").write_text("".join(f">P{n}\n{one}\n" for n, one in enumerate(TRYPTIC)))
    assert found(psms, **settings)[:3] == ("no-cleavage", "full", 0)
    assert not caplog.text


def test_no_cleavage_as_a_name_for_a_search_without_an_enzyme(tmp_path):
    assert found(write_mzid(tmp_path, unspecific(200), NO_CLEAVAGE))[:2] == ("no-enzyme", "none")


def test_xtandem_without_an_enzyme(tmp_path):
    notes = {"protein, cleavage site": "[X]|[X]", "scoring, maximum missed cleavage sites": 50}
    assert found(write_tandem(tmp_path, unspecific(200), notes)) == ("no-enzyme", "none", 0, 8, 15)


@pytest.mark.parametrize(("ends", "specificity"), [(2, "full"), (1, "semi"), (0, "none")])
def test_msgf(tmp_path, ends, specificity):
    named = {"NumTolerableTermini": ends, "MinPepLength": 6, "MaxPepLength": 32}
    named["MaxNumModifications"] = 3
    protocol = f"""<AdditionalSearchParams>
{"".join(f'<userParam name="{name}" value="{value}"/>' for name, value in named.items())}
</AdditionalSearchParams><ModificationParams>
<SearchModification fixedMod="false" massDelta="42.010563" residues="."><SpecificityRules>
<cvParam accession="MS:1002057"/></SpecificityRules></SearchModification></ModificationParams>
<Enzymes><Enzyme id="Tryp" semiSpecific="{str(ends < 2).lower()}" missedCleavages="-1">
<EnzymeName><cvParam accession="MS:1001251" name="Trypsin"/></EnzymeName></Enzyme></Enzymes>"""
    psms = write_mzid(tmp_path, digested("(?<=[KR])", 200), protocol)
    assert found(psms) == ("trypsin/p", specificity, 1, 6, 32)
    assert found(psms, CHANGES) == ({}, {"Acetyl": ["Protein N-term"]}, 3)


@pytest.mark.parametrize(
    ("inside", "name"),
    [
        ('<EnzymeName><cvParam name="Trypsin"/></EnzymeName>', "trypsin"),
        ("<SiteRegexp><![CDATA[(?<=[KR])(?!P)]]></SiteRegexp>", TRYPSIN),
        ('<EnzymeName><userParam name="house blend"/></EnzymeName>', "trypsin"),
    ],
)
def test_other_mzidentml(tmp_path, inside, name):
    enzyme = (
        f'<Enzymes><Enzyme id="E" semiSpecific="1" missedCleavages="2">{inside}</Enzyme></Enzymes>'
    )
    assert found(write_mzid(tmp_path, TRYPTIC, enzyme, "Mascot"))[:3] == (name, "semi", 2)


def pepxml(folder, peptides, engine, searched, ends, **parameters):
    sample = (
        '<sample_enzyme name="Trypsin"><specificity cut="KR" no_cut="P" sense="C"/></sample_enzyme>'
    )
    summary = f"""<enzymatic_search_constraint enzyme="{searched}" min_number_termini="{ends}"
 max_num_internal_cleavages="2"/><aminoacid_modification aminoacid="M" massdiff="15.9949" variable="Y"/>
<terminal_modification terminus="N" massdiff="42.0106" variable="Y" protein_terminus="Y"/>"""
    summary += "".join(f'<parameter name="{k}" value="{v}"/>' for k, v in parameters.items())
    return write_pepxml(folder, peptides, engine, sample, summary)


def test_comets_pepxml_names_the_enzyme_of_the_search_apart_from_the_samples(tmp_path):
    psms = pepxml(tmp_path, unspecific(40), "Comet", "nonspecific", 2, peptide_length_range="7 16")
    assert found(psms) == ("no-enzyme", "none", 0, 7, 16)
    psms = pepxml(tmp_path, digested("(?<=[DE])(?!P)", 40), "Comet", "Glu_C", 1)
    assert found(psms)[:3] == ("glu-c-de", "semi", 2)


def test_msfraggers_pepxml(tmp_path):
    lengths = {"digest_min_length": 5, "digest_max_length": 35}
    psms = pepxml(tmp_path, TRYPTIC, "X! Tandem", "default", 1, **lengths)
    assert found(psms) == ("trypsin", "semi", 2, 5, 35)
    assert found(psms, CHANGES)[:2] == ({}, {"Oxidation": ["M"], "Acetyl": ["Protein N-term"]})


INDEX = (
    "enzyme=trypsin custom-enzyme= digestion=partial-digest missed-cleavages=3 min-length=5 "
    "max-length=33 mods-spec=2M+15.9949,1ST[Unimod:21] nterm-peptide-mods-spec=1E-18.0106 max-mods=3"
)
SEARCH = (
    "#enzyme=lys-n enzyme=trypsin digestion=full-digest missed-cleavages=0 min-length=6 "
    "max-length=50 precursor-window=25 precursor-window-type=ppm isotope-error=1,2"
)


def test_tides_index_gives_the_digestion_and_its_search_the_window(tmp_path):
    psms = tide(tmp_path, index=INDEX, search=SEARCH)
    assert found(psms) == ("trypsin", "semi", 3, 5, 33)
    variable = {"Oxidation": ["M"], "Phospho": ["S", "T"], "Glu->pyro-Glu": ["N-term:E"]}
    assert found(psms, CHANGES) == ({"Carbamidomethyl": ["C"]}, variable, 3)
    assert found(psms, WINDOW) == (25, [0, 1, 2])


@pytest.mark.parametrize(
    ("results", "parameters", "is_read"),
    [
        ("a.tide-search.txt", "a.tide-search.params.txt", True),
        ("a.tide-search.txt", "b.tide-search.params.txt", False),
        ("a.tide-search.txt", "tide-index.params.txt", True),
        ("renamed.tsv", "Tide-Search.params.txt.gz", True),
        ("tide-search.txt", "percolator.params.txt", False),
    ],
)
def test_which_parameter_file_belongs_to_the_results(tmp_path, results, parameters, is_read):
    content = "\ufeff# Saved on Windows.\r\n\r\nmissed-cleavages = 4\r\n".encode()
    (tmp_path / parameters).write_bytes(gzip.compress(content) if "gz" in parameters else content)
    assert found(tide(tmp_path, name=results))[2] == (4 if is_read else 1)


def test_comets_parameter_file_with_its_own_enzyme(tmp_path):
    (tmp_path / "comet.params").write_text("""search_enzyme_number = 1  # See below.
num_enzyme_termini = 8
allowed_missed_cleavage = 2
peptide_length_range = 1 63
peptide_mass_tolerance_lower = -12.0
peptide_mass_tolerance_upper = 8.0
peptide_mass_units = 2
isotope_error = 1
add_C_cysteine = 57.021464
add_K_lysine = 0.0000
variable_mod01 = 42.010565 n 0 1 0 0 0 0.0
variable_mod02 = -17.026549 Q 0 1 0 2 0 0.0
variable_mod03 = 14.01565 C 0 3 -1 0 0 0.0
variable_mod04 = 0.0 X 0 3 -1 0 0 0.0
[COMET_ENZYME_INFO]
0.  Cut_everywhere  0  -   -
1.  Mirror          0  KR  -
""")
    psms = write_crux(tmp_path, {"run": digested("(?=[KR])", 50)}, "run.txt")
    psms.write_text(
        psms.read_text()
        .replace("xcorr score", "xcorr score\te-value")
        .replace("\t2.0", "\t2.0\t0.1")
    )
    assert found(psms) == ("lysarginase", "semi", 2, 4, 63)
    assert found(psms, WINDOW) == (12, [0, 1])
    space = spaces_of(psms)["run"]
    variable = {rule.site: round(rule.change.mass, 2) for rule in space.variable}
    assert variable == {"Protein N-term": 42.01, "N-term:Q": -17.03, "C": 71.04}


@pytest.mark.parametrize(
    "damaged", ["", "mods-spec=oxidised", "precursor-window-type=ppm precursor-window=x"]
)
def test_a_damaged_parameter_file_is_passed_over(tmp_path, caplog, damaged):
    assert found(tide(tmp_path, search=damaged)) == ("trypsin", "full", 1, 7, 40)
    assert "tide-search.params.txt cannot be read" in caplog.text


def test_hits_of_another_enzyme_overrule_the_declared_digestion(tmp_path, caplog):
    psms = tide(tmp_path, digested(CHYMOTRYPSIN, 200, missed=2), search=SEARCH)
    assert found(psms) == ("chymotrypsin", "full", 2, 7, 40)
    assert "declares trypsin, but its hits look like chymotrypsin" in caplog.text


def test_hits_overrule_the_limits_that_they_break(tmp_path, caplog):
    psms = tide(tmp_path, digested(TRYPSIN, 200, semi=0.1), search=SEARCH)
    assert found(psms) == ("trypsin", "semi", 1, 6, 50)
    assert "break the declared specificity" in caplog.text
    assert "break the declared missed_cleavages" in caplog.text


def test_a_few_hits_beyond_the_declared_search_get_a_warning(tmp_path, caplog):
    psms = write_tandem(tmp_path, digested(TRYPSIN, 200, semi=0.03), TANDEM)
    assert found(psms)[1] == "full"
    assert "narrower than the search" in caplog.text


def test_hits_overrule_declared_modifications(tmp_path, caplog):
    peptides = [one.replace("K", "K[Dimethyl]") for one in TRYPTIC]
    peptides[::2] = [one.replace("M", "M[Oxidation]") for one in peptides[::2]]
    psms = tide(tmp_path, peptides, search="mods-spec=C+0,W+15.9949")
    assert found(psms, CHANGES)[:2] == ({"Dimethyl": ["K"]}, {"Oxidation": ["M"]})
    assert "declares Oxidation on W as fixed" in caplog.text


def test_a_declared_variable_modification_stays_variable_on_every_site(tmp_path):
    peptides = [one.replace("M", "M[Oxidation]") for one in TRYPTIC]
    psms = tide(tmp_path, peptides, search="mods-spec=C+0,3M+15.99")
    assert found(psms, CHANGES)[:2] == ({}, {"Oxidation": ["M"]})


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("specificity", "full"),
        ("missed_cleavages", 2),
        ("min_length", 7),
        ("max_length", 30),
        ("variable_modifications", {"Oxidation": ["M"]}),
        ("max_variable_modifications", 1),
        ("precursor_tolerance_ppm", 10),
    ],
)
def test_a_narrower_setting_wins_with_a_warning(tmp_path, caplog, name, value):
    assert found(tide(tmp_path, index=INDEX, search=SEARCH), [name], **{name: value}) == (value,)
    (warning,) = [line for line in caplog.messages if "narrower than the search" in line]
    assert warning.startswith(name)


def test_each_file_declares_for_its_own_run(tmp_path):
    semi = TANDEM | {"protein, cleavage semi": "yes"}
    other = {"protein, cleavage site": "[FWYL]|{P}", "scoring, maximum missed cleavage sites": 4}
    files = [
        write_tandem(tmp_path, TRYPTIC, semi, "a"),
        write_tandem(tmp_path, digested(CHYMOTRYPSIN, 50), other, "b"),
    ]
    spaces = [one.as_settings() for one in spaces_of(files).values()]
    digestions = [tuple(one[name] for name in DIGESTION[:3]) for one in spaces]
    assert digestions == [("trypsin", "semi", 3), ("chymotrypsin", "full", 4)]


def test_one_run_of_another_protease_is_not_outvoted(tmp_path):
    runs = {f"run{n}": digested(TRYPSIN, 300, seed=n) for n in range(3)}
    (tmp_path / "tide-index.params.txt").write_text("enzyme=trypsin\nmissed-cleavages=2\n")
    psms = write_crux(tmp_path, runs | {"odd": digested(CHYMOTRYPSIN, 30)})
    spaces = spaces_of(psms)
    assert (spaces["run0"].enzyme.name, spaces["run0"].missed_cleavages) == ("trypsin", 2)
    assert (spaces["odd"].enzyme.name, spaces["odd"].enzymatic_ends) == ("chymotrypsin", 2)
    with pytest.raises(SettingsError, match="look like chymotrypsin"):
        spaces_of(psms, enzyme="trypsin")


def test_hits_overrule_a_declared_window(tmp_path, caplog):
    psms = tide(tmp_path, search="precursor-window=5 precursor-window-type=ppm")
    spectra = tmp_path / "run.mgf"

    def shifted(found):
        return f"PEPMASS={float(found[1]) * (1 + 14e-6)}"

    spectra.write_text(re.sub(r"PEPMASS=(\S+)", shifted, spectra.read_text()))
    assert found(psms, WINDOW) == (15, [0])
    assert "beyond its declared precursor tolerance" in caplog.text


def test_cruxs_pepxml_and_mzidentml_take_the_index_beside_them(tmp_path):
    pairs = (item.split("=") for item in SEARCH.split()[1:])
    summary = "".join(f'<parameter name="{name}" value="{value}"/>' for name, value in pairs)
    psms = write_pepxml(tmp_path, digested(TRYPSIN, 50, missed=0), "Crux", "", summary)
    assert found(psms) == ("trypsin", "full", 0, 6, 50)
    (tmp_path / "tide-index.params.txt").write_text(INDEX.replace(" ", "\n"))
    assert found(psms, DIGESTION + WINDOW) == ("trypsin", "semi", 3, 5, 33, 25, [0, 1, 2])
    assert found(write_mzid(tmp_path, TRYPTIC, "<Enzymes/>", "")) == ("trypsin", "semi", 3, 5, 33)


def test_the_declaration_travels_with_the_hosts_psms(tmp_path):
    hits = read_hits([tide(tmp_path, index=INDEX, search=SEARCH)])
    assert hits.search.modifications
    assert hits_from_psms(to_psms(hits)).search == hits.search


def test_undeclared_searches_show_in_their_hits(tmp_path):
    assert found(tide(tmp_path, unspecific(200))) == ("no-enzyme", "none", 0, 8, 15)
    assert found(tide(tmp_path, digested(TRYPSIN, 200, semi=0.09)))[:2] == ("trypsin", "semi")


@pytest.mark.parametrize("relatives", [1, 20])
def test_a_site_that_only_a_later_relative_has_is_not_taken_for_a_ragged_end(tmp_path, relatives):
    psms = tide(tmp_path, digested(TRYPSIN, 200, semi=0.1))
    mutants = [f"AAK{one}A" for one in digested(TRYPSIN, 200, semi=0.1)[:20]]
    holders = [one for one in PROTEINS if any(mutant[3:-1] in one for mutant in mutants)]
    sequences = PROTEINS + holders * (relatives - 1) + mutants
    (tmp_path / "db.fasta").write_text("".join(f">P{n}\n{s}\n" for n, s in enumerate(sequences)))
    assert found(psms)[:2] == ("trypsin", "full")
