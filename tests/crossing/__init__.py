import pytest

pytest.register_assert_rewrite("tests.crossing.shells", "tests.crossing.stream")
