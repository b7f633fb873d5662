from tests.controllers.conftest import delay_model, paper, simulate, tanks  # noqa: F401
