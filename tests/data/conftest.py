import pytest

import jaxdyn as jd


@pytest.fixture
def read(tmp_path):
    def call(content, **options):
        path = tmp_path / "data.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return jd.read_series(path, **options)

    return call
