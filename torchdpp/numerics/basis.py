from torchdpp.numerics.factorise import Basis as Basis  # FORWARD
