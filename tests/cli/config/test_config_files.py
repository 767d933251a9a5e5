"""Configs as people save them, and configs that ask too much."""

import pytest

from crjax.cli.config.loading import dump_config, load_config
from crjax.errors import InputError

CLEAN = "# café\ndata:\n  name: digits\n  standardize: true\n"
CLEAN += "model:\n  name: mlp\n  l2: 0.001\nseed: 10\n"
LAUGHS = "a0: &a0 [x, x]\n" + "".join(f"a{i + 1}: &a{i + 1} [{f'*a{i}, ' * 9}]\n" for i in range(9))


@pytest.fixture
def load(tmp_path):
    def load(content, *overrides):
        (tmp_path / "a.yaml").write_bytes(content.encode() if isinstance(content, str) else content)
        return load_config(tmp_path / "a.yaml", overrides)

    return load


@pytest.mark.parametrize(
    "content",
    [
        *(CLEAN.encode(code) for code in ("utf-8-sig", "utf-16", "utf-16-le", "utf-32", "cp1252")),
        *(CLEAN.replace("\n", end) for end in ("\r\n", "\r", "\t\n")),
        *(CLEAN.replace("true", word) for word in ("yes", "True", "ON")),
        *(CLEAN.replace(": ", gap) for gap in (":\t", ":\xa0")),
        CLEAN.replace("0.001", "1e-3"),
        CLEAN.replace("10", "010"),
    ],
    ids=lambda _: "",
)
def test_a_config_reads_as_its_clean_twin(content, load):
    config = load(content)
    assert (config.data.standardize, config.model.l2, config.seed) == (True, 0.001, 10)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (CLEAN + "seed: 1\n", "line 9: duplicate key seed, already on line 8"),
        (CLEAN + "network: {<<: {}, seed: 1, seed: 2}", "line 9: duplicate key seed"),
        (CLEAN.replace("  l2", "\tl2"), "line 7 has a tab"),
        ((CLEAN + "output: café").encode("cp1252"), "line 9 is not UTF-8"),
        (CLEAN.replace("0.001", "0,001"), "which is text"),
        (CLEAN.replace("standardize: true", "label: y"), "only for your own file"),
        (CLEAN + "loss: !!python/name:os.getcwd", "constructor"),
        (CLEAN + "#" * 2**20, "over 1 MB"),
        (LAUGHS, "aliases written out"),
        ("data: &a {x: *a}", "its own anchor"),
        (f"a: &a {'[' * 15}{']' * 15}\nb: {'[' * 6}*a{']' * 6}", "line 2 is nested"),
        ("data: [" + "1," * 400_000, "over 20,000 values"),
        ("data: " + "[" * 5000, "nested"),
    ],
    ids=lambda value: value[-12:],
)
def test_a_bad_config_is_refused_with_its_cause(content, message, load):
    with pytest.raises(InputError, match=message):
        load(content)


@pytest.mark.parametrize("override", ["delays=&a [*a]", "delays=" + "[" * 99, "a." * 99 + "a=1"])
def test_overrides_have_the_same_limits(override, load):
    with pytest.raises(InputError, match=r"anchor|nested"):
        load(CLEAN, override)


def test_aliases_still_work(load):
    config = load("data: digits\nmodel: mlp\nsteps: &n 7\nverify_every: *n\n")
    assert config.verify_every == 7


def test_no_is_false_except_where_it_is_a_name(load):
    text = "data: {path: /a.csv, label: no, ignore: 2}\nmodel: {name: mlp, word: 'no'}\n"
    config = load(text + "output: 2024-01-01", "optimizer.nesterov=no", "data.separator=|")
    assert load(CLEAN + "start: 2024-01-01").start.endswith("/2024-01-01")
    assert config.optimizer.options["nesterov"] is False
    assert config.data.reading_options() == {"label": "no", "ignore": [2], "separator": "|"}
    assert (config.output, config.model.options["word"]) == ("2024-01-01", "no")
    assert load(dump_config(config)) == config
