"""Serve a register image. It has no machine behind it, so its readings never move."""

from protocols.modbus.codec import Table
from protocols.modbus.image import Image
from protocols.modbus.profile import DEFAULT_PROFILE, built_in_profiles, load_profile
from simulator.devices.unit import ILLEGAL_ADDRESS, NO_FAULTS, RequestError


class ServedImage:
    """A write is kept, so that it can be read back."""

    def __init__(self, image: Image) -> None:
        is_built_in = image.profile in built_in_profiles()
        self.profile = load_profile(image.profile if is_built_in else DEFAULT_PROFILE)
        self.unit = self.profile.main_unit(image.unit)
        self.faults = NO_FAULTS
        self._tables = image.tables()

    def is_asleep(self) -> bool:
        return False

    def read(self, table: Table, address: int, count: int) -> list[int]:
        try:
            return [self._tables[table][place] for place in range(address, address + count)]
        except KeyError:
            raise RequestError(ILLEGAL_ADDRESS) from None

    def write(self, address: int, words: list[int]) -> None:
        self._tables["holding"].update(enumerate(words, address))
