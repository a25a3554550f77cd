from torchdpp.comparison.judges import NETWORK_VERSION as NETWORK_VERSION  # FORWARD
from torchdpp.comparison.judges import NetworkJudge as NetworkJudge  # FORWARD
