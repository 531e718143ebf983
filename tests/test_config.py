import codecs
import math
from dataclasses import asdict, fields
from operator import attrgetter
from pathlib import Path

import numpy as np
import pytest

from deep_hpmd.config import resolve as resolving
from deep_hpmd.config.resolve import env_presets, resume_config
from deep_hpmd.config.schema import Config
from deep_hpmd.config.values import FIELDS
from deep_hpmd.errors import MAX_CONFIG_DEPTH, UserError
from deep_hpmd.store.settings import from_yaml, to_yaml, user_layer

PRESETS = {
    "method/deep": "{h: 2, seed: 2, threads: 2, gamma: 0.2, critic: {width: 2}, steps: 100}",
    "method/exact": "{method: exact, iterations: 7, critic: table, stepsize: greedy}",
    "env/cartpole": "{env: {id: CartPole-v1}, h: 9}",
    "env/sea": """
        env: {id: Sea-v0, kwargs: {size: 4, noisy: false}}
        seed: 3
        threads: 3
        gamma: 0.3
        critic.width: 3
        steps: 300
        methods: {deep: {threads: 4, gamma: 0.4, critic: {width: 4}}, exact: {h: 8}}
    """,
    "env/a_noisy_sea": "{env: {id: Sea-v0, kwargs: {noisy: true}}}",
}


@pytest.fixture
def presets(tmp_path, monkeypatch):
    for name, text in PRESETS.items():
        path = tmp_path / "configs" / f"{name}.yaml"
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(text)
    monkeypatch.setattr(resolving, "configs_dir", lambda: tmp_path / "configs")


def resolve(settings):
    return resolving.resolve(user_layer(settings))


def saved(content):
    path = Path("mine.yaml")
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return path


def refusal(function, *arguments):
    with pytest.raises(UserError) as caught:
        function(*arguments)
    assert len(str(caught.value).splitlines()) <= 2
    return str(caught.value)


@pytest.mark.parametrize("method", FIELDS["method"].metadata["choices"])
def test_shipped_presets_resolve(method):
    assert resolve({"method": method}).env.id == "CartPole-v1"
    for name in env_presets():
        config = resolve({"method": method, "env": name})
        assert (config.method, config.env.name) == (method, name)
        assert from_yaml(saved(to_yaml(config))) == config


@pytest.mark.usefixtures("presets")
class TestLayers:
    def test_each_layer_beats_the_one_below(self):
        config = resolve({"env": "sea", "config": saved("gamma: 0.5\ncritic.width: 5"), "critic.width": 6})
        assert (config.h, config.seed, config.threads, config.gamma, config.critic.width) == (2, 3, 4, 0.5, 6)
        assert config.replay == Config().replay
        assert type(config) is Config and type(config.env.kwargs) is dict

    def test_only_the_chosen_methods_section_and_budget_apply(self):
        config = resolve({"env": "sea", "method": "Exact"})
        assert (config.h, config.threads, config.steps, config.iterations) == (8, 3, None, 7)

    @pytest.mark.parametrize("env", ["SEA", "Sea-v0", {"id": "Sea-v0"}, {"name": "Sea-v0"}])
    def test_a_known_id_gets_its_preset_however_it_comes(self, env):
        assert resolve({"env": env}) == resolve({"env": "sea"})

    @pytest.mark.parametrize(("env", "id_"), [("Other-v0", "Other-v0"), ({"id": None}, None)])
    def test_other_environments_get_no_preset(self, env, id_):
        config = resolve({"env": env})
        assert (config.env.name, config.env.id, config.h) == (None, id_, 2)

    def test_no_environment_means_cartpole(self):
        assert resolve({}).h == resolve({"env": None}).h == resolve({"env.kwargs.a": 1}).h == 9

    def test_a_named_preset_tunes_another_id(self):
        config = resolve({"env": "sea", "env.id": "Other-v0", "env.kwargs.size": 64})
        assert (config.env.id, config.seed) == ("Other-v0", 3)
        assert config.env.kwargs == {"size": 64, "noisy": False}

    def test_env_replaces_the_task_of_a_file(self):
        assert resolve({"config": saved("env: Other-v0"), "env": "sea"}).env.id == "Sea-v0"
        assert resolve({"config": saved("env: sea"), "env": "Other-v0"}).env.name is None

    @pytest.mark.parametrize(
        "settings",
        [
            {"stepsize": "Geometric", "stepsize.eta": 7},
            {"stepsize.eta": "7", "stepsize": "geometric"},
            {"stepsize": {"name": "geometric", "eta": np.float32(7)}},
        ],
    )
    def test_a_string_names_a_part_and_keeps_its_fields(self, settings):
        stepsize = resolve(settings).stepsize
        assert (stepsize.name, stepsize.eta) == ("geometric", 7.0)

    @pytest.mark.parametrize("steps", [1e5, "1e5", "100_000", np.int64(100_000), np.float64(1e5)])
    def test_whole_numbers_in_any_spelling(self, steps):
        assert repr(resolve({"steps": steps}).steps) == "100000"

    def test_paths_and_large_seeds_are_exact(self):
        config = resolve({"run_dir": Path("a b"), "seed": str(2**63 - 1)})
        assert (config.run_dir, config.seed) == ("a b", 2**63 - 1)

    @pytest.mark.parametrize(
        ("settings", "words"),
        [
            ({"gama": 0.9}, "Did you mean `gamma`"),
            ({"+gamma": 0.9}, "Did you mean `gamma`"),
            ({"replay.explore": 0.5}, "no setting `replay.explore`"),
            ({"model.encoder": "mlp"}, "one of auto, conv, identity"),
            ({"target_return": "none"}, "number"),
            ({"h": "???"}, "whole number"),
            ({"stepsize": {"etaa": 1}}, "Did you mean `stepsize.eta`"),
            ({"eta": 1}, "Did you mean `stepsize.eta`"),
            ({"h": 1, "H": 2}, "given twice"),
            ({"h": True}, "whole number"),
            ({"h": 2.5}, "whole number"),
            ({"h": None}, "whole number"),
            ({"h.x": 1}, "whole number"),
            ({"steps": math.inf}, "finite number"),
            ({"gamma": True}, "finite number"),
            ({"gamma": math.nan}, "finite number"),
            ({"stepsize.eta": "inf"}, "finite number"),
            ({"progress": 2}, "true or false"),
            ({"mirror": "l2"}, "one of kl, euclidean"),
            ({"checkpoint": 5}, "group of settings"),
            ({"iterations": 5}, "steps=N"),
            ({"method": "exact", "steps": 5}, "iterations=N"),
            ({"steps": None}, "needs a budget"),
            ({"env": "see", "env.id": "Other-v0"}, "no preset `see`"),
            ({"env.kwargs": {"table": np.zeros(2)}}, "function that makes the environment"),
            ({"env.kwargs": {"hooks": [print]}}, "function that makes the environment"),
            ({"config": "absent.yaml"}, "absent.yaml"),
            ({"env.kwargs": {1: 2}}, "has the key 1"),
            ({"env.kwargs.walls": {(1, 2): 3}}, "has the key (1, 2)"),
            ({"method": "exact", "stepsize.eta": 2}, "does not use `eta`"),
        ],
    )
    def test_refusals(self, settings, words):
        assert words in refusal(resolve, settings)

    def test_every_declared_limit_is_enforced(self):
        beyond = {"ge": -1, "gt": 0, "le": 1, "lt": 0}
        assert sum(bool(beyond.keys() & field.metadata.keys()) for field in FIELDS.values()) > 50
        for key, field in FIELDS.items():
            for name in beyond.keys() & field.metadata.keys():
                assert f"`{key}` cannot be" in refusal(resolve, {key: field.metadata[name] + beyond[name]})
                if beyond[name]:
                    method = "exact" if key == "iterations" else "deep"
                    config = resolve({"method": method, key: field.metadata[name]})
                    assert attrgetter(key)(config) == field.metadata[name]

    def test_a_cyclic_argument_is_refused(self):
        loop = {}
        loop["again"] = loop
        assert "nested" in refusal(resolve, {"env.kwargs": loop})


@pytest.mark.usefixtures("presets")
class TestFiles:
    CLEAN = "# réglages\nenv: sea\nmirror: euclidean\nsteps: 1e3\nseed: 010\nenv.kwargs: {noise: 1e-3}\n"

    @pytest.mark.parametrize(
        "content",
        [
            *map(
                CLEAN.encode, ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32", "utf-32-le", "latin-1"]
            ),
            codecs.BOM_UTF16_BE + CLEAN.encode("utf-16-be"),
            CLEAN.replace("\n", "\r\n"),
            CLEAN.replace("env: sea", "Env: Sea").replace("mirror: euclidean", "MIRROR: EUCLIDEAN"),
        ],
    )
    def test_a_file_means_the_same_however_it_was_saved(self, content):
        same = {"env": "sea", "mirror": "euclidean", "steps": 1000, "seed": 10, "env.kwargs.noise": 0.001}
        assert resolve({"config": saved(content)}) == resolve(same)

    @pytest.mark.parametrize(
        ("content", "words"),
        [
            ("h: 1\nrun_dir: été".encode("latin-1"), "Line 2 is in an unknown encoding"),
            ("h: 1\nseed: 2\nh: 3", "Line 3 is not valid YAML: found duplicate key h"),
            ("h:\xa02\nseed: 1\n".encode(), "Line 1 has a no-break space"),
            ("critic:\n\twidth: 1", "Line 2 is not valid YAML"),
            ("h=3", "key: value"),
            ("", "no settings"),
            (b"PK\x03\x04", "not YAML"),
            ("gama: 0.5", "`gamma`"),
            ("h: !!python/object/apply:os.mkdir [ran]", "not valid YAML"),
            ("env.wrappers: " + "[" * (MAX_CONFIG_DEPTH + 1) + "]" * (MAX_CONFIG_DEPTH + 1), "nested"),
            pytest.param("h: " + "[" * 2000, "nested", id="past the interpreter's stack"),
            ("env: &a {kwargs: *a}", "nested"),
            pytest.param(
                "a0: &a0 {x: 1}\n" + "".join(f"a{i + 1}: &a{i + 1} [{f'*a{i},' * 9}]\n" for i in range(12)),
                "aliases",
                id="alias blow-up",
            ),
        ],
    )
    def test_refusals_name_the_file(self, content, words):
        message = refusal(resolve, {"config": saved(content)})
        assert message.startswith("mine.yaml") and words in message
        assert not Path("ran").exists()

    def test_text_survives_and_is_never_interpolated(self):
        texts = ["${oc.env:HOME}", "${", r"\${h}", r"a\\${h}\\", "1e5", "010", "null", "2024-01-01", "é\n..."]
        kwargs = {"texts": texts, "a.b": {1: "${h}"}}
        config = resolve({"env.kwargs": kwargs, "run_dir": "${h}"})
        assert (config.env.kwargs, config.run_dir) == (kwargs, "${h}")
        assert from_yaml(saved(to_yaml(config))) == config

    def test_a_stored_config_is_whole_or_refused(self):
        text = to_yaml(resolve({}))
        assert all(f"\n{field.name}:" in text for field in fields(Config))
        for length in range(0, len(text) - 1, 37):
            assert "truncated" in refusal(from_yaml, saved(text[:length]))

    @pytest.mark.parametrize("env", ["sea", "Other-v0"])
    def test_a_runs_config_gives_its_settings_but_not_its_folder(self, env):
        config = resolve({"env": env, "method": "exact", "h": 5, "run_dir": "first"})
        assert asdict(resolve({"config": saved(to_yaml(config))})) == {**asdict(config), "run_dir": None}
        for edited in (to_yaml(config).replace("\n", "\r"), "---\n" + to_yaml(config)):
            assert asdict(resolve({"config": saved(edited)})) == {**asdict(config), "run_dir": None}
        assert resolve({"config": saved("run_dir: chosen")}).run_dir == "chosen"


@pytest.mark.usefixtures("presets")
class TestResume:
    def test_free_settings_change(self):
        before = resolve({"env": "sea"})
        after = resume_config(before, {"steps": "1e3", "threads": 1, "checkpoint.keep": 2})
        assert after == resolve({"env": "sea", "steps": 1000, "threads": 1, "checkpoint.keep": 2})
        assert before.steps == 300

    @pytest.mark.parametrize("settings", [{}, {"h": 2}, {"env": "sea"}, {"env": "Sea-v0"}, {"steps": 300}])
    def test_repeating_a_setting_is_no_change(self, settings):
        assert resume_config(resolve({"env": "sea"}), settings) == resolve({"env": "sea"})

    @pytest.mark.parametrize(
        ("settings", "words"),
        [
            ({"h": 5}, "`h` cannot change from 2 to 5"),
            ({"env.kwargs.size": 5}, "`env.kwargs`"),
            ({"env": "cartpole"}, "`env.name`"),
            ({"steps": 299}, "steps=300 or more"),
            ({"iterations": 500}, "steps=N"),
        ],
    )
    def test_other_changes_are_refused(self, settings, words):
        assert words in refusal(resume_config, resolve({"env": "sea"}), settings)
