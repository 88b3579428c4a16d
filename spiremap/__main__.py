import sys

from spiremap.cli.commands import main

sys.exit(main())
