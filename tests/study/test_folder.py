import errno
import os
import subprocess
import sys
from pathlib import Path

import pytest

from hivjax import InputError
from hivjax.study.folder import STAGES, digest, read_manifest, writing

DESCRIPTION = {"study": {}, "versions": {}}


def run_stages(path, marks="aaa", overwrite=False):
    """Fill a folder with stages whose files hold their own mark. Gives the stages that ran."""
    fingerprints, ran = dict(zip(STAGES, marks, strict=True)), []
    with writing(path, overwrite) as folder:
        folder.expect(DESCRIPTION, fingerprints)
        for stage, mark in fingerprints.items():
            if not folder.has(stage):
                folder.finish(stage, mark, dict.fromkeys(STAGES[stage], mark))
                ran.append(stage)
        folder.write({"report.html": marks})
    return ran


def test_only_what_changed_is_replaced_and_only_when_asked(tmp_path):
    assert run_stages(tmp_path) == list(STAGES)
    assert run_stages(tmp_path) == []
    with pytest.raises(InputError, match=r"allocation of another study.*--overwrite"):
        run_stages(tmp_path, "aab")
    assert (tmp_path / "allocation.json").read_text() == "a"
    assert run_stages(tmp_path, "aab", overwrite=True) == ["allocation"]


def test_a_lost_stage_is_run_again_with_those_after_it(tmp_path):
    run_stages(tmp_path)
    (tmp_path / "projection.json").unlink()
    assert run_stages(tmp_path) == ["projection", "allocation"]


@pytest.mark.parametrize("ours", [True, False])
def test_a_file_that_the_user_wrote_is_kept(tmp_path, ours):
    if ours:
        run_stages(tmp_path)
    (tmp_path / "report.html").write_text("my notes")
    with pytest.raises(InputError, match=r"report.html.*--overwrite"):
        run_stages(tmp_path)
    assert (tmp_path / "report.html").read_text() == "my notes"


@pytest.mark.parametrize("writes", range(16))
def test_a_disk_that_fills_at_any_write_leaves_a_true_manifest(tmp_path, monkeypatch, writes):
    run_stages(tmp_path)
    left = iter(range(writes))

    def fsync(_):
        if next(left, None) is None:
            raise OSError(errno.ENOSPC, "No space left on device")

    with monkeypatch.context() as patch, pytest.raises(OSError, match="No space"):
        patch.setattr(os, "fsync", fsync)
        run_stages(tmp_path, "bbb", overwrite=True)
    done = read_manifest(tmp_path)["stages"]
    for stage, record in done.items():
        assert {(tmp_path / name).read_text() for name in STAGES[stage]} == {record["fingerprint"]}
    kept = [stage for stage in done if done[stage]["fingerprint"] == "b"]
    assert kept + run_stages(tmp_path, "bbb", overwrite=len(kept) < len(done)) == list(STAGES)


@pytest.mark.parametrize("step", [(os, "fsync"), (Path, "replace")])
@pytest.mark.parametrize("survived", range(4))
def test_a_report_that_fails_or_is_killed_leaves_every_file_listed_and_guarded(
    tmp_path, monkeypatch, step, survived
):
    run_stages(tmp_path)
    views = {"report.html": "new page", "fit.csv": "new table"}
    left, usual = iter(range(survived)), getattr(*step)

    def failing(*arguments):
        if next(left, None) is None:
            raise KeyboardInterrupt
        return usual(*arguments)

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(*step, failing)
        with writing(tmp_path, False) as folder:
            folder.write(views)
    listed = read_manifest(tmp_path)["files"]
    assert listed["report.html"] == digest((tmp_path / "report.html").read_bytes())
    with writing(tmp_path, False) as folder:
        folder.write(views)


def test_the_advice_for_a_damaged_manifest_works(tmp_path):
    run_stages(tmp_path)
    (tmp_path / "run.json").write_text("{")
    with pytest.raises(InputError, match="again with --overwrite"):
        run_stages(tmp_path)
    assert run_stages(tmp_path, overwrite=True) == list(STAGES)


def test_a_second_run_is_refused_until_the_first_is_dead(tmp_path):
    holder = (
        "import filelock, sys; l = filelock.FileLock(sys.argv[1]); l.acquire(); print(); input()"
    )
    command = [sys.executable, "-u", "-c", holder, tmp_path / ".lock"]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as first:
        first.stdout.readline()
        with pytest.raises(InputError, match="Another run is writing"):
            run_stages(tmp_path)
        first.kill()
    (tmp_path / ".posterior.123.partial.nc").write_text("half")
    assert run_stages(tmp_path) == list(STAGES)
    assert not list(tmp_path.glob("*partial*"))
