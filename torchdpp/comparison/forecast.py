from torchdpp.comparison.frames import Forecast as Forecast  # FORWARD
from torchdpp.comparison.frames import log as log  # FORWARD
