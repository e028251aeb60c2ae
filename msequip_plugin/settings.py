"""Every setting, in one validated class that serves the config, the command line and the docs."""

import difflib
import re
import tomllib
from collections.abc import Iterable, Mapping, Sequence
from fnmatch import fnmatchcase
from pathlib import Path
from typing import Annotated, Any, Literal, NamedTuple, TypeVar

from pydantic import (
    BaseModel,
    ConfigDict,
    Discriminator,
    Field,
    Tag,
    ValidationError,
    field_validator,
)

from msequip_plugin.chemistry.masses import RESIDUES
from msequip_plugin.chemistry.modifications import resolve
from msequip_plugin.errors import InputError, SettingsError, some

_SITE = re.compile(rf"[{RESIDUES}]|(?:N-term|C-term|Protein N-term)(?::[{RESIDUES}])?")

MAX_MISSED_CLEAVAGES = 10
MAX_VARIABLE_MODIFICATIONS = 4  # The index has 64 bits for those of one peptide.
PEPTIDE_LENGTHS = (4, 100)

_Value = TypeVar("_Value")
#: One value for all runs, or a table of values by pattern of run names.
_ByRun = Annotated[
    Annotated[_Value, Tag("all")] | Annotated[dict[str, _Value], Tag("table")],
    Discriminator(lambda value: "table" if isinstance(value, Mapping) else "all"),
]
_Length = Annotated[int, Field(ge=PEPTIDE_LENGTHS[0], le=PEPTIDE_LENGTHS[1])]


class Digestion(NamedTuple):
    """The settings that can differ by run, for one run."""

    enzyme: str | None = None
    specificity: str | None = None
    missed_cleavages: int | None = None
    min_length: int | None = None
    max_length: int | None = None


class Switches(NamedTuple):
    """Which parts of the method the settings ask for."""

    is_paper: bool
    with_variants: bool
    with_artefacts: bool
    with_repertoire: bool
    exact: bool

    @property
    def is_plain(self) -> bool:
        """Whether a posterior is just each target's share of the Bayes factors."""
        return self.is_paper and not (self.with_variants or self.with_repertoire)


class Settings(BaseModel):
    """A setting left at None is declared by the engine, inferred from its hits, or follows `method`."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)

    fasta: Path = Field(description="The sequences that the engine searched.")
    method: Literal["default", "paper"] = Field(
        "default", description='`"paper"` is the published procedure, without our additions.'
    )

    psm_file_type: str = Field(
        "infer",
        min_length=1,
        description="The format of the PSM files. By default their content decides.",
    )
    modification_mapping: dict[str, str] = Field(
        {},
        description='The engine\'s own labels as Unimod names or masses: `{cm = "Carbamidomethyl"}`.',
    )

    enzyme: _ByRun[str] | None = Field(
        None,
        description="A [name](searches.md#enzymes) such as `trypsin` or `chymotrypsin`, a rule in "
        "Crux's and X!Tandem's notation, or a regular expression that ends at the cut.",
    )
    specificity: _ByRun[Literal["full", "semi", "none"]] | None = Field(
        None, description="Whether the enzyme made both ends of a peptide, one, or neither."
    )
    missed_cleavages: _ByRun[Annotated[int, Field(ge=0, le=MAX_MISSED_CLEAVAGES)]] | None = Field(
        None, description="At most this many."
    )
    min_length: _ByRun[_Length] | None = Field(None, description="Of a peptide, in residues.")
    max_length: _ByRun[_Length] | None = Field(None, description="Of a peptide, in residues.")
    fixed_modifications: dict[str, list[str]] | None = Field(
        None,
        description='Unimod names or masses with their sites, as in `{Carbamidomethyl = ["C"]}`. '
        "A site is a residue, `N-term`, `C-term`, `Protein N-term`, or a terminus with its "
        "residue (`N-term:Q`).",
    )
    variable_modifications: dict[str, list[str]] | None = Field(
        None, description="Likewise. One replaces a fixed modification on the same site."
    )
    max_variable_modifications: int | None = Field(
        None, ge=0, le=MAX_VARIABLE_MODIFICATIONS, description="In one peptide."
    )
    precursor_tolerance_ppm: float | None = Field(
        None, gt=0, le=100, description="Half the width of the precursor window."
    )
    isotope_errors: list[Annotated[int, Field(ge=-2, le=4)]] | None = Field(
        None, min_length=1, description="Isotope peaks that may be taken for the first: `[0, 1]`."
    )
    decoys: Literal["auto", "reverse", "fasta"] = Field(
        "auto",
        description="Reverse each peptide, or use the FASTA's decoys. `auto` uses them if they "
        "are as many as the targets.",
    )
    decoy_tag: str | None = Field(
        None, min_length=1, description="The text that marks a decoy protein's name."
    )

    fragment_tolerance_ppm: float = Field(
        20.0, ge=2, le=100, description="Half the width of a fragment's window."
    )
    isolation_above_precursor: float = Field(
        1.0,
        ge=0,
        le=25,
        description="How far the isolation window reaches above the precursor, in m/z, where the "
        "spectrum file does not say (MGF). 0 turns deisotoping off for such files.",
    )

    predictor: Literal["builtin", "ms2pip", "library", "koina"] = Field(
        "builtin", description='Of fragment intensities. Only `"koina"` sends peptides anywhere.'
    )
    retention_predictor: Literal["builtin", "deeplc", "library", "none"] = Field(
        "builtin", description='`"none"` drops the retention factor.'
    )
    predictor_model: str | None = Field(
        None, min_length=1, description="The name of the MS²PIP or Koina model."
    )
    library: Path | None = Field(
        None, description="A spectral library from Prosit or Oktoberfest: MSP, CSV or DLIB."
    )
    koina_url: str | None = Field(None, description="A Koina server other than the public one.")
    collision_energy: float = Field(30.0, gt=0, le=100, description="Normalised, for Prosit.")
    cache_dir: Path | None = Field(
        None,
        description="Where the peptide index, predictions and an unfinished job's progress are "
        "kept. By default the user's cache folder.",
    )
    model: Path | None = Field(
        None, description="A file from `msequip train`, used in place of fitting to these runs."
    )
    percolator_results: list[Path] = Field(
        [], description="Percolator's results for the same search, to put beside ours."
    )
    unseen_variants: bool | None = Field(
        None, description='Allow for generators that the FASTA lacks. Off under `"paper"`.'
    )
    artefacts: bool = Field(
        True,
        description="Let deamidation and other modifications that were not searched compete with "
        'the substitutions that they mimic. Always off under `"paper"`.',
    )
    repertoire_prior: bool | None = Field(
        None,
        description="Favour peptides of many clones, and of clones seen in other spectra. Off under "
        '`"paper"`.',
    )
    noise_model: Literal["fitted", "uniform"] = Field(
        "fitted",
        description='`"uniform"` spreads noise evenly over m/z. It overstates the evidence, and is '
        "there to show that.",
    )
    exact: bool = Field(
        False,
        description="Add the targets that the screen dropped to every posterior. Much slower.",
    )
    seed: int = Field(
        0,
        ge=0,
        lt=2**32,
        description="Of mokapot's columns, the order of training, the sampler, and simulations.",
    )
    processes: int | None = Field(
        None, ge=1, description="Threads. By default the host's `processes`, or every core."
    )
    max_memory_gb: float | None = Field(
        None,
        gt=0,
        description="[The most that the peptide index may need](searches.md#memory). By default "
        "what the job can have, and at most 8 for a non-specific search.",
    )
    scheduler: str | None = Field(
        None,
        min_length=1,
        description="The address of a Dask scheduler, or its `.json` file: runs and batches go to its "
        "workers.",
    )

    @field_validator("fixed_modifications", "variable_modifications", mode="before")
    @classmethod
    def _one_site_is_a_list(cls, value: Any) -> Any:
        if not isinstance(value, Mapping):
            return value
        return {name: [on] if isinstance(on, str) else on for name, on in value.items()}

    @field_validator("fixed_modifications", "variable_modifications")
    @classmethod
    def _known_modifications(cls, value: dict[str, list[str]] | None) -> Any:
        for name, sites in (value or {}).items():
            try:
                resolve(name)
            except InputError as error:
                raise ValueError(str(error)) from None
            for site in sites:
                if not _SITE.fullmatch(site):
                    raise ValueError(
                        f"'{site}' is not a site. Use one residue, N-term, C-term, Protein N-term, "
                        "or a terminus with its residue such as N-term:Q"
                    )
        return value

    @field_validator("percolator_results", mode="before")
    @classmethod
    def _one_file_is_a_list(cls, value: Any) -> Any:
        return [value] if isinstance(value, str | Path) else value

    @field_validator("isotope_errors", mode="before")
    @classmethod
    def _one_error_is_a_list(cls, value: Any) -> Any:
        if isinstance(value, str):
            return value.split(",")
        return [value] if isinstance(value, int) else value

    def digestions(self, runs: Sequence[str]) -> list[Digestion]:
        """What is set for each of these runs."""
        columns = [_by_run(name, getattr(self, name), runs) for name in Digestion._fields]
        return [Digestion(*values) for values in zip(*columns, strict=True)]

    @property
    def switches(self) -> Switches:
        is_paper = self.method == "paper"
        return Switches(
            is_paper=is_paper,
            with_variants=not is_paper if self.unseen_variants is None else self.unseen_variants,
            with_artefacts=self.artefacts and not is_paper,
            with_repertoire=not is_paper
            if self.repertoire_prior is None
            else self.repertoire_prior,
            exact=self.exact,
        )


def load_settings(values: Mapping[str, Any], source: str = "the settings") -> Settings:
    """Validate `values`. `source` says where they came from, for the error."""
    try:
        return Settings(**values)
    except ValidationError as error:
        problems = " ".join(_explain(problem) for problem in error.errors())
        raise SettingsError(f"In {source}: {problems}") from None


def parse_assignments(assignments: Iterable[str]) -> dict[str, Any]:
    """Read KEY=VALUE pairs. A value is TOML where it can be read as such, and text otherwise."""
    values = {}
    for assignment in assignments:
        key, equals, text = (part.strip() for part in assignment.partition("="))
        if not equals:
            raise SettingsError(f"--set {assignment}: write it as KEY=VALUE.")
        try:
            values[key] = tomllib.loads(f"value = {text}")["value"]
        except tomllib.TOMLDecodeError:
            values[key] = text
    return values


def _by_run(name: str, value: Any, runs: Sequence[str]) -> list[Any]:
    """Each run's value in a table by pattern: that of its own name, or of the longest that fits."""
    if not isinstance(value, dict):
        return [value] * len(runs)
    for pattern in value:
        if not any(_closeness(pattern, run) for run in runs):
            raise SettingsError(
                f"{name}: the pattern '{pattern}' fits no run. Use * for any text. The runs are "
                f"{some(runs)}."
            )
    values = []
    for run in runs:
        closeness = {pattern: _closeness(pattern, run) for pattern in value}
        best = [
            one for one in value if closeness[one] and closeness[one] == max(closeness.values())
        ]
        if len({value[pattern] for pattern in best}) > 1:
            raise SettingsError(
                f"{name}: the patterns {' and '.join(map(repr, best))} fit the run '{run}' equally "
                "well. Add that run by its name."
            )
        values.append(value[best[0]] if best else None)
    return values


def _closeness(pattern: str, run: str) -> tuple[int, ...]:
    """Greater for the pattern that wins, and empty for one that does not fit."""
    is_name = pattern.lower() == run.lower()
    fits = is_name or fnmatchcase(run.lower(), pattern.lower())
    return (pattern == run, is_name, len(pattern)) if fits else ()


def _explain(problem: Mapping[str, Any]) -> str:
    name = str(problem["loc"][0])
    if problem["type"] == "extra_forbidden":
        near = difflib.get_close_matches(name, Settings.model_fields, 1)
        hint = f"Did you mean '{near[0]}'?" if near else "docs/settings.md lists them."
        return f"'{name}' is not a setting. {hint}"
    if problem["type"] == "missing":
        return f"'{name}' is required. Add it."
    reason = problem["msg"].removeprefix("Value error, ").rstrip(".")
    return f"{name} = {problem['input']!r} is not valid: {reason}."
