"""``python -m agelogit``: the same program as the ``agelogit`` command."""

from agelogit._cli import main

if __name__ == "__main__":
    main()
