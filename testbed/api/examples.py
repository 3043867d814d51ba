"""`testbed examples`."""

from testbed.scenario.files import bundled


def examples() -> dict[str, str]:
    """The text of each bundled scenario, by the name that every command takes for it.

    Example:
        >>> import testbed
        >>> "[detector]" in testbed.examples()["paper"]
        True
    """
    return {name: path.read_text(encoding="utf-8") for name, path in bundled().items()}
