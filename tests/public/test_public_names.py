"""The public names equal their snapshot. After an intended change, record it again:

python tests/public/test_public_names.py
"""

import inspect
from pathlib import Path

import dfsurvey as dfs

SNAPSHOT_PATH = Path(__file__).parents[1] / "reference" / "public_names.txt"


def list_public_attributes(cls):
    """Return the public attributes and fields that `cls` defines or inherits within dfsurvey."""
    return {
        name
        for base in cls.__mro__
        if base.__module__.startswith("dfsurvey")
        for name in (*vars(base), *base.__dict__.get("__dataclass_fields__", ()))
        if not name.startswith("_")
    }


def list_public_names():
    names = []
    for module in (dfs, dfs.datasets, dfs.simulation):
        for name in module.__all__:
            path, value = f"{module.__name__}.{name}", getattr(module, name)
            names.append(path)
            if inspect.isclass(value):
                names += [f"{path}.{attribute}" for attribute in list_public_attributes(value)]
    return sorted(names)


def test_public_names_all_modules_match_snapshot():
    assert list_public_names() == SNAPSHOT_PATH.read_text(encoding="utf-8").splitlines()


if __name__ == "__main__":
    SNAPSHOT_PATH.write_text("\n".join(list_public_names()) + "\n", encoding="utf-8")
