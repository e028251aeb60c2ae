"""Finding an antibody's variable domain, FR1 to FR4 in IMGT's numbering, in a read or a protein."""

import re
from enum import Enum
from functools import cache

import immunum

from msequip_plugin.inputs.sequencing.translation import is_nucleotides, six_frames


class Dropped(Enum):
    """Why a read gives no sequence, as the log puts it."""

    UNPRODUCTIVE = "are unproductive (a stop codon or a frameshift)"
    UNCERTAIN = "have an uncertain residue"
    PARTIAL = "do not reach from CDR1 to the end of CDR3"
    NO_DOMAIN = "hold no variable domain"
    INFERRED = "are inferred ancestors, which were not sequenced"
    RARE = "are of sequences with too few reads"


# How heavy domains begin and end. immunum misplaces an end that has an indel or has lost W118.
_FIRST = re.compile("[QEDH][VLM][QKH]L")
_LAST = re.compile("WG.G.{4}VSS|WG.GT.VT(?:V.S|.SS)|GT.VTV?SS|VTVSS|VTVS$")
# Those ends with C23 or W41, and with C104, at their usual distances. Each has a second form, for
# reads with an error in the first. Most reads need no more than this, which is far quicker.
_USUAL = re.compile(
    f"(?:{_FIRST.pattern}|.{{4}}[VQL][EQ]SGGG(?=.{{11}}C))"
    "(?:.{11,19}C|.{28,36}?W[FYVI]RQ)"
    ".{50,80}?(?:[YFH][YFHI]C|DTA.(?:Y..|..C))"
    f".{{3,40}}?(?:{_LAST.pattern})"
)
# Conserved stretches of the heavy and light frameworks. They give away the frame, and a frameshift.
_IN_FR1 = re.compile("[QEDH][VLM][QKH]L[VQL][EQA]|SGG[GD][LS]V|L[RST]L[ST]C|[MLV]TQ[SP]P")
_IN_FR2_OR_FR3 = "W[FYVI]RQ|R[FV]T[IVM][ST]|DTA.Y|W[YF][QL]Q|RFSGS|[DE][EF]A.Y[YF]C"
_IN_FR4 = re.compile("[WF]G.GT|[LQMT]VTVS")
_MOTIFS = re.compile(f"{_IN_FR1.pattern}|{_IN_FR2_OR_FR3}|{_IN_FR4.pattern}")
_FR4 = {"H": ("WGQGTQVTVSS",), "KL": ("FGQGTKVEIK", "FGGGTKLTVL")}
_CHAINS = {"H": "heavy", "K": "kappa", "L": "lambda"}
_MIN_FR4_IDENTITY = 0.5
_MIN_FR3 = 30  # Of IMGT's 39 positions.
_MIN_CDR1 = 5  # Fewer, with no FR1 before them, are a piece of one.
_MAX_INSERTION = 6  # Residues, in FR1.
_MAX_TAIL = 85  # CDR3 and FR4. Cattle have the longest CDR3s, of about 70 residues.
_REACH = 200  # Residues on either side of a motif: more than any domain's length.


def variable_domain(sequence: bytes) -> str | Dropped:
    """The residues of the first domain in nucleotides of either strand, or in a protein."""
    frames = six_frames(sequence) if is_nucleotides(sequence) else [sequence.decode()]
    for frame in frames:
        is_seeded = "YYC" in frame or "VTVS" in frame
        if is_seeded and (usual := _USUAL.search(frame)):
            return _if_sound(usual[0])
    return aligned_domain(frames)


def chain_of(domain: str) -> str:
    """Of a domain that `variable_domain` has found. Empty if it is too unusual to tell."""
    if _USUAL.match(domain):
        return _CHAINS["H"]
    return _CHAINS.get(_annotator("".join(_CHAINS)).number(domain).chain or "", "")


def aligned_domain(frames: list[str]) -> str | Dropped:
    """By immunum's alignment of the frame that has the most motifs."""
    motifs = [[found.start() for found in _MOTIFS.finditer(frame)] for frame in frames]
    best = max(range(len(frames)), key=lambda frame: len(motifs[frame]))
    if not motifs[best]:
        return Dropped.NO_DOMAIN
    first, last = motifs[best][0], motifs[best][-1]
    domain = _trimmed(frames[best][max(first - _REACH, 0) : first + _REACH])
    if domain is Dropped.NO_DOMAIN and first < last:  # Two motifs are seldom chance.
        domain = Dropped.PARTIAL
    others = [frames[at] for at in range(len(frames)) if at != best and at // 3 == best // 3]
    if isinstance(domain, Dropped):
        is_shifted = any(map(_MOTIFS.search, others))
    else:  # It aligns, so only its ends can be out of frame.
        is_shifted = any(
            _IN_FR1.search(one, 0, first) or _IN_FR4.search(one, last) for one in others
        )
    return Dropped.UNPRODUCTIVE if is_shifted else domain


def _trimmed(frame: str) -> str | Dropped:
    verdict = Dropped.NO_DOMAIN
    for chains, fr4s in _FR4.items():
        parts = _annotator(chains).segment(frame.replace("*", "X"))
        if parts.error or not _has_landmarks(parts):
            continue
        start, stop = _start(frame, parts), _stop(frame, parts, fr4s)
        has_cdr1 = parts.fr1 or len(parts.cdr1 or "") >= _MIN_CDR1
        if stop is None or not has_cdr1 or len(parts.fr3 or "") < _MIN_FR3:
            verdict = Dropped.PARTIAL
            continue
        return _if_sound(frame[start:stop])
    return verdict


def _if_sound(residues: str) -> str | Dropped:
    domain = residues.strip("X*")  # Masked primers leave X, and a stop codon may follow at once.
    if "*" in domain:
        return Dropped.UNPRODUCTIVE
    return Dropped.UNCERTAIN if "X" in domain else domain


def _start(frame: str, parts: immunum.SegmentationResult) -> int:
    aligned = len(parts.prefix or "")
    first = _FIRST.search(frame, max(aligned - _MAX_INSERTION, 0), aligned + len(parts.fr1 or ""))
    return first.start() if first else aligned


def _stop(frame: str, parts: immunum.SegmentationResult, fr4s: tuple[str, ...]) -> int | None:
    """None without FR4. immunum gives that name to whatever follows, so it must look like one."""
    aligned, fr4 = len(frame) - len(parts.postfix or ""), parts.fr4 or ""
    cdr3_start = aligned - len(fr4) - len(parts.cdr3 or "")
    if last := _LAST.search(frame, cdr3_start, cdr3_start + _MAX_TAIL):
        return last.end()
    fr4 = fr4.rstrip("X")
    same = max(sum(a == b for a, b in zip(fr4, usual, strict=False)) for usual in fr4s)
    return aligned if same >= _MIN_FR4_IDENTITY * max(len(fr4), 1) else None


def _has_landmarks(parts: immunum.SegmentationResult) -> bool:
    """Two of C23, W41 and C104. A short stretch of any protein can pass immunum's own test."""
    first, second, third = parts.fr1 or "", parts.fr2 or "", parts.fr3 or ""
    return (first[-4:-3] == "C") + (second[2:3] == "W") + (third[-1:] == "C") >= 2


@cache
def _annotator(chains: str) -> immunum.Annotator:
    return immunum.Annotator(chains=list(chains), scheme="imgt")
