"""What the service raises to its callers. Each message is one sentence."""


class StartError(Exception):
    """A port or the state folder cannot be had. Trying again later may help."""


class BadSetting(ValueError):
    """A setting names a file that cannot be used."""


class ScanFailed(Exception):
    """A scan could not be processed. Its volumes are in its journal."""


def describe(error: BaseException) -> str:
    """An unexpected exception on one line, for an operator."""
    text = " ".join(str(error).split())[:500]
    return text if isinstance(error, ScanFailed) else f"{type(error).__name__}: {text}"
