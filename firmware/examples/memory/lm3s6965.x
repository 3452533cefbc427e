/* A Cortex-M3 with 64 KiB of RAM, of which two pieces play separate banks. */
MEMORY {
  FLASH : ORIGIN = 0x00000000, LENGTH = 256K
  RAM   : ORIGIN = 0x20000000, LENGTH = 48K
  BANK1 : ORIGIN = 0x2000c000, LENGTH = 4K
  BANK2 : ORIGIN = 0x2000e000, LENGTH = 8K
}
