_bank1_start = ORIGIN(BANK1);
_bank1_end = ORIGIN(BANK1) + LENGTH(BANK1);
_bank2_start = ORIGIN(BANK2);
_bank2_end = ORIGIN(BANK2) + LENGTH(BANK2);
