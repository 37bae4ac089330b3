"""The `[storage]` table."""

from typing import ClassVar, Literal, Self

from pydantic import Field, model_validator

from twin.hardware.part import Part


class StorageSpec(Part):
    """A page-oriented storage medium and its file system."""

    category: ClassVar[str] = "storage"

    kind: Literal["spiffs", "littlefs", "sd", "eeprom", "ram", "host"] = Field(
        description="NOR flash with one of two file systems, an SPI SD card, an I2C EEPROM, MCU RAM, or phone storage."
    )
    capacity_bytes: int = Field(ge=1, le=2**44, description="Size of the medium or partition.")
    usable_pct: float = Field(100.0, gt=0, le=100, description="Percentage available to files.")
    start_fill_pct: float = Field(0.0, ge=0, le=100, description="Initial fill level of the usable space.")
    page_bytes: int = Field(1, ge=1, le=2**20, description="The write unit. A partial page is buffered.")
    bus_mhz: float | None = Field(None, ge=0.001, le=10**4, description="SPI or I2C clock. Unset: no transfer time.")
    page_program_ms: float = Field(0.0, ge=0, le=1000, description="The medium's time for a page.")
    page_overhead_ms: float = Field(0.0, ge=0, le=1000, description="The file system's time for each page written.")
    page_read_ms: float = Field(0.0, ge=0, le=1000, description="Time to find a page that is read, apart from the bus.")
    metadata_pages: int = Field(0, ge=0, le=1000, description="Pages written to create, to close or to delete a file.")
    polled: bool = Field(False, description="Whether the driver busy-waits during a call instead of sleeping.")
    halts_cpu: bool = Field(False, description="Whether programming and erasing halt a CPU that runs from it.")
    erase_bytes: int = Field(4096, ge=1, le=2**24, description="Flash: the unit of erasing.")
    erase_ms: float = Field(0.0, ge=0, le=10**4, description="Flash: time to erase one unit.")
    scan_us_per_block: float = Field(0.0, ge=0, le=10**4, description="SPIFFS: scan time per block and pass.")
    collection_passes: int = Field(10, ge=1, le=1000, description="SPIFFS: maximum erases per collection.")
    freshly_formatted: bool = Field(
        False, description="SPIFFS: the free space is still erased, as it is until the partition has been written once."
    )
    busy_pct: float = Field(0.0, ge=0, le=100, description="Percentage of pages followed by a random busy time.")
    busy_min_ms: float = Field(2.0, ge=0.001, le=10**4, description="The shortest random busy time.")
    busy_max_ms: float = Field(2.0, ge=0.001, le=10**4, description="The longest random busy time.")
    stall_ms: float = Field(0.0, ge=0, le=10**5, description="Duration of a periodic write stall.")
    stall_every_s: float = Field(
        2.0, ge=0.001, le=10**6, description="The first write after each multiple of this period takes `stall_ms`."
    )
    write_ma: float = Field(0.0, ge=0, le=10**4, description="Current while it writes or erases.")
    read_ma: float = Field(0.0, ge=0, le=10**4, description="Current while it reads.")
    idle_ma: float = Field(0.0, ge=0, le=10**4, description="Current between calls, once it sleeps.")
    awake_ma: float = Field(0.0, ge=0, le=10**4, description="Current after a call, while its controller stays awake.")
    awake_ms: float = Field(0.0, ge=0, le=10**7, description="Time from a call's end to sleep.")
    min_supply_v: float | None = Field(None, gt=0, le=50, description="Minimum specified supply voltage.")
    driver_ram_bytes: int = Field(
        0, ge=0, le=2**32, description="Driver and file system RAM, excluding the page buffer."
    )

    @model_validator(mode="after")
    def _validate_limits(self) -> Self:
        if self.busy_min_ms > self.busy_max_ms:
            raise ValueError(
                f"busy_min_ms={self.busy_min_ms:g} is above busy_max_ms={self.busy_max_ms:g}. "
                "Lower busy_min_ms, or set busy_pct = 0 for no random busy times."
            )
        if self.kind in ("spiffs", "littlefs") and self.erase_bytes % self.page_bytes:
            raise ValueError(
                f"erase_bytes={self.erase_bytes} is not a multiple of page_bytes={self.page_bytes}. "
                "Take both from the flash chip's datasheet."
            )
        return self
