"""The sampler's options."""

from dataclasses import dataclass, fields
from numbers import Integral, Real
from typing import Any

from hlik.errors import InputError, did_you_mean

SMALLEST = {"chains": 2, "draws": 10, "warmup": 20, "ess": 1, "max_draws": 10}


@dataclass(frozen=True, kw_only=True)
class Settings:
    """`draws`, `warmup` and `max_draws` are per chain. `ess` is the least effective sample size to accept."""

    priors: str = "weak"
    chains: int = 4
    draws: int = 1000
    warmup: int = 200
    ess: int = 400
    max_draws: int = 10_000
    target_accept: float = 0.8

    @classmethod
    def of(cls, options: dict[str, Any]) -> "Settings":
        """Check a user's keywords. Where only one of `draws` and `max_draws` is given, the other makes way."""
        known = [field.name for field in fields(cls)]
        checked = dict(options)
        for name, value in options.items():
            if name not in known:
                raise InputError(f"NUTS has no option {name!r}. {did_you_mean(name, known)}")
            if name in SMALLEST:
                if not isinstance(value, Integral) or int(value) < SMALLEST[name]:
                    raise InputError(f"{name} must be a whole number of at least {SMALLEST[name]}, not {value!r}.")
                checked[name] = int(value)
        checked.setdefault("draws", min(cls.draws, checked.get("max_draws", cls.draws)))
        checked.setdefault("max_draws", max(cls.max_draws, checked["draws"]))
        settings = cls(**checked)
        if settings.draws > settings.max_draws:
            raise InputError(f"draws ({settings.draws}) is more than max_draws ({settings.max_draws}).")
        if not (isinstance(settings.target_accept, Real) and 0 < settings.target_accept < 1):
            raise InputError(f"target_accept must be a number between 0 and 1, not {settings.target_accept!r}.")
        return settings
