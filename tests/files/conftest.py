import pytest

from osu_daemon import read


@pytest.fixture(scope="module")
def parse(tmp_path_factory):
    """Reads bytes or text from a file whose name says nothing of its format."""
    path = tmp_path_factory.mktemp("files") / "no-telling-name"

    def parse(content, encoding="utf-8", **options):
        path.write_bytes(content.encode(encoding) if isinstance(content, str) else content)
        return read(path, **options)

    return parse
