"""What the command refuses at once. docs/command_line.md lists them."""

FILE_BYTES = 2 * 2**30
UNPACKED_BYTES = 2 * 2**30  # a workbook or a Parquet file
SHEET_CELLS = 50_000_000  # from A1 to the last row and column in use; each takes about 40 bytes
EMPTY_CELLS = 10_000_000  # of those, the ones in rows and columns that hold nothing
CELL_CHARACTERS = 10_000_000  # in a text file
ROWS = 20_000_000
ROWS_TO_HEADER = 100
AGES = 500
SETTINGS_BYTES = 2**20
LEVELS = 200
RISKS = 50_000_000  # rows times ages, in `predict`
