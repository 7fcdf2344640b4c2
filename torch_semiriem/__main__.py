"""`python -m torch_semiriem` is the `semiriem` command."""

from torch_semiriem.cli import main

if __name__ == "__main__":
    main()
