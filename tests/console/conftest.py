import pytest

from tests.console.browser import chromium


@pytest.fixture(scope="module")
def browser():
    """For one module at a time, as Playwright keeps an event loop running in the test's thread."""
    with chromium() as browser:
        yield browser
