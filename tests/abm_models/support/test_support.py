"""The plumbing that all the packages share: saves, archives, priors and executors."""

import errno
import json
import os
import sys
from pathlib import Path
from unittest.mock import DEFAULT, Mock

import numpy as np
import pytest
from scipy import integrate, stats

from abm_models import SIS, InputError
from abm_models.runtime.archive import ArchiveFormat
from abm_models.runtime.priors import Priors
from abm_models.support import files, pages
from abm_models.support.parallel import map_tasks, progress_bar

NOTES = ArchiveFormat("notes", 2, "file of notes", "write them again")
MODEL = SIS(np.ones((3, 2)), [0, 0], [1, 2], [0, 0])


def test_a_full_disk_is_named_and_keeps_the_old_page(tmp_path, monkeypatch):
    def fill_the_disk(path, *_, **__):
        path.write_bytes(b"half")
        raise OSError(errno.ENOSPC, "No space left on device")

    (tmp_path / "page.html").write_text("old")
    monkeypatch.setattr(Path, "write_text", fill_the_disk)
    with pytest.raises(InputError, match=r"cannot write .*page\.html: No space left"):
        pages.write_page(tmp_path / "page.html", "new", [])
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]


def save(path, text):
    with files.atomic_path(path) as temporary:
        temporary.write_text(text)
        return temporary.stat().st_mode & 0o777


@pytest.mark.skipif(os.name != "posix", reason="needs modes")
@pytest.mark.parametrize("mode", [0o600, 0o664, 0o440])
def test_a_save_keeps_the_mode_and_is_private_meanwhile(tmp_path, mode):
    (path := tmp_path / "counts.csv").touch()
    assert save(tmp_path / "new.csv", "new") == path.stat().st_mode & 0o777
    path.chmod(mode)
    assert save(path, "new") & 0o077 == 0
    assert (path.stat().st_mode & 0o777, path.read_text()) == (mode, "new")


@pytest.mark.skipif(os.name != "posix" or os.geteuid() != 0, reason="needs to give files away")
def test_a_save_keeps_the_group_or_else_shuts_the_new_one_out(tmp_path, monkeypatch):
    (path := tmp_path / "counts.csv").touch()
    path.chmod(0o640)
    os.chown(path, 123, 456)
    save(path, "new")
    assert (path.stat().st_uid, path.stat().st_gid, path.stat().st_mode & 0o777) == (123, 456, 0o640)
    monkeypatch.setattr(os, "chown", Mock(side_effect=PermissionError))
    save(path, "newer")
    assert path.stat().st_mode & 0o777 == 0o600


def test_a_refused_rename_is_tried_again_and_never_loses_the_data(tmp_path, monkeypatch):
    path, refusal = tmp_path / "run.txt", PermissionError(errno.EACCES, "Access is denied")
    monkeypatch.setattr(files.time, "sleep", lambda _: None)
    monkeypatch.setattr(os, "replace", Mock(wraps=os.replace, side_effect=[refusal, refusal, DEFAULT]))
    save(path, "first")
    monkeypatch.setattr(os, "replace", Mock(side_effect=refusal))
    with pytest.raises(InputError, match="Access is denied") as caught:
        save(path, "second")
    (kept,) = set(tmp_path.iterdir()) - {path}
    assert (path.read_text(), kept.read_text()) == ("first", "second")
    assert kept.name in str(caught.value)


def test_an_archive_holds_numpys_numbers_and_tells_of_a_missing_part(tmp_path):
    path = NOTES.write(tmp_path / "n.npz", {"size": np.int64(3)}, {"a/b": np.arange(3)})
    with NOTES.reading(path) as (header, arrays):
        assert header == {"format": "notes", "format_version": 2, "size": 3}
        assert {name: array.tolist() for name, array in arrays.items()} == {"a/b": [0, 1, 2]}
    with pytest.raises(InputError, match="no file of notes; write them"), NOTES.reading(path) as (_, arrays):
        arrays["absent"]


@pytest.mark.parametrize(
    ("header", "arrays", "message"),
    [
        ({"format": "notes", "format_version": 3}, {}, "version 3, newer"),
        ({"format": "other", "format_version": 3}, {}, "no file of notes"),
        ({"format": "notes", "format_version": "1"}, {}, "no file of notes"),
        ({"format": "notes", "format_version": 1}, {"pickled": np.array([{}])}, "no file of notes"),
    ],
)
def test_an_archive_of_another_kind_is_refused(tmp_path, header, arrays, message):
    np.savez(tmp_path / "n.npz", header=json.dumps(header), **arrays)
    with pytest.raises(InputError, match=message), NOTES.reading(tmp_path / "n.npz"):
        pass


def test_a_prior_on_a_vector_yields_to_one_on_an_entry():
    wide, narrow = stats.norm(0, 3), stats.norm(0, 1)
    priors = Priors(MODEL, {"beta_infection[1]": narrow, "beta_infection": wide, "rho": wide})
    assert priors.priors == {"beta_infection[0]": wide, "beta_infection[1]": narrow, "rho": wide}
    assert priors.of_model == {"beta_infection[0]": 1, "beta_infection[1]": 2}


@pytest.mark.parametrize(
    "prior", [stats.beta(2, 5, 1, 3), stats.gamma(3), stats.truncnorm(-np.inf, 1), stats.t(9)]
)
def test_a_prior_is_still_a_density_on_the_whole_line(prior):
    priors = Priors(MODEL, {"rho": prior})
    ends = [priors.free(priors.at([quantile]))[0] for quantile in (0.01, 0.41)]
    mass, error = integrate.quad(lambda u: np.exp(priors.log_prior(np.array([u]))), *ends)
    assert mass == pytest.approx(0.4, abs=1e-7 + error)


def test_a_client_in_place_of_its_executor_is_named():
    class Client:
        def submit(self, *_):
            raise AssertionError

    with pytest.raises(InputError, match=r"not a Client.*get_executor"):
        map_tasks(abs, [1], executor=Client())


def test_no_bar_is_shown_where_there_is_no_console(monkeypatch):
    monkeypatch.setattr(sys, "stderr", None)
    assert progress_bar(1, "work", None).disable
