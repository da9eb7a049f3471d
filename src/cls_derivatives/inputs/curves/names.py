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
_QUANTILES = {0.025: -2, 0.16: -1, 0.5: 0, 0.84: 1, 0.975: 2}
_EXPECTED = re.compile(
    r"(?<![a-z])(exp(ected)?([pmud]|plus|minus|up|down)?|median|asimov|projected|(b|bkg|background)[ -]only)"
    r"(?![a-z])"
)
#: A luminosity or a cross section, whose -1 and σ say nothing of a band or an error.
_QUANTITY = re.compile(r"(?<![a-z])[afpn]b ?- ?1(?!\d)|(sigma|σ) ?(x|×|\*|times|cdot) ?(br?|bf)(?![a-z])")
_SOME_BAND = re.compile(
    r"(?<![a-z])(exp(ected)?)?(up(per)?|down|dn|low(er)?|high|hi|lo|plus|minus|band)(?![a-z])"
)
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
_NO_SIGNAL = {
    "a logarithm": re.compile(r"^(log|lg|ln) ?(10|2|e)?(?![a-z])"),
    "a mass or a lifetime": re.compile(
        r"^(m( \S+){0,3}|m[ahxz]|(\S+ ){0,2}mass( \S+)?|lifetime|c ?(tau|τ))( ?\[.*\]| [kmgt]ev)?$"
    ),
}
_SCANS = {
    "chi2": re.compile(
        r"chi ?(2|sq)|χ ?2|(2|two|twice) ?(\*|x|×|·|times|cdot)? ?(delta|δ|d)? ?(nll|ln ?l|log ?l)"
        r"|nll ?(\*|x|×|times)? ?2(?!\d)"
    ),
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
    rest = _QUANTITY.sub(" ", rest)
    band = None
    expected = _EXPECTED.search(rest)
    observed = re.search(r"(?<![a-z])obs(erved)?(?![a-z])", rest)
    if (sides := _BAND.search(rest)) and (
        expected or re.search("sig|σ", sides[0]) or sides[0] == rest.strip()
    ):
        if observed and not expected:
            # The observed curve under a varied cross section.
            return None
        low = (sides[1] or sides[4]) in ("-", "minus", "m", "down", "dn", "d", "low", "lo")
        band = int(sides[2] or sides[3]) * (-1 if low else 1)
        rest = rest.replace(sides[0], " ")
    elif expected:
        band = _quantile_band(rest)
        if band is None and _SOME_BAND.search(rest):
            return None
        band = band or 0
    is_error = bool(_ERROR.search(rest))
    if kind is None and band is None and not observed:
        return None
    if kind is None and re.sub(
        r"obs(erved)?|exp(ected)?|median|p ?-?values?|[^a-z]", "", _ERROR.sub("", rest)
    ):
        return None
    return Role(kind, band, is_error, bool(re.search(r"(^|\s)1 ?- ?c ?l", text)))


def _quantile_band(text: str) -> int | None:
    for word in re.findall(r"(?<![\d.])\d+(?:\.\d+)?(?![\d.]| ?[gt]ev)", text):
        share = float(word) / (100 if float(word) > 1 else 1)
        for quantile, band in _QUANTILES.items():
            if abs(share - quantile) < 0.003 and word not in ("2", "3"):
                return band
    return None


def is_unplaced_band(name: str) -> bool:
    """Whether the name is that of an expected curve, but does not say at how many σ."""
    text = plain(name)
    return role_of(name) is None and all(part.search(text) for part in (_KIND, _EXPECTED, _SOME_BAND))


def other_axis(name: str) -> str | None:
    """What the name stands for, if that is plainly no amount of signal."""
    if is_parameter(name):
        return None
    return next((what for what, pattern in _NO_SIGNAL.items() if pattern.search(plain(name))), None)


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
