import sys

from jaxepi.cli.main import main

sys.exit(main())
