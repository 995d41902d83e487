from tests.field.conftest import processes

__all__ = ["processes"]
