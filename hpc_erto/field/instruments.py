"""What each instrument can measure during one injection."""

from dataclasses import dataclass, replace

from hpc_erto.errors import InputError


@dataclass(frozen=True)
class Rules:
    channels: int
    chained: bool = True  # each potential dipole starts where the one before ends
    gaps: bool = False  # a link of the chain may be left out, at the cost of its channel


INSTRUMENTS = {
    "supersting": Rules(8, gaps=True),
    "syscal": Rules(10),
    "abem": Rules(12, chained=False),
    "ohmpi": Rules(1),
}


def rules_for(model: str | None, channels: int | None) -> Rules:
    """Without a model, a plain chain: every multichannel instrument can run that."""
    if model is None:
        return Rules(channels or 1)
    rules = INSTRUMENTS[model]
    if channels and channels > rules.channels:
        raise InputError(f"{channels} channels were asked for, but a {model} has at most {rules.channels}")
    return replace(rules, channels=channels or rules.channels)
