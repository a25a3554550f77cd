from torchdpp.numerics.scaling import full_precision as full_precision  # FORWARD
from torchdpp.numerics.scaling import running_sum as running_sum  # FORWARD
