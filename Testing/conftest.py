"""How the tests are shared among the processes of `make test`."""

import pytest


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """Tests that share a module's or a session's fixture go to one process, so that it is made once."""
    groups = []
    for item in items:
        fixtures, members = _lasting_fixtures(item), [item]
        for other in [group for group in groups if group[0] & fixtures]:
            groups.remove(other)
            fixtures, members = fixtures | other[0], members + other[1]
        if fixtures:
            groups.append((fixtures, members))
    for number, (_, members) in enumerate(groups):
        for item in members:
            item.add_marker(pytest.mark.xdist_group(f"fixtures{number}"))


def _lasting_fixtures(item):
    used = (definitions[-1] for definitions in item._fixtureinfo.name2fixturedefs.values())
    return {(one.baseid, one.argname) for one in used if one.scope != "function" and one.baseid.startswith("Testing")}


@pytest.fixture(autouse=True)
def _no_installed_setup(tmp_path_factory, monkeypatch):
    """The Python and the packages that a developer has set up in a real Slicer play no part."""
    monkeypatch.setenv("INVTAG_HOME", str(tmp_path_factory.getbasetemp() / "no set-up"))


@pytest.fixture
def two_threads():
    """`make test` gives torch one thread. A test of work that is shared among threads asks for this."""
    import torch

    before = torch.get_num_threads()
    torch.set_num_threads(2)
    yield
    torch.set_num_threads(before)
