from torchdpp.potentials.trained_frames import FEWEST_FRAMES as FEWEST_FRAMES  # FORWARD
from torchdpp.potentials.trained_frames import doubts_about as doubts_about  # FORWARD
from torchdpp.potentials.trained_frames import frames_in_words as frames_in_words  # FORWARD
from torchdpp.potentials.trained_frames import limit_of as limit_of  # FORWARD
