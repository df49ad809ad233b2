"""What the sliders say, and the scenarios that a user has kept."""

import json
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Annotated, NamedTuple, Self

from pydantic import Field

from hivjax import files
from hivjax.errors import InputError
from hivjax.json_types import Json
from hivjax.section import Section, validated
from hivjax.study.folder import digest, read_json

FORMAT_VERSION = 1
FOLDER = "scenarios"
LONGEST_NAME = 60


class Scenario(Section):
    """Money is in multiples of today's, at the study's own prices.

    Attributes:
        budget: All the money, from the year `since`.
        locked: Some programmes' money from then on. For a new programme it is a multiple of all
            that is spent today. Of the others, the protected are paid first.
        costs: Multiples of unit costs, in every year.
        optimised: The rest is spent in the best way, and not scaled alike.
    """

    budget: Annotated[float, Field(ge=0, le=10)] = 1.0
    since: int
    locked: dict[str, Annotated[float, Field(ge=0, le=10)]] = {}
    costs: dict[str, Annotated[float, Field(ge=0.01, le=100)]] = {}
    optimised: bool = False

    @classmethod
    def of(cls, content: Mapping[str, object]) -> Self:
        try:
            return validated(cls, content)
        except InputError as error:
            raise InputError(f"The scenario cannot be used. {error}") from None


class Outcome(NamedTuple):
    """`future` is `Future.to_dict()`, and `basis` a hash of the fit and study that gave it."""

    scenario: Scenario
    future: Json
    basis: str


class SavedScenarios:
    """One file each in the run folder, so that two tabs never write the same one."""

    def __init__(self, run: Path) -> None:
        self._folder = run / FOLDER

    def save(self, name: str, outcome: Outcome) -> None:
        if not 0 < len(name := " ".join(name.split())) <= LONGEST_NAME:
            raise InputError(f"Give the scenario a name of at most {LONGEST_NAME} characters.")
        if self._path(name).exists():
            raise InputError(f"There is a scenario called {name} already. Choose another name.")
        self._folder.mkdir(exist_ok=True)
        content = outcome._asdict() | {"scenario": outcome.scenario.model_dump()}
        files.write_json(
            self._path(name), {"format_version": FORMAT_VERSION, "name": name, **content}
        )

    def delete(self, name: str) -> None:
        self._path(name).unlink(missing_ok=True)

    def stamps(self) -> list[tuple[int, Path]]:
        """When each file was written, the oldest first."""
        found = []
        for path in self._folder.glob("*.json"):
            with suppress(OSError):
                found.append((path.stat().st_mtime_ns, path))
        return sorted(found)

    def read(self) -> tuple[dict[str, Outcome], list[str]]:
        """Those that can be read, by name, and what is wrong with each of the others."""
        found = {}
        faults = []
        for _, path in self.stamps():
            try:
                content = read_json(path)
                version = content["format_version"]
            except (InputError, OSError, KeyError, TypeError):
                content = {}
                version = FORMAT_VERSION
            try:
                files.refuse_newer_format(path, version, FORMAT_VERSION)
                scenario = Scenario.of(content["scenario"])
                found[content["name"]] = Outcome(scenario, content["future"], content["basis"])
            except InputError as error:
                faults.append(str(error))
            except KeyError:
                faults.append(f"The saved scenario {path} is damaged. Restore it, or delete it.")
        return found, faults

    def _path(self, name: str) -> Path:
        return self._folder / f"{digest(json.dumps(name).encode())[:16]}.json"
