import sys

from kqjax.cli import main

sys.exit(main())
