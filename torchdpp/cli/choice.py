from torchdpp.cli.options import add_device as add_device  # FORWARD
from torchdpp.cli.options import add_teacher as add_teacher  # FORWARD
from torchdpp.cli.options import caching as caching  # FORWARD
from torchdpp.cli.options import checked_device as checked_device  # FORWARD
