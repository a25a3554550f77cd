from torchdpp.numerics.checks import Indices as Indices  # FORWARD
from torchdpp.numerics.checks import Matrix as Matrix  # FORWARD
from torchdpp.numerics.checks import Names as Names  # FORWARD
from torchdpp.numerics.checks import Numbers as Numbers  # FORWARD
