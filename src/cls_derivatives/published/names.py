"""What a column holds, from the many ways in which people name it."""

from __future__ import annotations

import re
import unicodedata
from dataclasses import dataclass

_KIND = re.compile(
    r"(?:(?<![a-z])|(?<=obs)|(?<=exp)|(?<=observed)|(?<=expected)|(?<=^[ghd])|(?<=^gr))"
    r"c ?l ?(s ?(?:\+|plus|p|-)? ?b|s|b)(?=obs|exp|err|unc|val|[^a-z]|$)"
)
_SIGMA = r"(?:sigma|sig|σ|sd|s)"
_BAND = re.compile(
    rf"(?:(?<![a-z\d.])|(?<=exp)|(?<=expected))(\+|-|plus|minus|p|m|up|down|dn|u|d)"
    rf" ?([12])(?![\d.]) ?{_SIGMA}?(?![a-z])"
    rf"|(?<![\d.])([12]) ?{_SIGMA}? ?(up|down|dn|plus|minus|high|low|hi|lo)(?![a-z])"
)
_QUANTILES = {"2.5": -2, "0.025": -2, "16": -1, "0.16": -1, "84": 1, "0.84": 1, "97.5": 2, "0.975": 2}
_ERROR = re.compile(r"(?<![a-z])(err|errs|errors?|unc|uncert\w*|stat|std|sigma|σ|±|ey|dy|yerr)(?![a-z])|^d $")
_PARAMETER = re.compile(
    r"(s|x|r|mu|μ|poi|poi ?values?|br|bf|b|signal|signal strength|strength|scan|test ?(mu|poi)"
    r"|mu (test|sig)|n ?sig(nal)?|n ?s|yield|branching (fraction|ratio)"
    r"|cross section|xsec)( \[.*\])?"
)
_ANONYMOUS = re.compile(
    r"((y|values?|cl|p|p ?-?values?|curve|data|dataset|default dataset|graph|graph1d|hist|hist1d|histogram"
    r"|g|gr|h|col|column|arr|series|obs|observed|confidence level) ?\d* ?)*(\[?%\]?)?"
)
_SCANS = {
    "chi2": re.compile(r"chi ?(2|sq)|χ ?2|2 ?\*? ?(delta|δ|d)? ?(nll|ln ?l|log ?l)"),
    "nll": re.compile(r"nll|- ?(delta|δ)? ?(ln|log) ?l"),
    "likelihood": re.compile(r"^(likelihood|l|pdf|density|posterior)$"),
}


@dataclass(frozen=True)
class Role:
    #: cls, clsb or clb; None where the name says only "observed" or "expected".
    kind: str | None
    #: None if observed, else the number of σ from the median.
    band: int | None = None
    is_error: bool = False
    #: The column holds one minus the confidence level.
    complement: bool = False


def plain(name: str) -> str:
    """Lower case, without the markup of LaTeX and ROOT."""
    text = unicodedata.normalize("NFKC", name[:300]).lower().replace("−", "-").replace("–", "-")
    text = re.sub(r"[\\#](math(rm|it|cal|bf)|text(rm|it)?|rm|it)\b", "", text)
    return " ".join(re.sub(r"[_{}$\\#^()\"',:\u200b\ufeff]", " ", text).split())


def role_of(name: str) -> Role | None:
    text = plain(name)
    match = _KIND.search(text)
    if re.search(r"upper limit|limits? on|\d ?% ?cl", text) and not (match and match.start() == 0):
        return None
    kind = None if match is None else {"s": "cls", "b": "clb"}.get(match[1], "clsb")
    rest = text if match is None else f"{text[: match.start()]} {text[match.end() :]}"
    band = None
    expected = re.search(r"(?<![a-z])(exp(ected)?([pmud]|plus|minus)?|median)(?![a-z])", rest)
    if (sides := _BAND.search(rest)) and (
        expected or re.search("sig|σ", sides[0]) or sides[0] == rest.strip()
    ):
        low = (sides[1] or sides[4]) in ("-", "minus", "m", "down", "dn", "d", "low", "lo")
        band = int(sides[2] or sides[3]) * (-1 if low else 1)
        rest = rest.replace(sides[0], " ")
    elif expected:
        band = next((_QUANTILES[word] for word in re.findall(r"[\d.]+", rest) if word in _QUANTILES), 0)
    is_error = bool(_ERROR.search(rest))
    if kind is None and band is None and not re.search(r"(?<![a-z])obs(erved)?(?![a-z])", rest):
        return None
    if kind is None and re.sub(
        r"obs(erved)?|exp(ected)?|median|p ?-?values?|[^a-z]", "", _ERROR.sub("", rest)
    ):
        return None
    return Role(kind, band, is_error, bool(re.search(r"(^|\s)1 ?- ?c ?l", text)))


def is_bare_error(name: str) -> bool:
    """Whether the name says only "error", of the column before it."""
    return bool(
        re.fullmatch(r"(stat\.? ?)?(err|errors?|unc|uncertainty|±|\+/?-|ey|dy|y ?err(or)?)", plain(name))
    )


def is_parameter(name: str) -> bool:
    return bool(_PARAMETER.fullmatch(plain(name)))


def is_anonymous(name: str) -> bool:
    """Whether the name leaves open what the values are, as `y` or `Curve1` does."""
    return bool(_ANONYMOUS.fullmatch(plain(name)))


def scan_kind(name: str) -> str | None:
    """chi2, nll or likelihood, if the name says so."""
    return next((kind for kind, pattern in _SCANS.items() if pattern.search(plain(name))), None)
