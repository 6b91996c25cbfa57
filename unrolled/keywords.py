"""Which of a call's keywords are learned."""

from collections.abc import Collection, Mapping

DEFAULT_LEARNED = ("weight", "mu")


def learned_names(learn: str | Collection[str] | None, given: Mapping[str, object]) -> list[str]:
    """The names in `learn`, or by default whichever of `weight` and `mu` are given."""
    if learn is None:
        return [name for name in DEFAULT_LEARNED if given.get(name) is not None]
    names = list(dict.fromkeys([learn] if isinstance(learn, str) else learn))
    if missing := [name for name in names if given.get(name) is None]:
        raise ValueError(f"learn names {missing[0]}, which needs a start: pass {missing[0]}=...")
    return names
