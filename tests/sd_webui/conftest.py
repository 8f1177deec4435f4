import sys

import pytest

from support.webui.stand_in import HOSTS, WebUI


def forget_extension():
    for name in [name for name in sys.modules if name.startswith("optimized_sigmas_extension")]:
        del sys.modules[name]


@pytest.fixture
def new_webui(tmp_path, monkeypatch):
    """Makes a WebUI as a new process would have it. Nothing of it outlives the test."""
    monkeypatch.setattr(sys, "path", list(sys.path))
    # Each WebUI imports the extension anew, and compiling it would take most of a test's time.
    monkeypatch.setattr(sys, "dont_write_bytecode", False)
    finders = dict(sys.path_importer_cache)

    def make(name, load=True):
        forget_extension()
        webui = WebUI(name, tmp_path)
        for module_name, module in webui.modules().items():
            monkeypatch.setitem(sys.modules, module_name, module)
        if load:
            webui.load_scripts()
        return webui

    yield make
    forget_extension()
    sys.path_importer_cache.clear()
    sys.path_importer_cache.update(finders)


@pytest.fixture(params=HOSTS)
def webui(request, new_webui):
    return new_webui(request.param)


@pytest.fixture
def forge(new_webui):
    return new_webui("forge")


@pytest.fixture
def a1111(new_webui):
    return new_webui("a1111")


@pytest.fixture
def neo(new_webui):
    return new_webui("neo")
