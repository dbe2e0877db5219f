"""`search` on the 12 hyperexponential re-entrant lines, from empty as published."""

import warnings

from _common import Study
from _search import from_empty

import qgym

warnings.simplefilter("ignore", qgym.ShortRunWarning)
from_empty(Study(__file__, __doc__), scv=2.28, interval=0.03)
