"""Fragment intensities from Prosit on a Koina server. The only code that sends peptides away."""

import logging
import re
from collections.abc import Iterator, Sequence
from functools import cache
from urllib.parse import urlsplit

import numpy as np

from msequip_plugin.candidates.peptides import Peptides
from msequip_plugin.errors import MsequipError, SettingsError
from msequip_plugin.modifications import ModifiedPeptide
from msequip_plugin.prediction.external.cache import Cache
from msequip_plugin.prediction.external.coverage import length_problem
from msequip_plugin.prediction.external.ion_tables import COLUMNS, log_table, site_row, stacked
from msequip_plugin.prediction.external.kserve import Client, RefusedError, ServerError
from msequip_plugin.prediction.ions import B_AND_Y
from msequip_plugin.settings import Settings

logger = logging.getLogger(__name__)

PUBLIC_SERVER = "https://koina.wilhelmlab.org"
#: Trained on tryptic and other peptides alike.
DEFAULT_MODEL = "Prosit_2020_intensity_HCD"
BATCH = 1000

# A server can answer a peptide past these limits with numbers and no error, so none is sent.
_LONGEST, _HIGHEST_CHARGE = 30, 6
_TAGS = {("C", "Carbamidomethyl"): "[UNIMOD:4]", ("M", "Oxidation"): "[UNIMOD:35]"}
# The TMT and XL models expect a label or a cross-link on every peptide.
_MODEL = re.compile(r"Prosit_\d{4}_intensity(?!\w*(?:TMT|XL))\w*")
_PER_PEPTIDE = ("peptide_sequences", "precursor_charges")
_OUTPUTS = ("intensities", "annotation")
_ION = re.compile(r"([by])([1-9]\d{0,2})\+([123])")
_TAG = re.compile(r"\[.*?\]")


class KoinaFragments:
    def __init__(self, settings: Settings) -> None:
        self._server = _server(settings.koina_url)
        model = settings.predictor_model or DEFAULT_MODEL
        if not _MODEL.fullmatch(model):
            raise SettingsError(
                f"predictor_model = '{model}' is not one of Prosit's intensity models for "
                f"unlabelled, linear peptides. Use one such as {DEFAULT_MODEL}."
            )
        self.name = f"Koina {model}"
        self._client = Client(self._server, model)
        try:
            versions, self._datatypes, outputs = self._client.describe()
        except RefusedError as error:
            raise SettingsError(
                f"The Koina server {self._server} does not offer the model {model} ({error}). "
                "Check `predictor_model` and `koina_url`."
            ) from error
        except ServerError as error:
            raise self._failure(error) from error
        known = {"collision_energies": settings.collision_energy, "fragmentation_types": "HCD"}
        self._constants = {name: known[name] for name in known if name in self._datatypes}
        if {*self._datatypes} != {*_PER_PEPTIDE, *self._constants} or {*_OUTPUTS} - {*outputs}:
            raise SettingsError(
                f"The model {model} on {self._server} takes {', '.join(self._datatypes)} and gives "
                f"{', '.join(outputs)}, unlike the Prosit models that msequip can use. Set "
                f"predictor_model = '{DEFAULT_MODEL}'."
            )
        identity = {"server": self._server, "versions": versions, **self._constants}
        self._cache = Cache(settings.cache_dir, self.name, identity)
        logger.info("Candidate peptides will be sent to %s.", self._server)

    def predict(self, peptides: Peptides, charge: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        reasons, keys = [], []
        for peptide, z in zip(peptides.decode(), charge.tolist(), strict=True):
            reasons.append(_problem(peptide, z))
            keys.append("" if reasons[-1] else f"{_spelled(peptide)}/{int(z)}")
        try:
            found = self._cache.fetch(filter(None, keys), self._compute, BATCH)
        except ServerError as error:
            raise self._failure(error) from error
        return log_table(self.name, peptides, stacked(peptides, keys, found), reasons)

    def _compute(self, keys: Sequence[str]) -> Iterator[np.ndarray]:
        sequences, charges = zip(*(key.split("/") for key in keys), strict=True)
        values: dict[str, Sequence[object]] = {
            "peptide_sequences": sequences,
            "precursor_charges": list(map(int, charges)),
            **{name: [value] * len(keys) for name, value in self._constants.items()},
        }
        inputs = {name: (self._datatypes[name], data) for name, data in values.items()}
        intensities, labels = self._client.infer(inputs, _OUTPUTS)
        if intensities.ndim != 2 or len(intensities) != len(keys):
            raise ServerError(f"it gave a table of {intensities.shape} for {len(keys)} peptides")
        if labels.shape != intensities.shape:
            raise ServerError("it did not label every ion")
        for sequence, intensity, row in zip(sequences, _numbers(intensities), labels, strict=True):
            length = len(_TAG.sub("", sequence))
            column, number = _ions(tuple(map(str, row)))
            # Prosit gives -1 for ions that cannot exist.
            kept = (intensity > 0) & (number < length)
            table = np.zeros((length - 1, B_AND_Y))
            table[site_row(column[kept], number[kept], length), column[kept]] = intensity[kept]
            yield table

    def _failure(self, error: ServerError) -> MsequipError:
        return MsequipError(
            f"The Koina server {self._server} failed: {error}. Check `koina_url` and the "
            "connection, and run again: what it has predicted so far is cached. To work offline, "
            'set predictor = "builtin" or "library".'
        )


def _server(url: str | None) -> str:
    if url is None:
        return PUBLIC_SERVER
    url = url.strip()
    try:
        parts = urlsplit(url)
        valid = parts.scheme in ("http", "https") and parts.hostname and parts.port != 0
    except ValueError:
        valid = False
    if not valid or re.search(r"[^!-~]|[@?#]", url):
        # The value is not repeated, as it may hold a password.
        raise SettingsError(
            "`koina_url` is not a plain http or https address. Write it as http://host:8501, with "
            "the server's HTTP port, and with no user name or query."
        )
    return re.sub(r"/v2(?:/models)?$", "", url.rstrip("/"))


def _problem(peptide: ModifiedPeptide, charge: int) -> str:
    if reason := length_problem(len(peptide.sequence), 2, _LONGEST):
        return reason
    if not 1 <= charge <= _HIGHEST_CHARGE:
        return f"with a charge outside 1 to {_HIGHEST_CHARGE}"
    sites = [(f"-{peptide.sequence}-"[at], change.label) for at, change in peptide.modifications]
    for site in sites:
        if site not in _TAGS:
            return f"with the modification {site[1]}"
    if sites.count(("C", "Carbamidomethyl")) < peptide.sequence.count("C"):
        return "with a free cysteine"
    return ""


def _spelled(peptide: ModifiedPeptide) -> str:
    letters = list(peptide.sequence)
    for position, change in peptide.modifications:
        letters[position - 1] += _TAGS[letters[position - 1], change.label]
    return "".join(letters)


def _numbers(values: np.ndarray) -> np.ndarray:
    try:
        numbers = values.astype(np.float32)
    except (TypeError, ValueError):
        numbers = np.array([np.nan])
    if not np.isfinite(numbers).all():
        raise ServerError("it gave intensities that are not numbers")
    return numbers


@cache
def _ions(labels: tuple[str, ...]) -> tuple[np.ndarray, np.ndarray]:
    """The column and the number of each ion, from labels such as y7+2."""
    ions = []
    for label in labels:
        if not (ion := _ION.fullmatch(label)):
            raise ServerError(f"it gave the ion label {label[:20]!r}, not one such as y7+2")
        ions.append((COLUMNS[ion[1], int(ion[3])], int(ion[2])))
    column, number = np.array(ions, np.int64).reshape(-1, 2).T
    return column, number
