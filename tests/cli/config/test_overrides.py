"""How overrides combine with each other, and with the keys of the file."""

import itertools

import pytest

import crjax
from crjax.cli.config.loading import dump_config, find_config, load_config
from crjax.cli.config.schemes import build_scheme

TRACE = "delays.name=trace", "delays.seconds_per_row=1", f"delays.slowdowns={[[1] * 12]}"
CODE = "scheme.code=user_codes:Tandon"


def built(*overrides, path=None):
    config = load_config(path or find_config("quickstart"), overrides)
    build_scheme(config)
    return config


def test_the_order_of_overrides_does_not_matter():
    given = "optimizer.learning_rate=0.001", "optimizer=sgd", "optimizer.name=sgd", "optimizer=sgd"
    for order in itertools.permutations(given):
        optimizer = built(*order).optimizer
        assert (optimizer.name, optimizer.learning_rate) == ("sgd", 0.001)


def test_a_key_replaces_that_of_its_block_and_an_earlier_value():
    config = built("optimizer.learning_rate=2", "optimizer={learning_rate: 1}", "seed=1", "seed=2")
    assert (config.optimizer.learning_rate, config.seed) == (2, 2)


def test_an_override_drops_the_keys_of_the_file_that_it_leaves_without_effect(tmp_path):
    config = built(*TRACE, CODE)
    assert config.delays.keys() == {"name", "seconds_per_row", "slowdowns"}
    (path := tmp_path / "config.yaml").write_text(dump_config(config))
    assert built(path=path) == config
    assert built("scheme.name=umw", "delays.name=none", path=path).scheme.workers == 12
    assert built("scheme.name=hr", "scheme.stragglers=2", path=path).scheme.stragglers == 2
    assert built("scheme.code=cyclic", path=find_config("paper/cifar10")).scheme.stragglers == 5


@pytest.mark.parametrize(
    ("overrides", "key"),
    [
        ([*TRACE, "delays.seconds=1"], "delays.seconds"),
        (["delays.rate=1"], "delays.rate"),
        (["delays={name: none, rate: 1}", "delays.name=none"], "delays.rate"),
        ([CODE, "scheme.stragglers=1"], "scheme.stragglers"),
        (["scheme={stragglers: 1}", CODE], "scheme.stragglers"),
    ],
)
def test_a_typed_key_without_effect_is_refused(overrides, key):
    with pytest.raises(crjax.InputError, match=f"{key} has no effect"):
        built(*overrides)


def test_only_the_config_of_an_older_run_may_have_keys_without_effect(tmp_path):
    (path := tmp_path / "config.yaml").write_text(
        "data: digits\nmodel: mlp\nscheme: {stragglers: 1, code: 'user_codes:Tandon'}\n"
        "delays: {name: scripted, ranks: [3], seconds: 0.5, seconds_per_row: 1}\n"
    )
    (tmp_path / "manifest.json").write_text("{}")
    assert built("resume=true", path=path).delays == {"name": "scripted", "seconds_per_row": 1}
    (tmp_path / "identity.json").write_text("{}")
    with pytest.raises(crjax.InputError, match="has no effect"):
        built(path=path)


def test_an_override_drops_the_key_in_whose_place_it_stands(tmp_path):
    (path := tmp_path / "job.yaml").write_text(dump_config(built(*TRACE)))
    config = load_config(path, ["delays.path=/trace.csv", "epochs=1", "scheme.workers=5"])
    assert config.delays.keys() == {"name", "seconds_per_row", "path"}
    assert (config.steps, config.scheme.depth) == (None, None)


def test_a_url_does_not_become_a_local_path():
    config = built("start=gs://bucket/run", "data.path=https://example.org/a.csv")
    assert (config.start, config.data.path) == ("gs://bucket/run", "https://example.org/a.csv")
