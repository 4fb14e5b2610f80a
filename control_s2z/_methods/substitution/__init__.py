"""Methods that substitute a function of z for s, or for each power of s."""

VATANSEVER_TABLE_8 = "Vatansever and Hatun 2021, Table 8"
