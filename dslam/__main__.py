import sys

from dslam.cli import main

if __name__ == "__main__":
    sys.exit(main())
