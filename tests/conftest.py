import copy
import functools
import gc
import os

import pytest
import torch
from hypothesis import HealthCheck, settings

from deep_hpmd.config import files, resolve
from deep_hpmd.data.replay import Replay
from deep_hpmd.store import settings as stored_settings

settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=15,
    suppress_health_check=[HealthCheck.function_scoped_fixture, HealthCheck.too_slow],
)
settings.load_profile("seeded")
torch.set_num_threads(1)


@pytest.fixture(autouse=True)
def scratch_folder(tmp_path, monkeypatch):
    """Runs that choose their own folder land in the test's, not in the checkout."""
    monkeypatch.chdir(tmp_path)


@pytest.fixture(autouse=True, scope="session")
def own_key(tmp_path_factory):
    """Runs are signed with a key of the tests', and the user's home is left alone."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("XDG_STATE_HOME", str(tmp_path_factory.mktemp("state")))
        yield


@pytest.fixture(autouse=True, scope="session")
def no_waiting():
    """A fifth of a tiny run is spent waiting for the disk, and full collections go through all of torch."""
    gc.freeze()
    gc.set_threshold(50_000)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(os, "fsync", os.fstat)
        yield


@pytest.fixture(autouse=True, scope="session")
def parsing_once():
    """The same presets and config.yaml are read and written thousands of times, and PyYAML is slow."""
    parsed, dumped = functools.lru_cache(maxsize=256)(files.parse_yaml), {}

    def dump(settings):
        if (key := repr(settings)) not in dumped:
            dumped[key] = files.dump_yaml(settings)
        return dumped[key]

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(stored_settings, "dump_yaml", dump)
        for module in (resolve, stored_settings):
            patch.setattr(module, "parse_yaml", lambda text: copy.deepcopy(parsed(text)))
        yield


@pytest.fixture
def replays(monkeypatch):
    """Those of the runs in a test, in order."""
    made, make = [], Replay.__init__
    monkeypatch.setattr(Replay, "__init__", lambda self, *given: made.append(self) or make(self, *given))
    return made
