"""What every table of a job file has in common."""

from pydantic import BaseModel, ConfigDict


class Section(BaseModel):
    """A section is a table of a job file. Unknown keys and values of the wrong type are refused."""

    model_config = ConfigDict(extra="forbid", frozen=True, strict=True, allow_inf_nan=False, defer_build=True)

    def given(self, *keys: str) -> list[str]:
        """Return those of the keys that have a value."""
        return [key for key in keys if getattr(self, key) not in (None, [])]

    def exclusive(self, *keys: str, required: bool = False) -> None:
        """Raise ValueError if more than one of the keys is given, or if none is and one is `required`."""
        given = self.given(*keys)
        if len(given) > 1:
            raise ValueError(f"give only one of {' and '.join(given)}")
        if required and not given:
            raise ValueError(f"give one of {', '.join(keys)}")
