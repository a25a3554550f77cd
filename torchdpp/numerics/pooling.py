from torchdpp.numerics.rows import by_frame as by_frame  # FORWARD
from torchdpp.numerics.rows import pool_rows as pool_rows  # FORWARD
from torchdpp.numerics.rows import pool_sites as pool_sites  # FORWARD
