"""The base of every table in a job: frozen, checked, and refused with one clear message."""

import inspect
import textwrap
from collections.abc import Iterable, Iterator, Mapping
from typing import Any, ClassVar

from pydantic import BaseModel, ConfigDict, ValidationError

from mlmc_dist.core.errors import JobError
from mlmc_dist.core.own_parts import kind_of, register
from mlmc_dist.core.readers import Ambiguous, fold, nearest, show


class UnknownKey(JobError):
    """A table has no such key. A caller that knows the other tables may have a better remedy."""

    section: str
    key: str
    complaint: str


class Settings(BaseModel):
    """A field's description completes the remedy "Give …", and stands in the docstring."""

    model_config = ConfigDict(frozen=True, extra="forbid", defer_build=True)
    section: ClassVar[str] = ""

    @classmethod
    def __pydantic_init_subclass__(cls, **keywords: Any) -> None:
        """A class that states a kind is registered. A docstring with an example gets the keys,
        from the fields, just before it."""
        cls.__pydantic_parent_namespace__ = None  # or the locals around it would travel with it
        if "kind" in inspect.get_annotations(cls) and kind_of(cls):
            register(cls)
        summary, heading, example = inspect.cleandoc(cls.__doc__ or "").partition("Example:")
        if heading:
            cls.__doc__ = f"{summary}Args:\n{''.join(cls._described_keys())}\n{heading}{example}"

    @classmethod
    def _described_keys(cls) -> Iterator[str]:
        """Those that must be given come first, and `kind`, which need not be, last."""
        fields = cls.model_fields.items()
        for name, field in sorted(fields, key=lambda x: (not x[1].is_required(), x[0] == "kind")):
            need = "optional" if field.default is None else f"default {show(field.default)}"
            meaning = "its name in a job file" if name == "kind" else field.description
            line = f"{name} ({'required' if field.is_required() else need})"
            line += f": {meaning}." if meaning else ""
            yield textwrap.fill(line, 96, initial_indent=" " * 4, subsequent_indent=" " * 8) + "\n"

    def __init__(self, /, **values: Any) -> None:
        values = tidy(values, self.section)
        for name, value in values.items():
            if name not in type(self).model_fields:
                raise self._unknown(name, value)
        try:
            super().__init__(**values)
        except ValidationError as error:
            first, *others = map(self._explain, error.errors())
            first.others = tuple(others)
            raise first from None
        self.check()

    def __setstate__(self, state: dict[Any, Any]) -> None:
        """A pickle from an earlier release lacks the keys that were added since."""
        kept = state["__dict__"]
        values = {name: kept.get(name, x.default) for name, x in type(self).model_fields.items()}
        super().__setstate__({**state, "__dict__": kept | values})

    def __repr_args__(self) -> Iterator[tuple[str, Any]]:
        """As one would write it: without the keys that are at their defaults."""
        for name, field in type(self).model_fields.items():
            if (value := getattr(self, name)) is not None and value != field.default:
                yield name, value

    def __str__(self) -> str:
        return repr(self)

    def check(self) -> None:
        """Raise a JobError if keys that are each fine do not fit together."""

    def cautions(self) -> Iterable[str]:
        """A `core.cautions.caution` for each key that is allowed, but is likely a slip."""
        return ()

    def check_apart(self, given: str, *others: str) -> None:
        """If the key `given` has a value, refuse any of the others that has one too."""
        for other in others if getattr(self, given) is not None else ():
            if getattr(self, other) is not None:
                raise self.refusal(other, f"and {self._key(given)} is given too. Keep one of them.")

    def refusal(self, name: str, complaint: str) -> JobError:
        """The error for a key of this table. `complaint` continues "KEY is VALUE, "."""
        value = getattr(self, name)
        shown = "missing" if value is None else show(value)
        return JobError(f"{self._key(name)} is {shown}, {complaint}")

    def table(self, *, defaults: bool = True) -> dict[str, Any]:
        """The keys that have values; without `defaults`, only the kind and those given."""
        return {
            name: getattr(self, name)
            for name in type(self).model_fields
            if getattr(self, name) is not None
            and (defaults or name == "kind" or name in self.model_fields_set)
        }

    @classmethod
    def _key(cls, name: str) -> str:
        return f"{cls.section}.{name}" if cls.section else name

    @classmethod
    def _unknown(cls, name: str, value: Any) -> JobError:
        kind = cls.model_fields.get("kind")
        owner = f"the {kind.default} {cls.section}" if kind else cls.section or "a job"
        shown = "a table" if isinstance(value, Mapping) else show(value)
        complaint = f"{cls._key(name)} is {shown}, but {owner} has no such key."
        error = UnknownKey(f"{complaint} {nearest(name, cls.model_fields)}")
        error.section, error.key, error.complaint = cls.section, name, complaint
        return error

    @classmethod
    def _explain(cls, problem: Mapping[str, Any]) -> JobError:
        cause = problem.get("ctx", {}).get("error")
        if isinstance(cause, JobError):
            return cause
        if not problem["loc"]:  # a user's validator of the whole table
            return JobError(f"{cls.section}: {cause or problem['msg']}")
        name = problem["loc"][0]
        description = cls.model_fields[name].description
        usual = "Leave it out." if name == "kind" else f"{problem['msg']}."
        remedy = f"Give {description}." if description else usual
        if problem["type"] == "missing":
            return JobError(f"{cls._key(name)} is missing. Give {description or 'it a value'}.")
        found = f"{cls._key(name)} is {show(problem['input'])}"
        if isinstance(cause, Ambiguous):
            return JobError(f"{found}, {cause}")
        return JobError(f"{found}, {cause or 'which does not fit here'}. {remedy}")


def tidy(table: Mapping[Any, Any], section: str) -> dict[str, Any]:
    """A table with its keys folded, and without those that are None."""
    tidied: dict[str, Any] = {}
    for key, value in table.items():
        name = ".".join(fold(part).replace("-", "_") for part in str(key).split("."))
        if name in tidied:
            raise JobError(
                f"{f'{section}.{name}'.lstrip('.')} is given twice, as {show(tidied[name])} and "
                f"{show(value)}. Remove one."
            )
        if value is not None:
            tidied[name] = value
    return tidied
