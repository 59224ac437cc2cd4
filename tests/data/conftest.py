import pytest
from hypothesis import settings

from torch_hsde.data import read

settings.register_profile("seeded", derandomize=True, database=None, deadline=None, max_examples=100)
settings.load_profile("seeded")


@pytest.fixture
def refused():
    """Checks that `read` stops with one line that matches a pattern."""

    def check(pattern, source, error=ValueError, **options):
        with pytest.raises(error, match=pattern) as caught:
            read(source, **options)
        assert "\n" not in str(caught.value)

    return check


@pytest.fixture
def csv_file(tmp_path):
    def write(text, name="table.csv", encoding="utf-8"):
        path = tmp_path / name
        path.write_bytes(text.encode(encoding))
        return path

    return write
