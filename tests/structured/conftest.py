from tests.engine.conftest import problem_of, start_of  # noqa: F401
