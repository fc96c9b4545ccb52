import pytest

from beliefstream.jit import choosing


@pytest.fixture
def cold(monkeypatch, tmp_path):
    """As in a new process with an empty cache."""
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path))
    monkeypatch.setattr("numba.config.CACHE_DIR", str(tmp_path))
    monkeypatch.setattr(choosing, "_obtained", {})
    monkeypatch.setattr(choosing, "_has_fallen_back", False)
    return monkeypatch
