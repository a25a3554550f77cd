import sys

from torchdpp.cli.main import main

sys.exit(main())
