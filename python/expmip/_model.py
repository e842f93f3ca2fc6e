"""Where `Model` is looked for by older pickles, which name this module before the two below."""

import sys

from expcore._functions import _tape
from expmip._models import _header
from expmip._models._model import Model

__all__ = ["Model"]

sys.modules.setdefault("expcore._tape", _tape)
sys.modules.setdefault("expmip._nl._header", _header)
