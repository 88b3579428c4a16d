"""Which bits of a Level-1 mask reject a sample: those the archive's map-maker rejects."""

import re
from collections.abc import Mapping

# Values from the SPIRE Pipeline Mask Policy (issue 1.10), as the SMAP map-maker quotes it.
REJECTED = {
    "maskMaster": 1 << 0,
    "maskUncorrectedTruncation": 1 << 4,
    "maskDead": 1 << 7,
    "maskNoisy": 1 << 8,
    "maskNotChoppedToSky": 1 << 9,
    "maskGlitchL1Detected": 1 << 11,
    "maskGlitchL1NotRemoved": 1 << 12,
    "maskGlitchL2Detected": 1 << 13,
    "maskGlitchL2NotRemoved": 1 << 14,
    "maskSlow": 1 << 15,
    "maskNoRespData": 1 << 17,
}
HARMLESS = (
    "maskInvalidTime",
    "maskAdcLatch",
    "maskTruncated",
    "maskVoltageOol",
    "maskVoltageBelowK3",
    "maskTSignalHdv",
    "maskBsmChopOol",
    "maskBsmJigOol",
    "maskJumpThermistorsDarksSignal",
    "maskNoThermistorAvailable",
)


def rejected_bits(metadata: Mapping[str, object]) -> int:
    """The sum of the rejecting bits, given a primary header's metadata by lower-case name.

    The header's definitions come first. The table fills in those it lacks, except where the
    header gives that bit a harmless meaning.
    """
    harmless = 0
    for name in HARMLESS:
        harmless |= _defined(metadata, name)
    bits = 0
    for name, usual in REJECTED.items():
        bits |= _defined(metadata, name) or usual & ~harmless
    return bits


def _defined(metadata: Mapping[str, object], name: str) -> int:
    """The value the header gives to `name`, or 0."""
    value = metadata.get(name.lower())
    if value is None:
        return 0
    whole = re.fullmatch(r"(-?\d+)(\.0*)?", str(value).strip())
    bit = int(whole[1]) if whole else 0
    bit = abs(bit) if bit in (-(2**15), -(2**31), -(2**63)) else bit  # a signed integer's top bit
    if not 0 < bit < 2**64 or bit.bit_count() != 1:
        raise ValueError(f"the header defines {name} as {value!r}, which is not one bit")
    return bit
