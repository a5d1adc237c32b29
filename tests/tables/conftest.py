import pytest


@pytest.fixture
def saved(tmp_path):
    """Saves a table, in which ` / ` ends a line."""

    def save(text, name="runs.csv"):
        (tmp_path / name).write_text(text.replace(" / ", "\n") + "\n")
        return tmp_path / name

    return save
