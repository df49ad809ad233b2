import shutil
from pathlib import Path

import pytest

VERSION_1 = Path(__file__).with_name("v1")


@pytest.fixture
def study(tmp_path):
    """Writes the small study into a folder of its own, after any (old, new) replacements."""
    folder = tmp_path / "study"
    folder.mkdir()
    shutil.copy(VERSION_1 / "surveys.csv", folder)

    def write(*replacements):
        text = (VERSION_1 / "study.toml").read_text()
        for old, new in replacements:
            assert old in text
            text = text.replace(old, new)
        (folder / "study.toml").write_text(text, encoding="utf-8")
        return folder / "study.toml"

    return write
