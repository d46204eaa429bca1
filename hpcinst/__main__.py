import sys

from hpcinst.cli.main import main

sys.exit(main())
