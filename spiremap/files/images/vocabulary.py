"""What surveys call things: their cards, and the names of their extensions, planes and files."""

import re
from typing import NamedTuple

# In order of trust: a tool that changes the unit sets BUNIT, and leaves the others stale.
UNIT_KEYS = ("BUNIT", "QTTY____", "SIGUNIT", "UNIT", "UNITS", "ZUNITS")
INSTRUMENT_KEYS = ("INSTRUME", "INSTRMNT", "TELESCOP")
BAND_KEYS = ("FILTER", "BAND", "DETECTOR", "FILTNAM", "CHANNEL")
WAVELENGTH_KEYS = ("WAVELNTH", "WAVELN", "WAVELEN", "WAVELENG", "WAVECENT", "WAVE", "LAMBDA")
FREQUENCY_KEYS = ("FREQ", "FREQUENC", "OBSFREQ", "RESTFRQ", "RESTFREQ")
CONTENT_KEYS = ("UTYPE", "BTYPE", "IMTYPE", "MAPTYPE", "PRODTYPE", "BUNIT")  # may name a role
PLANE_KEY = re.compile(r"(?:PLANE|LAYER|SLICE)_?([0-9]+)")
DECONVOLVING_TASK = b"hiresmapper"  # in HIPE's history

# A name has the role of the first of these words that it holds. An underscore is any separator.
ROLES = {
    "deconvolved": "cfv",
    "other": "signal_to_noise signal_noise snr s2n s/n snratio significance mask flag flags dq "
    "quality drifts jackknife",
    "inverse variance": "ivar invvar inv_var inverse_variance",
    "variance": "variance var",
    "error": "error err errors noise uncert uncertainty unc sigma rms std_dev st_dev std",
    "coverage": "coverage cov hits nhits exposure exp_time exp weight weights wht wgt wt",
    "beam": "beam psf",
    "sky": "image sci science signal map flux intensity brightness data stokes",
    "": "primary i",
}
_WORDS = [
    (role, re.compile(rf"(?<![a-z]){word.replace('_', '[^a-z0-9]?')}(map)?(?![a-z])"))
    for role, words in ROLES.items()
    for word in words.split()
]


class Meaning(NamedTuple):
    """Of a name: "Stddev_2mm" is an error, and its suffix is "2mm"."""

    role: str  # a key of ROLES
    rank: int  # lower for a word that comes earlier there
    suffix: str  # what is left, in lower case

    @property
    def may_be_sky(self) -> bool:
        return self.role in ("sky", "")


def meaning(name: str) -> Meaning:
    text, found = re.sub("(?<=[a-z])(?=[A-Z][a-z])", " ", name).lower(), []
    for rank, (role, word) in enumerate(_WORDS):
        text, count = word.subn(" ", text)
        found += [(role, rank)] * count
    role, rank = found[0] if found else ("", len(_WORDS))
    return Meaning(role, rank, " ".join(re.findall(r"[0-9]+\.[0-9]+\w*|[^\W_]+", text)))
