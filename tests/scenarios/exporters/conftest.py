import pytest

from tests.support.valley import imported_valley, solved


@pytest.fixture(scope="package")
def valley(tmp_path_factory):
    pytest.importorskip("opendssdirect")
    folder = tmp_path_factory.mktemp("valley")
    return solved(imported_valley(folder).scenario, folder)
