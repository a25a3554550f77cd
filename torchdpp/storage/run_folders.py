from torchdpp.storage.identity import claim_folder as claim_folder  # FORWARD
from torchdpp.storage.identity import stored_settings as stored_settings  # FORWARD
