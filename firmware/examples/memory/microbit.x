/* A Cortex-M0 with 16 KiB of RAM, of which two pieces play separate banks. */
MEMORY {
  FLASH : ORIGIN = 0x00000000, LENGTH = 256K
  RAM   : ORIGIN = 0x20000000, LENGTH = 12K
  BANK1 : ORIGIN = 0x20003000, LENGTH = 1792
  BANK2 : ORIGIN = 0x20003800, LENGTH = 2K
}
