"""Dask's configuration as its author typed it.

YAML reads the wall time 12:00:00 as 43200, and the accounts 0123, 2024_01 and 1.10 as 83, 202401
and 1.1. SLURM must get the text.
"""

import os
from collections.abc import Mapping
from typing import Any

import dask.config
import yaml


class VerbatimLoader(yaml.SafeLoader):  # type: ignore[misc]
    """A number that Python would print otherwise stays text, and so does a date."""

    def construct_number(self, node: Any) -> Any:
        number = yaml.SafeLoader.yaml_constructors[node.tag](self, node)
        return number if str(number) == node.value else node.value


VerbatimLoader.add_constructor("tag:yaml.org,2002:int", VerbatimLoader.construct_number)
VerbatimLoader.add_constructor("tag:yaml.org,2002:float", VerbatimLoader.construct_number)
VerbatimLoader.add_constructor("tag:yaml.org,2002:timestamp", VerbatimLoader.construct_scalar)


def configured(key: str) -> Any:
    """Like `dask.config.get`. Dask keeps no text, so its files and variables are read again."""
    files = dict(dask.config.collect_yaml(dask.config.paths, return_paths=True))
    variables = {name: x for name, x in os.environ.items() if name.startswith("DASK_JOBQUEUE")}
    quoted = {name: repr(x) if _is_number(x) else x for name, x in variables.items()}
    parsed = dask.config.merge(*files.values(), dask.config.collect_env(variables))
    typed = dask.config.merge(
        *(yaml.load(path.read_text(), VerbatimLoader) for path in files),
        dask.config.collect_env(quoted),
    )
    return _restored(*(dask.config.get(key, None, x) for x in (dask.config.config, parsed, typed)))


def _is_number(variable: str) -> bool:
    return type(dask.config.interpret_value(variable)) in (int, float)


def _restored(value: Any, parsed: Any, typed: Any) -> Any:
    """A value that is not the one parsed has been set by the program since, and stands."""
    if not all(isinstance(table, Mapping) for table in (value, parsed, typed)):
        return typed if value == parsed else value
    names = {key: dask.config.canonical_name(str(key), parsed) for key in value}
    return {key: _restored(value[key], parsed.get(x), typed.get(x)) for key, x in names.items()}
