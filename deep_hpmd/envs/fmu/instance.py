"""A running FMU, with the same calls for FMI 2 and 3."""

import contextlib
import itertools
import os
import tempfile
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

from deep_hpmd.envs.fmu.variables import REALS, Variable
from deep_hpmd.errors import UserError, needing, one_line

with needing("An FMU", "fmpy"):
    import fmpy
    from fmpy.fmi1 import FMICallException
    from fmpy.fmi2 import FMU2Slave, fmi2Discard, fmi2Fatal, fmi2Terminated
    from fmpy.fmi3 import FMU3Slave

AGAIN = "Export it again as a co-simulation FMU of FMI 2 or 3"


def read_description(path: Path) -> Any:
    """FMPy's. None of the FMU's code is run."""
    try:
        # Many FMUs that run well break the schema in small ways.
        description = fmpy.read_model_description(path, validate=False)
    except OSError as error:
        raise UserError(
            f"{path} cannot be read: {error.strerror or error}. Give the path of an FMU."
        ) from None
    except Exception as error:  # FMPy raises plain exceptions, and zipfile and lxml their own
        raise UserError(f"{path} is not a usable FMU ({one_line(error)}).\n{AGAIN}.") from None
    if description.fmiVersion == "1.0" or not description.coSimulation:
        kind = "FMI 1" if description.coSimulation else "not for co-simulation"
        raise UserError(f"{path} is {kind}. {AGAIN}.")
    return description


class Instance:
    """It unpacks a copy of its own, so an FMU with global variables can run several times in a process."""

    def __init__(self, path: Path, description: Any) -> None:
        self._name, self._third = path.name, description.fmiVersion != "2.0"
        facts, self._folder = description.coSimulation, tempfile.TemporaryDirectory(prefix="deep-hpmd-fmu-")
        self.can_save = facts.canGetAndSetFMUstate and facts.canSerializeFMUstate
        self._tolerance = getattr(description.defaultExperiment, "tolerance", None)
        try:
            self._fmu: Any = self._load(path, description.guid, facts.modelIdentifier)
        except BaseException:
            self._folder.cleanup()
            raise

    def reader(self, variables: Sequence[Variable]) -> Callable[[], list[float]]:
        """What gives their numbers, in order."""
        calls = [
            (getattr(self._fmu, f"get{kind}"), (references, count) if self._third else (references,))
            for kind, references, count in self._runs(variables)
        ]

        def read() -> list[float]:
            numbers = []
            for get, arguments in calls:
                numbers += get(*arguments)
            return numbers

        return read

    def writer(self, variables: Sequence[Variable]) -> Callable[[list[float]], None]:
        """What sets their numbers."""
        calls = [
            (getattr(self._fmu, f"set{kind}"), references, count, kind in REALS)
            for kind, references, count in self._runs(variables)
        ]

        def write(numbers: list[float]) -> None:
            for put, references, count, real in calls:
                own, numbers = numbers[:count], numbers[count:]
                put(references, own if real else [int(x) for x in own])

        return write

    def begin(self, time: float, set_starts: Callable[[], None]) -> None:
        """With a new instance, which also serves after an error, and where an FMU's own reset is faulty."""
        fmu, tolerance = self._fmu, float(self._tolerance) if self._tolerance else None
        self._free()
        try:
            fmu.instantiate()
        except Exception as error:  # FMPy raises plain ones
            raise UserError(
                f"{self._name} refuses to start. See its messages, and check its licence."
            ) from error
        set_starts()
        # No stop time is given, since lookahead goes past an episode's end.
        if self._third:
            fmu.enterInitializationMode(tolerance, time)
        else:
            fmu.setupExperiment(tolerance, time)
            fmu.enterInitializationMode()
        fmu.exitInitializationMode()

    def step(self, time: float, length: float) -> bool:
        """Gives whether the FMU has ended the simulation."""
        try:
            events = self._fmu.doStep(time, length, not self.can_save)
        except FMICallException as error:
            if self._third or error.status != fmi2Discard or not self._has_ended():
                raise
            return True
        return self._third and events[1]

    def state(self) -> bytes:
        state = self._fmu.getFMUState()
        data = self._fmu.serializeFMUState(state)
        self._fmu.freeFMUState(state)
        return data

    def restore(self, data: bytes) -> None:
        self._fmu.setFMUState(state := self._fmu.deserializeFMUState(data))
        self._fmu.freeFMUState(state)

    def failure(self, error: FMICallException, when: str, remedy: str) -> UserError:
        if error.status == fmi2Fatal:  # after that the standard allows no call, even to free it
            self._fmu.component = None
        return UserError(f"{self._name} failed {when}: {error}\n{remedy}")

    def close(self) -> None:
        """The library stays loaded: some crash when they are unloaded."""
        self._free()
        with contextlib.suppress(OSError):  # Windows keeps a loaded library's file
            self._folder.cleanup()

    def _load(self, path: Path, guid: str, identifier: str) -> Any:
        platform = fmpy.platform_tuple if self._third else fmpy.platform
        binaries = Path(self._folder.name, "binaries")
        try:
            fmpy.extract(path, self._folder.name)
            if (binaries / platform / f"{identifier}{fmpy.sharedLibraryExtension}").exists():
                with contextlib.chdir(os.getcwd()):  # FMPy stays in the library's folder if loading fails
                    kind = FMU3Slave if self._third else FMU2Slave
                    return kind(guid=guid, modelIdentifier=identifier, unzipDirectory=self._folder.name)
        except Exception as error:  # FMPy raises plain ones
            cause = one_line(error).replace(self._folder.name + os.sep, "")
            raise UserError(
                f"{path} cannot be loaded ({cause}).\nInstall what its binary needs, or export it again."
            ) from None
        others = ", ".join(sorted({x.parent.name for x in binaries.glob("*/*")} - {platform}))
        raise UserError(
            f"{path} has no binary for {platform}{f', only for {others}' if others else ''}. "
            "Export it for this machine, or if it holds its sources, run `fmpy compile` on it."
        )

    def _runs(self, variables: Sequence[Variable]) -> list[tuple[str, list[int], int]]:
        """Neighbours of one type take one call: the type's name in it, their references, and their size."""
        runs = [(kind, list(run)) for kind, run in itertools.groupby(variables, lambda x: x.type)]
        called = {"Enumeration": "Int64" if self._third else "Integer"}
        return [
            (called.get(kind, kind), [x.reference for x in run], sum(len(x.names) for x in run))
            for kind, run in runs
        ]

    def _has_ended(self) -> bool:
        """How FMI 2 tells an end from a step that it could not finish."""
        with contextlib.suppress(FMICallException):
            return self._fmu.getBooleanStatus(fmi2Terminated)
        return False

    def _free(self) -> None:
        if component := self._fmu.component:
            self._fmu.component = None
            (self._fmu.fmi3FreeInstance if self._third else self._fmu.fmi2FreeInstance)(component)
