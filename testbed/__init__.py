"""Quickest change detection in sensor networks that cannot afford to send every reading.

`__all__`, listed in `__init__.pyi`, is the whole public API. Everything else is internal and may change.
Names load on first use, so that a sensor client never imports Ray and `--help` imports nearly nothing.
"""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
