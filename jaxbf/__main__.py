import sys

from jaxbf._cli import main

sys.exit(main())
