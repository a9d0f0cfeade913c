import pytest

from tests.support.valley import imported_valley, solved


@pytest.fixture(scope="package")
def valley(tmp_path_factory):
    pytest.importorskip("opendssdirect")
    folder = tmp_path_factory.mktemp("valley")
    return solved(imported_valley(folder).scenario, folder)


@pytest.fixture(scope="package")
def balanced_valley(tmp_path_factory):
    pytest.importorskip("opendssdirect")
    folder = tmp_path_factory.mktemp("balanced")
    return solved(imported_valley(folder, balanced=True).scenario, folder)
