"""The HTML report and the plots, read by a parser and by a real browser."""

import dataclasses
import json
import os
import re
import shutil
import subprocess
from html import unescape
from html.parser import HTMLParser

import numpy as np
import pandas as pd
import pytest

import polyabm
from abm_models import CatMouse, InputError, PredatorPrey, simulate
from polyabm.results import AgentDraws, reading
from polyabm.results.record import movement_graph
from polyabm.results.report.truth import align_truth
from tests.polyabm.made_posteriors import Flu, Walkers, plain_posterior, prior_posterior, simulated_agents

MARKUP = ("<img src=x onerror=alert(1)>", "</td><script>é()</script> & $\\frac$ 狐")
GRID = PredatorPrey(size=5, start_density=0.15)


class Page(HTMLParser):
    def __init__(self, html):
        super().__init__()
        self.tags, self.text = [], ""
        self.feed(html)

    def handle_starttag(self, tag, attributes):
        self.tags.append((tag, dict(attributes)))

    def handle_data(self, data):
        self.text += data

    @property
    def images(self):
        return [attributes["alt"] for tag, attributes in self.tags if tag == "img"]


def read(path):
    return Page(path.read_text(encoding="utf-8"))


@pytest.fixture(scope="module")
def grid():
    return prior_posterior(GRID, 3)


@pytest.fixture(scope="module")
def marked_up(tmp_path_factory):
    """The report of a saved posterior with markup and accents wherever a user can put text."""
    model, rng, folder = Flu(8, MARKUP), np.random.default_rng(0), tmp_path_factory.mktemp("report")
    posterior = prior_posterior(
        model,
        2,
        parameters={MARKUP[1]: rng.normal(size=(4, 250))},
        attributes={"model": "</title><b>Grippe à Liège</b>", MARKUP[0]: MARKUP[1]},
        sample_stats={MARKUP[0]: np.ones(4)},
        notes=[MARKUP[0]],
    )
    loaded = polyabm.load(posterior.save(folder / "posterior.nc"))
    return loaded, loaded.report(folder / "rapport été.html", truth=simulate(model, 2, seed=1))


def test_the_report_is_complete_and_self_contained(marked_up):
    posterior, path = marked_up
    page = read(path)
    assert posterior.converged and posterior.verdict.headline in page.text
    assert {"Posterior map at time 2", "Population bands", "Traces of the chains", "Autocorrelations"} < set(
        page.images
    )
    for name, row in posterior.summary().iterrows():
        assert name in page.text and f"{row['gelman_rubin']:.4f}" in page.text
    assert not {tag for tag, _ in page.tags} & {"script", "link", "a", "b"}
    assert all(
        attributes["src"].startswith("data:image/png") for tag, attributes in page.tags if tag == "img"
    )


def test_the_notebook_view_is_escaped_too(marked_up):
    page = Page(marked_up[0]._repr_html_())
    assert MARKUP[1] in page.text and "Converged" in page.text
    assert not {tag for tag, _ in page.tags} & {"script", "img", "b"}


MOVES = pd.DataFrame(
    {"time_share": [0.6, 0.3, 0.1], "change_share": [0.25, 0.75, np.nan], "reason": [*MARKUP, "unknown"]},
    index=["flips", "lineages", "parameters"],
)
RATE = {"rate": np.random.default_rng(0).normal(size=(4, 250))}


def test_the_moves_are_saved_and_shown(tmp_path):
    made = plain_posterior(parameters=RATE, moves=MOVES)
    line = (
        "Moves: flips (60% of the time, 25% of the changes); lineages (30% of the time, 75% of the changes); "
        "parameters (10% of the time)."
    )
    for posterior in (made, polyabm.load(made.save(tmp_path / "moves.nc"))):
        pd.testing.assert_frame_equal(posterior.moves, MOVES.rename_axis("move"))
        assert line in repr(posterior).splitlines() and posterior.summary().attrs["moves"] == line
        assert repr(posterior.verdict) == repr(plain_posterior(parameters=RATE).verdict)
    for page in (read(made.report(tmp_path / "moves.html")), Page(made._repr_html_())):
        assert f"flips60%25%{MARKUP[0]}" in page.text and "parameters10%–unknown" in page.text


@pytest.mark.parametrize("moves", [None, MOVES.iloc[:0]])
def test_a_posterior_without_moves_shows_none(moves):
    posterior = plain_posterior(parameters=RATE, moves=moves)
    assert posterior.moves.empty and list(posterior.moves) == list(MOVES)
    assert "moves" not in posterior.data.children and posterior.summary().attrs["moves"] == ""
    assert repr(posterior).splitlines()[1] == posterior.verdict.headline
    assert "share of the time" not in posterior._repr_html_()


def look_inside(path, expression, width):
    """What some JavaScript finds in a `page`. That allows no scripts, so one of the test's own frames it."""
    browser = shutil.which("chromium") or shutil.which("chromium-browser")
    if browser is None:
        pytest.skip("Chromium is not installed")
    probe = path.with_name(f"probe{width}.html")
    content = json.dumps(path.read_text(encoding="utf-8")).replace("<", "\\u003c")
    probe.write_text(f"""<!DOCTYPE html><iframe width={width} height=800></iframe><pre></pre><script>
        const frame = document.querySelector("iframe");
        frame.onload = () => {{
            const page = frame.contentDocument, root = page.documentElement;
            document.querySelector("pre").textContent = JSON.stringify({expression});
            frame.remove();
        }};
        frame.srcdoc = {content};</script>""")
    flags = "headless disable-gpu disable-quic no-first-run disable-background-networking "
    flags += "disable-component-update disable-sync dump-dom virtual-time-budget=5000"
    if hasattr(os, "geteuid") and os.geteuid() == 0:
        flags += " no-sandbox"
    command = [browser, *(f"--{flag}" for flag in flags.split()), f"--user-data-dir={probe.with_suffix('')}"]
    dom = subprocess.run([*command, probe.as_uri()], capture_output=True, timeout=180, check=True).stdout
    return json.loads(unescape(re.search("<pre>(.*?)</pre>", dom.decode(), re.DOTALL)[1]))


@pytest.mark.parametrize("width", [420, 1100])
def test_in_a_browser(marked_up, width):
    expression = """{
        title: page.title, text: page.body.innerText,
        strays: page.querySelectorAll("script, b").length,
        images: [...page.images].map(image => image.naturalWidth),
        overflow: root.scrollWidth - root.clientWidth,
        edge: getComputedStyle(page.querySelector(".banner")).borderLeftWidth,
    }"""
    seen = look_inside(marked_up[1], expression, width)
    assert seen["title"] == "Posterior for </title><b>Grippe à Liège</b>"
    assert all(label in seen["text"] for label in MARKUP) and seen["strays"] == 0
    assert len(seen["images"]) == 6 and min(seen["images"]) > 500
    assert seen["overflow"] == 0 and seen["edge"] == "6px"


def test_a_bad_run_is_reported_as_bad(tmp_path):
    agents = simulated_agents(GRID, 0, draws=40)
    agents.final_occupancy[:, :, 27] = np.array([1, 0, 0, 0])[:, None]
    statistics = {"broken": np.full((4, 40), np.nan), "apart": np.repeat(np.arange(4)[:, None], 40, axis=1)}
    agents = dataclasses.replace(agents, occupancy_mean=None, occupancy_sd=None)
    page = read(plain_posterior(agents=agents, statistics=statistics).report(tmp_path / "bad.html"))
    assert ("div", {"class": "banner bad"}) in page.tags and "Not converged" in page.text
    assert "Cells that the chains dispute" in page.text and "species=prey, y=0, x=2" in page.text


@pytest.mark.parametrize("shape", [(1, 1), (2, 30)])
def test_parameters_only(tmp_path, shape):
    posterior = plain_posterior(parameters={"rate": np.random.default_rng(1).random(shape)})
    page = read(posterior.report(tmp_path / "report.html"))
    assert "Parameters" in page.text and "Populations" not in page.text
    with pytest.raises(InputError, match="holds none"):
        posterior.plot_map()


def test_the_map_puts_means_and_truth_in_the_right_cells():
    mean, truth = np.zeros((1, 2, 3, 4)), np.zeros((1, 2, 3, 4), dtype=int)
    mean[0, 0, 2, 1] = truth[0, 0, 2, 1] = mean[0, 1, 0, 3] = truth[0, 1, 0, 3] = 1
    # Declared in an unusual order, with a further coordinate to sum over.
    coords = {"x": range(4), "age": [0], "species": ["fox", "hare"], "y": range(3)}
    mean, truth = (array.transpose(0, 3, 1, 2).reshape(1, -1) for array in (mean, truth))
    agents = AgentDraws(coords, "species", truth[None], np.ones((1, 1, 1, 2)), mean)
    axis = plain_posterior(agents=agents).plot_map(truth).axes[0]
    image = np.asarray(axis.images[0].get_array())
    assert np.argwhere(image.min(axis=2) < 1).tolist() == [[0, 3], [2, 1]]
    assert image[2, 1].argmax() == 2 and image[0, 3].argmax() == 0  # blue foxes, red hares
    assert [dots.get_offsets().tolist() for dots in axis.collections] == [[[1, 2]], [[3, 0]]]


def test_population_bands_show_the_truth(grid):
    truth = simulate(GRID, 3, seed=2)
    median, real = grid.plot_population(truth).axes[1].lines
    np.testing.assert_array_equal(median.get_ydata(), grid.bands().xs("prey", level="species")["median"])
    np.testing.assert_array_equal(real.get_ydata(), truth.occupancy[:, 1].sum(axis=(1, 2)))


def test_every_form_of_the_truth_gives_the_same(grid, tmp_path):
    truth, agents = simulate(GRID, 5, seed=2), reading.agents(grid.data, "")
    truth.to_frame().to_csv(tmp_path / "truth.csv", index=False)
    expected = truth.occupancy[:4].reshape(4, -1)
    for form in (truth, truth.occupancy, expected, truth.to_frame(), tmp_path / "truth.csv"):
        np.testing.assert_array_equal(align_truth(form, agents), expected)
    last_only = align_truth(truth.to_frame().query("time == 3"), agents)
    assert np.isnan(last_only[:3]).all() and (last_only[3] == expected[3]).all()


def test_a_wrong_truth_or_time_is_refused_and_writes_nothing(grid, tmp_path):
    table = simulate(GRID, 5, seed=2).to_frame()
    for truth, message in (
        (simulate(CatMouse(), 3, seed=0), "another model"),
        (np.zeros((4, 7)), "shape"),
        (table.query("time == 5"), "overlaps"),
        (table.groupby(["time", "species"], as_index=False)["count"].sum(), "one state"),
    ):
        with pytest.raises(InputError, match=message):
            grid.report(tmp_path / "report.html", truth)
    assert not list(tmp_path.iterdir())
    with pytest.raises(InputError, match="no map at time 4"):
        grid.plot_map(time=4)


def test_agents_on_a_graph_are_drawn_on_it():
    coordinate, edges = movement_graph(Walkers())
    assert coordinate == "node" and len(edges) == 10
    assert movement_graph(GRID) is movement_graph(Flu()) is movement_graph(CatMouse()) is None
    figure = prior_posterior(Walkers(), 1).plot_map(simulate(Walkers(), 1, seed=1), time=0)
    assert len(figure.axes[0].collections[0].get_segments()) == 10
    assert [text.get_text() for text in figure.axes[0].texts] == list(Walkers().stops)
    assert figure._repr_png_().startswith(b"\x89PNG")


@pytest.mark.parametrize(
    ("coords", "panels"),
    [({"status": list("SIR")}, 1), ({"status": list("SIR"), "row": range(2), "column": range(3)}, 3)],
)
def test_other_shapes_of_model(coords, panels):
    counts = np.random.default_rng(3).poisson(2, (2, 5, 3, np.prod([len(c) for c in coords.values()]) // 3))
    agents = AgentDraws(coords, "status", counts.reshape(2, 5, -1), counts.sum(axis=-1)[:, :, None])
    figure = plain_posterior(agents=agents).plot_map(counts[0, :1].reshape(1, -1))
    assert len(figure.axes) == panels and figure._repr_png_().startswith(b"\x89PNG")
