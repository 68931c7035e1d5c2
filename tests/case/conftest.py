import json

import pytest

from neko_py.case import Case


@pytest.fixture
def load(tmp_path):
    """Load a case from files holding the given bytes, text or data: 0.case, 1.case and so on."""

    def load(*contents, overrides=()):
        paths = [tmp_path / f"{number}.case" for number in range(len(contents))]
        for path, content in zip(paths, contents, strict=True):
            if not isinstance(content, str | bytes):
                content = json.dumps({"version": 1.0, "case": content}, indent=1)
            path.write_bytes(content.encode() if isinstance(content, str) else content)
        return Case.load(*paths, overrides=overrides)

    return load


@pytest.fixture
def read(load):
    """As `load`, but gives the resulting `case` object as plain data."""
    return lambda *contents, **options: json.loads(load(*contents, **options).to_json())["case"]
