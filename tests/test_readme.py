"""The README and the docs: their code runs, and their links and paths lead somewhere."""

import inspect
import re
import shlex
import sys

import pytest
from host_scenarios import in_cluster, missing
from processes import CRJAX, REPOSITORY, run

import crjax

README = REPOSITORY / "README.md"
DOCS = REPOSITORY / "docs"
PAGES = [README, *sorted(DOCS.glob("*.md"))]


def code_blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", page.read_text(), re.DOTALL)


def prose(page):
    return re.sub(r"```.*?```", "", page.read_text(), flags=re.DOTALL)


def anchors(page):
    """The anchors that GitHub gives to the page's headings."""
    headings = re.findall(r"^#+ (.*)", prose(page), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings}


def run_python(page, folder, check="", ranks=None):
    """Run all of the page's Python as one script, followed by `check`."""
    script = [*code_blocks(page, "python"), check, "print('checked')"]
    (folder / "page.py").write_text("\n".join(script))
    assert "checked" in run([sys.executable, "page.py"], cwd=folder, ranks=ranks)


def run_commands(commands, folder):
    for program, *arguments in map(shlex.split, commands.replace("\\\n", "").splitlines()):
        run([*(CRJAX if program == "crjax" else [program]), *arguments], cwd=folder)


def test_the_readmes_python_gives_the_full_batch_gradient(tmp_path):
    check = """
import jax
np.testing.assert_allclose(grads["w"], jax.grad(loss_fn)(params, (x, y))["w"], atol=1e-4)
np.testing.assert_allclose(result.params["w"], np.arange(4), atol=0.01)
"""
    run_python(README, tmp_path, check)


@pytest.mark.parametrize("name", ["concepts.md", "write-a-code.md"])
def test_the_examples_that_need_no_ranks_pass_their_own_checks(name):
    exec("\n".join(code_blocks(DOCS / name, "python")), {"__name__": "page"})


@pytest.mark.slow
def test_the_ported_flax_script_matches_the_original_loop(tmp_path):
    check = "assert result.step == 45 and 'validation_loss' in result.metrics[-1]"
    run_python(DOCS / "port-flax.md", tmp_path, check)


@pytest.mark.slow
def test_the_sharded_model_trains(tmp_path):
    check = "assert result.metrics[-1]['loss'] < result.metrics[0]['loss'] / 10"
    run_python(DOCS / "large-models.md", tmp_path, check)


@pytest.mark.slow
def test_models_that_are_loaded_from_run_folders_predict_as_trained(tmp_path):
    (command,) = code_blocks(DOCS / "load-model.md", "sh")
    run_commands(command, tmp_path)
    run_python(DOCS / "load-model.md", tmp_path)


@pytest.mark.slow
def test_the_replayed_stragglers_are_plotted(tmp_path):
    run_commands(code_blocks(DOCS / "planning.md", "sh")[0], tmp_path)
    assert (tmp_path / "runs" / "replay" / "work.png").exists()


@pytest.mark.slow
def test_a_trace_is_replayed_drawn_and_planned_for(tmp_path):
    run_python(DOCS / "planning.md", tmp_path)
    (plan,) = [block for block in code_blocks(DOCS / "planning.md", "sh") if "trace.csv" in block]
    run_commands(plan, tmp_path)
    assert (tmp_path / "loss.pdf").exists()


@pytest.mark.slow
def test_a_sweep_is_run_drawn_and_loaded(tmp_path):
    run_commands(*code_blocks(DOCS / "run-a-sweep.md", "sh"), tmp_path)
    run_commands(*code_blocks(DOCS / "plots.md", "sh"), tmp_path)
    run_python(DOCS / "run-a-sweep.md", tmp_path)
    assert (tmp_path / "figures" / "progress.pdf").exists()


@pytest.mark.slow
def test_the_collective_trains_under_mpirun(tmp_path):
    run_python(DOCS / "use-the-collective.md", tmp_path, ranks=4)


@pytest.mark.slow
@pytest.mark.skipif(bool(missing()), reason=f"the test cluster {missing()}")
def test_the_runs_on_several_machines_finish(tmp_path):
    page = DOCS / "several-machines.md"
    (tmp_path / "page.py").write_text(*code_blocks(page, "python"))
    script = f"cd {shlex.quote(str(tmp_path))}\n{code_blocks(page, 'sh')[0]}python page.py"
    output = in_cluster("bash", "-ec", script, hosts=2)
    assert re.search("ok +hosts .* 3 ranks exchanged", output)
    assert "from step 0: node1:2, node2:2" in output


@pytest.mark.slow
def test_the_replayed_run_is_bitwise_identical_to_the_clusters(tmp_path):
    (commands,) = code_blocks(DOCS / "reproducibility.md", "sh")
    assert commands.splitlines()[-1].startswith("cmp ")
    run_commands(commands, tmp_path)


def test_ci_runs_the_readmes_test_command():
    (command,) = re.findall(r"^.*pytest$", README.read_text(), re.MULTILINE)
    assert command in (REPOSITORY / ".ci" / "run").read_text().splitlines()


def test_ci_runs_the_recipes_for_mpi4jax_and_mpich():
    page = (DOCS / "install.md").read_text()
    script = [line.strip() for line in (REPOSITORY / ".ci" / "installs").read_text().splitlines()]
    for heading in ("Building mpi4jax", "Another MPI"):
        recipe = page.split(f"## {heading}\n")[1].split("```sh\n")[1].split("```")[0]
        assert recipe in "\n".join(script)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_to_a_file_and_a_heading(page):
    for link in re.findall(r"\]\((?!http)([^)]+)\)", prose(page)):
        path, _, anchor = link.partition("#")
        target = page.parent / path if path else page
        assert target.exists(), f"{link} names no file"
        assert not anchor or anchor in anchors(target), f"{link} names no heading"


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_every_path_in_the_repository_that_a_page_names_exists(page):
    pattern = r"(?<![\w/.])(?:crjax|tests|experiments|configs|docs|\.ci)/[\w/.-]*[\w/]"
    paths = re.findall(pattern, page.read_text())
    assert [path for path in paths if not (REPOSITORY / path).exists()] == []


def test_the_readme_links_to_every_page():
    unlisted = [page.name for page in PAGES[1:] if f"(docs/{page.name})" not in README.read_text()]
    assert unlisted == []


def test_every_option_is_in_a_table_of_the_options_page():
    named = "".join(re.findall(r"^\| (`.*?) \|", (DOCS / "options.md").read_text(), re.MULTILINE))
    parameters = inspect.signature(crjax.simulate).parameters
    options = parameters.keys() - {"loss_fn", "params", "optimizer", "data", "scheme"}
    assert options == set(re.findall(r"`(\w+)`", named.split("`name`")[0]))
