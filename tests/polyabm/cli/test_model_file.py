import datetime
import io
import subprocess
import sys

import cloudpickle
import numpy as np
import pytest

from abm_models import CatMouse, PredatorPrey, read_observations, simulate
from polyabm.cli.model_file import read_model_file
from tests.abm_models.reading.helpers import refusal
from tests.polyabm.user_models import VILLAGE, save_foxes

CLEAN = 'model = "predator-prey"\nsteps = 4\n[parameters]\nsize = 8\nprey_death = 0.2\n'


@pytest.fixture
def read(tmp_path, monkeypatch):
    save_foxes(tmp_path)
    monkeypatch.delitem(sys.modules, "fox_habits", raising=False)
    (tmp_path / "village.py").write_text(VILLAGE)

    def read(content):
        (tmp_path / "model.toml").write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_model_file(tmp_path / "model.toml")

    return read


@pytest.mark.parametrize(
    "content",
    [
        CLEAN,
        CLEAN.encode("utf-8-sig"),
        CLEAN.encode("utf-16"),
        ("# été\n" + CLEAN).encode("cp1252"),
        CLEAN.replace("\n", "\r"),
        CLEAN.upper(),
        CLEAN.replace(" =", "\xa0="),
        CLEAN.replace('"predator-prey"', "“PredatorPrey”"),
        CLEAN.replace("4", "4.0")
        .replace("8", '"8"')
        .replace("0.2", '"0,2"')
        .replace("prey_death", "prey-death"),
        f"```toml\n{CLEAN}```",
    ],
)
def test_ordinary_forms(content, read):
    file = read(content)
    assert (file.model, file.steps) == (PredatorPrey(size=8, prey_death=0.2), 4)
    assert type(file.model.size) is int


def test_only_the_model_is_needed(read):
    file = read('model = "cat-mouse"')
    assert (file.model, file.steps, file.priors, file.table_options) == (CatMouse(), None, {}, {})


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("predator-prey", "predator-pray", "did you mean 'predator-prey'"),
        ("model", "modle", "did you mean 'model'"),
        ("steps", "step", "did you mean 'steps'"),
        ("[parameters]", "[parametres]", "did you mean 'parameters'"),
        ("prey_death", "prey_deth", "did you mean 'prey_death'"),
        ("[parameters]\n", "", "move it under [parameters]"),
        ("size = 8", "steps = 8", "move it above"),
        ("size = 8", "Prey_Death = 0.1", "prey_death twice"),
        ("size = 8", "prey_death = 0.1", "given twice"),
        ("= 8", "= 8.5", "size is 8.5, which is not a whole number"),
        ("= 4", "= -4", "steps must be"),
        ("0.2", "nan", "not a finite number"),
        ("0.2", "true", "not a number"),
        ("0.2", "0,2", "line 5: 'prey_death = 0,2'"),
        ("0.2", "", "give it a value"),
        ('"predator-prey"', "predator-prey", "put text in quotes"),
        ("predator-prey", "foxes.py", "name the class too"),
        ("predator-prey", "foxes.py:Foxs", "did you mean 'Foxes'"),
        ("predator-prey", "fixes.py:Foxes", "did you mean 'foxes.py'"),
        (CLEAN, "", "no model is named"),
        (CLEAN, "time,count\n0,1\n", "looks like a table"),
        (CLEAN, 'model = "village.py:Village"', "lacks covariates"),
        (
            CLEAN,
            'model = "village.py:Village"\n[parameters]\ncovariates = "data\\new.csv"',
            "with / in place",
        ),
    ],
)
def test_faults_are_named(old, new, words, read):
    message = refusal(read, CLEAN.replace(old, new))
    assert "model.toml" in message and words in message, message


def test_priors_and_ranges(read):
    file = read(
        CLEAN
        + '[priors]\nPrey_Death = "uniform(0.1, 0.3)"\nprey_birth = {distribution = "beta", a = 2, b = 6}\n'
        'prey_eaten = "scipy.stats.uniform(lower=0.1,\xa0upper=0.3)"\nrho = "Normal(-1, scale=2)"\n'
        "[ranges]\nprey_death = [0, 0.5]\n"
    )
    means = {name: prior.mean() for name, prior in file.priors.items()}
    assert means == pytest.approx({"prey_death": 0.25, "prey_birth": 0.25, "prey_eaten": 0.2, "rho": -1})
    assert file.ranges == {"prey_death": (0, 0.5)}
    file.check_names(["rho"])
    assert "[priors] has the unknown key 'rho'" in refusal(file.check_names, [])
    assert "[lower, upper]" in refusal(read, CLEAN + "[ranges]\nprey_death = [1, 0]")


@pytest.mark.parametrize(
    ("prior", "words"),
    [
        ('"unifrom(0, 1)"', "did you mean 'uniform'"),
        ('"poisson(3)"', "continuous"),
        ('"beta(2)"', "beta takes a, b, loc, scale"),
        ('"beta(-1, 2)"', "impossible arguments"),
        ('"norm(0, scael=1)"', "did you mean 'scale'"),
        ('"norm(abs(-1))"', "write it as"),
        ("0.3", "write it as"),
    ],
)
def test_bad_priors(prior, words, read):
    assert words in refusal(read, f"{CLEAN}[priors]\nprey_death = {prior}\n")


def test_tables_are_found_beside_the_file_and_share_the_agents_names(read, tmp_path):
    (tmp_path / "data").mkdir()
    (tmp_path / "data" / "people.csv").write_text("name;age;town\nzoe;0,5;Ely\nann;1,5;Ely\nbob;2,5;Rye\n")
    (tmp_path / "health.csv").write_text("name,frailty\nbob,3\nann,2\nzoe,1\n")
    (tmp_path / "contacts.csv").write_text("from,to\nbob,zoe\n")
    file = read(
        'model = "village.py:Village"\n[parameters]\nnetwork = "contacts.csv"\nbeta = [1, "-0.5"]\n'
        'covariates = {table = "data/people.csv", ignore = ["town"], intercept = true}\n'
        'frailty = {table = "health.csv", use = "frailty"}\n[priors]\nbeta = "norm(0, 3)"\n'
        '[observations]\nstart = 2024-01-01\nstep = "1 day"\ndetection = 0.5\ncolumns = {who = "agent"}\n'
    )
    assert file.model.covariates.tolist() == [[1, 0.5], [1, 1.5], [1, 2.5]]
    assert file.model.frailty.tolist() == [1, 2, 3]
    assert tuple(file.model.beta) == (1, -0.5)
    assert (len(file.model.network), list(file.model.network.edges)) == (3, [(0, 2)])
    assert list(file.priors) == ["beta[0]", "beta[1]"]
    assert file.table_options["start"] == datetime.date(2024, 1, 1)
    [seen] = read_observations(
        io.StringIO("date,who,ill\n2024-01-03,Bob,1\n"), file.model, **file.table_options
    )
    assert (seen.time, seen.coordinates, seen.noise.detection) == (2, {"agent": 2, "status": "ill"}, 0.5)


def test_an_epidemic_keeps_the_agents_names(read, tmp_path):
    (tmp_path / "people.csv").write_text("id,age\n3,30\n1,10\n2,20\n")
    (tmp_path / "contacts.csv").write_text("1,2\n")
    model = read(
        'model = "SIR"\n[parameters]\ncovariates = "people.csv"\nnetwork = "contacts.csv"\n'
        "beta_initial = [0]\nbeta_infection = [0.1]\nbeta_recovery = [-0.1]\n"
    ).model
    assert (model.agents, model.covariates.ravel().tolist()) == ((1, 2, 3), [10, 20, 30])
    assert model.degrees().tolist() == [1, 1, 0]


def test_a_class_a_model_or_a_function_of_the_users(read):
    assert read('model = "foxes.py:Foxes"\n[parameters]\ncrowded = "false"').model.crowded is False
    hardy = read('model = "foxes.py:hardy"\n[parameters]\ndens = 5.0').model
    assert (hardy.death, hardy.dens) == (0.01, 5)
    assert read('model = "foxes.py:many"\n[parameters]\ndens = 2').model.dens == 20
    assert read('model = "abm_models:CatMouse"').model == CatMouse()


@pytest.mark.parametrize(
    ("source", "words"),
    [("x = 1\ny = z\n", "broken.py, line 2: NameError"), ("\n\ndef f(:\n", "broken.py, line 3: SyntaxError")],
)
def test_a_fault_in_the_users_file_gives_its_line(source, words, read, tmp_path):
    (tmp_path / "broken.py").write_text(source)
    path = list(sys.path)
    assert words in refusal(read, 'model = "broken.py:Model"')
    assert sys.path == path


def test_the_users_model_reaches_a_process_that_lacks_its_files(read, tmp_path):
    model = read('model = "foxes.py:Foxes"\n[parameters]\ndens = 9').model
    for name in ("foxes.py", "fox_habits.py"):
        (tmp_path / name).unlink()
    code = (
        "import pickle, sys, abm_models\n"
        "print(abm_models.simulate(pickle.load(sys.stdin.buffer), 3, 1).occupancy.tolist())"
    )
    done = subprocess.run([sys.executable, "-c", code], input=cloudpickle.dumps(model), capture_output=True)
    assert done.stdout.decode().strip() == str(np.asarray(simulate(model, 3, 1).occupancy).tolist()), (
        done.stderr
    )
